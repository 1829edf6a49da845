//! Storing, renewing and fetching certificates, and keeping owners apart.

use crate::certificate_helpers::*;
use crate::support::*;

#[test]
fn owner_and_device_get_the_same_bundle_and_only_a_usable_one_downloads() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let device = Device::enroll(&broker.root);
    let id = owner.store(&pair, json!({"name": "a \"name\"\r\nwith/anything"}));
    let path = format!("/v1/devices/{}/certificates/{id}/bundle", device.id);

    let bundle = device.bundle(&id).is(200);
    assert_eq!(owner.get(&path).is(200), bundle);
    assert_eq!((bundle.text("enc_scheme"), bundle.text("wrap_alg")), ("aead".into(), "x25519".into()));
    let lengths = ["enc_data_key", "privkey_nonce", "privkey_tag", "enc_privkey"]
        .map(|field| bundle.bytes(field).len());
    assert_eq!(lengths, [80, 12, 16, pair.key_der.len()]);
    assert_eq!(bundle["key_fingerprint"], pair.fingerprint);
    assert_eq!(bundle["certificate_pem"], pair.certificate_pem);
    assert_eq!(
        bundle["device_public_key_fp"],
        owner.get(&format!("/v1/devices/{}", device.id)).is(200)["fingerprint"]
    );

    assert_eq!(owner.get(&path).header("content-disposition"), None);
    let download = owner.get(&format!("{path}?pack=download"));
    assert_eq!(download.is(200), bundle);
    assert_eq!(
        download.header("content-disposition").unwrap(),
        format!("attachment; filename=\"keyward-bundle-{id}.json\"")
    );
    assert_eq!(download.header("cache-control"), Some("no-store"));
    owner.get(&format!("{path}?pack=zip")).refused(400, "REQUEST::INVALID");
    device.api.get(&path).refused(403, "AUTH::FORBIDDEN");

    owner.set_policy(&id, "MASTER_ONLY").is(200);
    let bare = owner.get(&path).is(200);
    assert_eq!(bare["enc_privkey"], bundle["enc_privkey"]);
    assert!(bare.get("enc_data_key").is_none() && bare.get("private_key_der_b64").is_none());
    owner.get(&format!("{path}?pack=download")).refused(403, "CERTS::MASTER_ONLY");
}

#[test]
fn a_device_gets_only_what_is_assigned_to_it() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let [named, other] = [(); 2].map(|()| Device::enroll(owner));
    let id = owner.store(&pair, json!({"devices": [named.id]}));
    let later = Device::enroll(owner);
    for device in [&other, &later] {
        device.bundle(&id).refused(404, "CERTS::NOT_FOUND");
        assert_eq!(device.api.get("/v1/devices/self/certificates").is(200)["certificates"], json!([]));
    }
    let refusal = owner.get(&format!("/v1/devices/{}/certificates/{id}/bundle", other.id));
    assert!(refusal.refused(404, "CERTS::NOT_FOUND").contains("not assigned"));

    assert_eq!(owner.assign(&id, &other.id).is(200)["wrap"], "ready");
    assert_eq!(other.fetch(&id), pair.key_der);
    owner.unassign(&id, &other.id).is(204);
    other.bundle(&id).refused(404, "CERTS::NOT_FOUND");
    assert_eq!(other.signals(&id), ["cert.wrap_ready", "cert.unassigned"]);

    owner.delete(&format!("/v1/certificates/{id}")).is(204);
    assert_eq!(named.signals(&id), ["cert.wrap_ready", "cert.unassigned"]);
    let wraps = "SELECT record_id FROM device_wraps UNION SELECT record_id FROM master_wraps UNION SELECT record_id FROM recovery_wraps";
    assert!(!broker.site.sql(wraps).contains(&id));
}

