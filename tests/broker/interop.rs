//! Compatibility with Python's libsodium and AES-GCM, and between keyward's two AES backends.

use crate::certificate_helpers::*;
use crate::support::*;

#[test]
fn python_opens_a_bundle_and_proves_that_it_holds_the_key() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let holder = Device::enroll(&broker.root);
    let hybrid = owner.store(&pair, json!({"name": "hybrid"}));
    let granted = owner.store(&pair, device_required());
    let device = Device::enroll(owner);
    holder.grant(&granted, &device).is(204);
    for id in [&hybrid, &granted] {
        let input = json!({"secret_key": base64(device.key.to_bytes()), "device_id": device.id, "bundle": device.bundle(id).is(200)});
        let opened: Value =
            serde_json::from_str(&python("open_bundle.py").feed(input.to_string()).succeeds()).unwrap();
        assert_eq!(opened.bytes("private_key_der"), pair.key_der);
        let proof = json!({"version": 1, "proof": opened["proof"]});
        device.api.post(&format!("/v1/devices/self/certificates/{id}/proof"), proof).is(204);
    }
    assert_eq!(owner.wrap_of(&granted, &device.id), "sure");
}

#[test]
fn each_aes_backend_decrypts_what_the_other_encrypted() {
    let mut broker = Broker::start();
    let mut written: Vec<Pair> = Vec::new();
    for (round, (path, other)) in
        [("openssl", "aes-gcm"), ("aes-gcm", "openssl"), ("openssl", "aes-gcm")].into_iter().enumerate()
    {
        broker.stop();
        broker.resume_with(|serve| {
            serve.env("KEYWARD_AES", path);
        });
        assert_eq!(broker.cli(&["status"]).json()["aes_backend"], path);
        assert!(broker.cli(&["status"]).succeeds().contains(path));
        written.push(Pair::new());
        broker.root.store(&written[round], json!({}));

        // Enrolling a device makes the broker unwrap the keys from earlier rounds.
        let name = format!("device{round}");
        let agent = Agent::enroll(&broker, &name);
        agent.sync(&[]).env("KEYWARD_AES", other).succeeds();
        assert!(written.iter().all(|pair| agent.has(&pair.name, pair)));
    }
}
