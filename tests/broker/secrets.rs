//! No secret is left in the database, a backup, the trail or the log.

use openssl::pkey::PKey;

use crate::logins::log_in;
use crate::support::*;

/// Raw, hex, and base64 of both alphabets at each of the three alignments.
fn encodings(secret: &[u8]) -> Vec<Vec<u8>> {
    let mut forms = vec![secret.to_vec(), hex::encode(secret).into(), hex::encode_upper(secret).into()];
    for rest in (0..3).map(|skipped| &secret[skipped..]) {
        let text = base64(&rest[..rest.len() / 3 * 3]);
        forms.extend([text.replace('+', "-").replace('/', "_").into(), text.into()]);
    }
    forms
}

/// Maps each byte to one character, because searching a string is fast.
fn searchable(bytes: &[u8]) -> String {
    bytes.iter().map(|&byte| char::from(byte)).collect()
}

#[test]
fn no_secret_appears_in_the_database_a_backup_the_trail_the_metrics_or_the_log() {
    let mut broker = Broker::start();
    let alice = broker.user("alice");
    let login = alice.fresh();
    let device = Device::enroll(&alice);
    let code = alice.post("/v1/devices/codes", json!({})).is(201).text("code");
    let second = Device::enroll(&broker.bearing(&code));
    let mut secrets: Vec<(&str, Vec<u8>)> = Vec::new();
    for policy in ["HYBRID", "DEVICE_REQUIRED", "MASTER_ONLY"] {
        let first = Pair::new();
        let renewed = Pair::new();
        let exportable = policy != "DEVICE_REQUIRED";
        let id = alice.store(&first, json!({"key_dist_policy": policy, "server_decrypt_export": exportable}));
        let mismatched =
            first.upload(json!({"private_key": renewed.key_pem, "passphrase": "a needless passphrase"}));
        alice.post("/v1/certificates", mismatched).is(400);
        for pair in [first, renewed] {
            alice.put(&format!("/v1/certificates/{id}"), pair.upload(json!({}))).is(200);
            if policy != "MASTER_ONLY" {
                secrets.push(("a data key", device.data_key(&device.bundle(&id).is(200))));
            }
            login.export(&id).is(if exportable { 200 } else { 403 });
            let key = PKey::private_key_from_der(&pair.key_der).unwrap().ec_key().unwrap();
            secrets.push(("a private key", key.private_key().to_vec()));
            secrets.push(("a line of a key file", pair.key_pem.lines().nth(2).unwrap().into()));
        }
    }
    let new_pin = "the next token PIN";
    let new_password = "the next password";
    log_in(&broker, &alice.password, "typed in the wrong box").is(401);
    alice.get(&format!("/v1/certificates/{}", alice.token.as_ref().unwrap())).is(404);
    alice
        .put(
            "/v1/principals/alice/password",
            json!({"password": new_password, "current_password": alice.password}),
        )
        .is(204);
    broker.root.post("/v1/sys/master-keys/rotate", json!({})).is(200);
    broker.wait_for_rewrap();
    broker.root.post("/v1/sys/recovery/reissue", json!({"shares": broker.site.shares})).is(400);
    broker.root.put("/v1/sys/token/pin", json!({"pin": broker.site.pin, "new_pin": new_pin})).is(200);
    broker.cli(&["backup", "backup"]).succeeds();
    broker.site.write("trail", broker.cli(&["audit", "export"]).succeeds());
    broker.site.write("metrics", broker.root.get("/metrics").body);
    // Kill the broker, since a clean stop would empty the write-ahead log.
    broker.kill();

    let site = &broker.site;
    let tokens =
        [&broker.root, &alice.api, &login, &device.api, &second.api].map(|api| api.token.clone().unwrap());
    secrets.extend(tokens.into_iter().chain([code]).map(|token| ("a token", token.into())));
    secrets.extend(site.shares.iter().map(|share| ("a share", share.as_str().into())));
    secrets.extend([&site.pin, &site.so_pin, new_pin].map(|pin| ("a PIN", pin.into())));
    let passwords = [&alice.password, new_password, "typed in the wrong box", "a needless passphrase"];
    secrets.extend(passwords.map(|password| ("a password", password.into())));
    site.write("database", site.stored_bytes());
    let files = ["database", "backup", "trail", "metrics", "broker.log"]
        .map(|name| (name, searchable(&std::fs::read(site.path(name)).unwrap())));
    let found_in = |secret: &[u8]| {
        let forms: Vec<_> = encodings(secret).iter().map(|form| searchable(form)).collect();
        files
            .iter()
            .find(|(_, content)| forms.iter().any(|form| content.contains(form)))
            .map(|(name, _)| *name)
    };
    assert!(found_in(device.key.public_key().as_bytes()).is_some(), "the search must find what is stored");
    for (what, secret) in secrets {
        assert_eq!(found_in(&secret), None, "{what}");
    }
}