#[test]
fn a_wrap_is_pending_during_a_token_outage_and_a_long_poll_reports_it_ready() {
    let broker = Site::behind_proxy().init(&[]).serve();
    let owner = &broker.root;
    let pair = Pair::new();
    let id = owner.store(&pair, json!({}));
    break_token(&broker);
    let device = Device::enroll(owner);

    assert_eq!(owner.assign(&id, &device.id).is(202)["wrap"], "pending");
    assert_eq!(broker.site.sql("SELECT hex(enc_data_key) FROM device_wraps"), "00".repeat(48));
    device.bundle(&id).refused(409, "DEVICES::WRAP_PENDING");
    let path = format!("/v1/devices/{}/certificates/{id}/bundle", device.id);
    owner.get(&path).refused(409, "DEVICES::WRAP_PENDING");
    let quiet = device.api.get("/v1/devices/self/updates").is(200);
    assert_eq!(quiet["signals"], json!([]));

    let poll = format!("/v1/devices/self/updates?wait=30&cursor={}", quiet.text("cursor"));
    let update = std::thread::scope(|scope| {
        let polling = scope.spawn(|| device.api.get(&poll).is(200));
        broker.site.inject(|faults| faults.fail = None);
        polling.join().unwrap()
    });
    assert_eq!(update["signals"], json!([{"type": "cert.wrap_ready", "certificate_id": id}]));
    assert_eq!(device.fetch(&id), pair.key_der);
    let after = device.api.get(&format!("/v1/devices/self/updates?cursor={}", update.text("cursor")));
    assert_eq!(after.is(200)["signals"], json!([]));
    device.api.get("/v1/devices/self/updates?cursor=soon").refused(400, "REQUEST::INVALID");
}

/// Makes every unwrap fail with `CKR_DEVICE_ERROR`.
pub fn break_token(broker: &Broker) {
    broker.site.inject(|faults| {
        faults.only = vec!["C_DecryptInit".into()];
        faults.fail = Some(0x30);
    });
}

#[test]
fn a_get_request_never_creates_a_wrap_even_with_the_key_cached() {
    let broker = Broker::start();
    let owner = &broker.root;
    let device = Device::enroll(&broker.root);
    let id = owner.store(&Pair::new(), json!({"devices": []}));
    owner.assign(&id, &device.id).is(200);
    // Without even a pending row, the background job cannot create the wrap either.
    broker.site.sql("DELETE FROM device_wraps");
    device.bundle(&id).is(404);
    owner.get(&format!("/v1/devices/{}/certificates/{id}/bundle", device.id)).is(404);
    device.api.get("/v1/devices/self/certificates").is(200);
    assert_eq!(owner.wrap_of(&id, &device.id), "none");
    assert_eq!(broker.site.sql("SELECT count(*) FROM device_wraps"), "0");
}

#[test]
fn concurrent_renewals_each_reseal_every_device_under_a_new_data_key() {
    let broker = Broker::start();
    let owner = &broker.root;
    let devices = [(); 3].map(|()| Device::enroll(owner));
    for policy in ["HYBRID", "DEVICE_REQUIRED"] {
        let id = owner.store(&Pair::new(), json!({"key_dist_policy": policy}));
        let first_key = devices[0].data_key(&devices[0].bundle(&id).is(200));
        let pairs = [(); 6].map(|()| Pair::new());
        let versions = std::thread::scope(|scope| {
            let id = &id;
            let renewing =
                pairs.each_ref().map(|pair| scope.spawn(move || owner.renew(id, pair, json!({})).is(200)));
            while !renewing.iter().all(|thread| thread.is_finished()) {
                // `fetch` panics if the wrap and the ciphertext belong to different versions.
                for device in &devices {
                    device.fetch(id);
                }
            }
            renewing.map(|thread| thread.join().unwrap()["version"].as_i64().unwrap())
        });
        let mut sorted = versions;
        sorted.sort();
        assert_eq!(sorted, [2, 3, 4, 5, 6, 7]);
        let last = &pairs[versions.iter().position(|&version| version == 7).unwrap()];
        for device in &devices {
            assert_eq!(device.fetch(&id), last.key_der);
            assert_ne!(device.data_key(&device.bundle(&id).is(200)), first_key);
            assert_eq!(device.signals(&id)[1..], ["cert.updated"; 6]);
        }
        assert_eq!(owner.master_holds(&id), policy == "HYBRID");
    }
}

#[test]
fn a_renewal_that_fails_at_its_last_device_changes_none() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let devices = [(); 3].map(|()| Device::enroll(owner));
    let id = owner.store(&pair, device_required());
    broker.site.refuse_inserts("device_wraps", "(SELECT count(*) FROM device_wraps) = 2");
    assert_ne!(owner.renew(&id, &Pair::new(), json!({})).status, 200);
    owner
        .renew(&id, &Pair::new(), json!({"devices": [devices[0].id, UNKNOWN_ID]}))
        .refused(404, "DEVICES::NOT_FOUND");
    assert_eq!(owner.certificate(&id)["version"], 1);
    for device in &devices {
        assert_eq!(device.fetch(&id), pair.key_der);
        assert_eq!(device.signals(&id), ["cert.wrap_ready"]);
    }
}

#[test]
fn another_owners_objects_get_the_same_replies_as_unknown_ones() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let bob = broker.user("bob");
    let pair = Pair::new();
    let her_device = Device::enroll(&alice);
    let his_device = Device::enroll(&bob);
    let hers = alice.store(&pair, json!({"server_decrypt_export": true}));
    // Names and device keys are unique per owner, so Bob can use the same ones as Alice.
    let his = bob.store(&pair, json!({}));
    let same_key_device = json!({"name": "twin", "public_key": base64(her_device.key.public_key())});
    let same_key_device = bob.post("/v1/devices", same_key_device).is(201).text("id");
    let before = alice.certificate(&hers);
    let fresh_bob = bob.fresh();

    let replies = |id: &str, device: &str| {
        let sealed = seal(&her_device.key.public_key(), &[0; 32]);
        let own = format!("/v1/devices/self/certificates/{id}");
        [
            bob.get(&format!("/v1/certificates/{id}")),
            bob.renew(id, &pair, json!({})),
            bob.set_policy(id, "MASTER_ONLY"),
            bob.delete(&format!("/v1/certificates/{id}")),
            fresh_bob.export(id),
            bob.assign(id, &his_device.id),
            bob.assign(&his, device),
            bob.unassign(id, device),
            bob.unassign(&his, device),
            bob.get(&format!("/v1/devices/{device}")),
            bob.revoke(device),
            bob.get(&format!("/v1/devices/{device}/certificates/{id}/bundle")),
            bob.get(&format!("/v1/devices/{device}/certificates/{his}/bundle")),
            bob.get(&format!("/v1/devices/{}/certificates/{id}/bundle", his_device.id)),
            bob.post("/v1/certificates", pair.upload(json!({"name": "new", "devices": [device]}))),
            bob.renew(&his, &pair, json!({"devices": [device]})),
            his_device.bundle(id),
            his_device.put_wrap(id, device, &json!(1), &sealed),
            his_device.put_wrap(id, "master", &json!(1), &sealed),
            his_device.put_wrap(&his, device, &json!(1), &sealed),
            his_device.api.post(&format!("{own}/proof"), json!({"version": 1, "proof": base64([0; 64])})),
        ]
        .map(|reply| (reply.status, reply.body))
    };
    let about_hers = replies(&hers, &her_device.id);
    assert_eq!(about_hers, replies(UNKNOWN_ID, UNKNOWN_ID));
    assert!(about_hers.iter().all(|(status, _)| [404, 409].contains(status)), "{about_hers:?}");
    assert_eq!(alice.certificate(&hers), before);

    let ids = |list: &str| {
        bob.get(&format!("/v1/{list}"))
            .is(200)
            .list(list)
            .iter()
            .map(|item| item.text("id"))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (ids("certificates"), ids("devices")),
        (vec![his.clone()], vec![his_device.id.clone(), same_key_device])
    );
    for list in ["certificates", "devices"] {
        let asking = |query: &str| bob.get(&format!("/v1/{list}?{query}")).refused(403, "AUTH::FORBIDDEN");
        assert_eq!(asking("owner=alice"), asking("owner=nobody"));
        asking("all=true");
    }
    // Not even an admin can assign a key to another owner's device.
    broker
        .principal("admin", &["admin"])
        .fresh()
        .assign(&hers, &his_device.id)
        .refused(404, "DEVICES::NOT_FOUND");
}
