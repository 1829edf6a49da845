//! Enrolling devices, trusting their keys, rotating them and revoking them.

use blake2::{Blake2b256, Digest};

use crate::certificate_helpers::*;
use crate::support::*;

fn enroll(caller: &Api, public_key: impl AsRef<[u8]>) -> Reply {
    caller.post("/v1/devices", json!({"name": "device", "public_key": base64(public_key)}))
}

fn log_in(broker: &Broker, id: &str) -> Reply {
    broker.anonymous().send("POST", &format!("/v1/devices/{id}/login"), "")
}

#[test]
fn enrolment_refuses_duplicate_and_invalid_public_keys() {
    let broker = Broker::start();
    let owner = &broker.root;
    let key = new_box_key().public_key();
    let body = json!({"name": "pi", "public_key": base64(&key), "platform": "linux", "model": "4B", "fp_hash": "ab"});
    let enrolled = owner.post("/v1/devices", body).is(201);
    assert_eq!(enrolled["fingerprint"], hex::encode(Blake2b256::digest(key.as_bytes())));
    assert_eq!(["platform", "model", "fp_hash"].map(|field| enrolled.text(field)), ["linux", "4B", "ab"]);
    enroll(owner, &key).refused(409, "DEVICES::EXISTS");

    let device = broker.bearing(&enrolled.text("token"));
    let order_eight =
        hex::decode("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800").unwrap();
    for bad in [vec![0; 32], [vec![1], vec![0; 31]].concat(), order_eight, vec![9; 31], vec![]] {
        enroll(owner, &bad).refused(400, "DEVICES::BAD_PUBLIC_KEY");
        let challenge =
            device.post("/v1/devices/self/rotate-key/challenge", json!({"public_key": base64(&bad)}));
        challenge.refused(400, "DEVICES::BAD_PUBLIC_KEY");
    }
    enroll(&device, new_box_key().public_key()).refused(403, "AUTH::FORBIDDEN");
    owner.get("/v1/devices/self/certificates").refused(403, "AUTH::FORBIDDEN");
}

#[test]
fn a_code_enrols_one_device_and_does_nothing_else() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let pair = Pair::new();
    let id = alice.store(&pair, json!({}));
    let code = |body| broker.bearing(&alice.post("/v1/devices/codes", body).is(201).text("code"));

    let first = code(json!({}));
    first.get("/v1/certificates").refused(403, "AUTH::FORBIDDEN");
    first.post("/v1/devices/codes", json!({})).refused(403, "AUTH::FORBIDDEN");
    enroll(&first, [0; 32]).is(400);
    assert_eq!(Device::enroll(&first).fetch(&id), pair.key_der);
    enroll(&first, new_box_key().public_key()).is(401);

    let contested = code(json!({}));
    let mut statuses = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| enroll(&contested, new_box_key().public_key()).status))
            .map(|thread| thread.join().unwrap())
    });
    statuses.sort();
    assert_eq!(statuses, [201, 401, 401, 401]);

    let short_lived = code(json!({"expires_in": 1}));
    wait_until("the code to expire", || short_lived.get("/v1/certificates").status == 401);
    enroll(&short_lived, new_box_key().public_key()).is(401);
    alice.post("/v1/devices/codes", json!({"expires_in": "8d"})).refused(400, "REQUEST::INVALID");
}

#[test]
fn the_config_can_demand_a_fresh_login_to_enrol() {
    let broker = Broker::with_config("[auth]\nfresh_login_to_enroll = true");
    let alice = broker.user("alice");
    enroll(&alice, new_box_key().public_key()).refused(401, "AUTH::REAUTH_REQUIRED");
    alice.post("/v1/devices/codes", json!({})).refused(401, "AUTH::REAUTH_REQUIRED");
    let fresh = alice.fresh();
    Device::enroll(&fresh);
    Device::enroll(&broker.bearing(&fresh.post("/v1/devices/codes", json!({})).is(201).text("code")));
}

#[test]
fn an_owner_replaces_a_lost_device() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let lost = Device::enroll(&broker.root);
    let id = owner.store(&pair, json!({}));
    lost.fetch(&id);
    owner.revoke(&lost.id).is(204);
    lost.bundle(&id).refused(403, "DEVICES::REVOKED");
    log_in(&broker, &lost.id).refused(404, "DEVICES::NOT_FOUND");
    assert_eq!(broker.site.sql("SELECT count(*) FROM device_wraps"), "0");
    assert_eq!(Device::enroll(owner).fetch(&id), pair.key_der);
}

#[test]
fn an_admin_replaces_a_lost_device_after_a_fresh_login() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let admin = broker.principal("admin", &["admin"]);
    let pair = Pair::new();
    let lost = Device::enroll(&alice);
    let id = alice.store(&pair, json!({"devices": [lost.id]}));
    admin.revoke(&lost.id).is(204);

    let fresh = admin.fresh();
    let for_alice = json!({"owner": "alice"});
    let code = fresh.post("/v1/devices/codes", for_alice.clone()).is(201).text("code");
    let new = Device::enroll(&broker.bearing(&code));
    for stale in [
        admin.post("/v1/devices/codes", for_alice),
        admin.post(
            "/v1/devices",
            json!({"name": "x", "public_key": base64(new_box_key().public_key()), "owner": "alice"}),
        ),
        admin.assign(&id, &new.id),
        admin.renew(&id, &pair, json!({"devices": [new.id]})),
        admin.post("/v1/certificates", Pair::new().upload(json!({"owner": "alice", "devices": [new.id]}))),
        admin.patch(&format!("/v1/certificates/{id}"), json!({"all_devices": true})),
    ] {
        stale.refused(401, "AUTH::REAUTH_REQUIRED");
    }
    assert_eq!(alice.wrap_of(&id, &new.id), "none");
    fresh.assign(&id, &new.id).is(200);
    assert_eq!(new.fetch(&id), pair.key_der);
    wait_until("the override to be audited", || {
        broker.events("certificate.assign").iter().any(|event| {
            event["outcome"] == "ok" && event["actor"] == "admin" && event["details"]["for_owner"] == alice.id
        })
    });
}

#[test]
fn removing_the_last_holder_of_a_key_needs_force() {
    let broker = Broker::start();
    for (index, way) in ["unassign", "revoke", "delete the owner"].into_iter().enumerate() {
        let owner = broker.user(&format!("owner{index}"));
        let pair = Pair::new();
        let [spare, last] = [(); 2].map(|()| Device::enroll(&owner));
        let id = owner.store(&pair, device_required());
        let waiting = Device::enroll(&owner);
        let path = |device: &Device| match way {
            "unassign" => format!("/v1/certificates/{id}/devices/{}", device.id),
            "revoke" => format!("/v1/devices/{}", device.id),
            _ => format!("/v1/principals/{}", owner.name),
        };
        if way != "delete the owner" {
            broker.root.delete(&path(&spare)).is(204);
        }
        let message = broker.root.delete(&path(&last)).refused(409, "CUSTODY::LAST_HOLDER");
        assert!(message.contains(&pair.name) && message.contains("force"), "{message}");
        assert_eq!(last.fetch(&id), pair.key_der);
        assert_eq!(owner.wrap_of(&id, &waiting.id), "pending");
        broker.root.delete(&format!("{}?force=true", path(&last))).is(204);
        assert_eq!(broker.root.wrap_of(&id, &last.id), "none");
    }
}

#[test]
fn the_last_two_holders_cannot_be_removed_concurrently() {
    let broker = Broker::start();
    let owner = &broker.root;
    for _ in 0..5 {
        let [one, other] = [(); 2].map(|()| Device::enroll(owner));
        let id = owner.store(
            &Pair::new(),
            json!({"key_dist_policy": "DEVICE_REQUIRED", "devices": [one.id, other.id]}),
        );
        let mut statuses = std::thread::scope(|scope| {
            let revoking = scope.spawn(|| owner.revoke(&one.id).status);
            [owner.unassign(&id, &other.id).status, revoking.join().unwrap()]
        });
        statuses.sort();
        assert_eq!(statuses, [204, 409]);
    }
}

#[test]
fn device_key_rotation_is_atomic_needs_proofs_and_invalidates_the_old_jwt() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let mut device = Device::enroll(&broker.root);
    let only_here = owner.store(&pair, device_required());
    let hybrid = owner.store(&pair, json!({"name": "hybrid"}));
    let next = new_box_key();
    let third = new_box_key();
    let outdated = device.rotation(&next, &[&only_here]);
    owner.renew(&only_here, &pair, json!({})).is(200);
    device.rotate(&outdated).refused(409, "CUSTODY::STALE_VERSION");
    device.rotate(&device.rotation(&next, &[&hybrid])).refused(409, "CUSTODY::STALE_VERSION");

    let good = device.rotation(&next, &[&only_here]);
    let elsewhere = device.rotation(&third, &[&only_here]);
    for (field, wrong) in [
        ("/old_key_proof", json!(device.api.token)),
        ("/old_key_proof", good["new_key_proof"].clone()),
        ("/new_key_proof", good["old_key_proof"].clone()),
        ("/old_key_proof", elsewhere["old_key_proof"].clone()),
        ("/new_key_proof", elsewhere["new_key_proof"].clone()),
        ("/wraps/0/enc_data_key", elsewhere["wraps"][0]["enc_data_key"].clone()),
    ] {
        let mut bad = good.clone();
        *bad.pointer_mut(field).unwrap() = wrong;
        device.rotate(&bad).refused(400, "DEVICES::BAD_PROOF");
    }
    broker.bearing(&good.text("old_key_proof")).get("/v1/devices/self/certificates").is(401);
    assert_eq!([device.fetch(&only_here), device.fetch(&hybrid)], [&pair.key_der[..]; 2]);

    device.rotate(&good).is(200);
    device.bundle(&only_here).refused(401, "AUTH::UNAUTHENTICATED");
    assert!(device.key.unseal(&log_in(&broker, &device.id).is(200).bytes("sealed_token")).is_err());
    device.key = next;
    device.log_in(&owner.url);
    assert_eq!([device.fetch(&only_here), device.fetch(&hybrid)], [&pair.key_der[..]; 2]);
    assert_eq!(owner.wrap_of(&only_here, &device.id), "sure");
    // This request's proofs were made with the old device key.
    device.rotate(&elsewhere).refused(400, "DEVICES::BAD_PROOF");
}

#[test]
fn nothing_is_sealed_to_a_public_key_that_was_swapped_in_the_database() {
    for while_stopped in [false, true] {
        let mut broker = Broker::start();
        let pair = Pair::new();
        let thief = new_box_key();
        let [victim, mut honest] = [(); 2].map(|()| Device::enroll(&broker.root));
        let store = |name: &str, fields: Value| {
            let mut body = pair.upload(fields);
            body["name"] = name.into();
            broker.root.post("/v1/certificates", body).is(201).text("id")
        };
        let held = store("held", json!({"devices": [victim.id]}));
        let shared = store("shared", device_required());
        let unassigned = store("free", json!({"devices": []}));
        let master_only = store("parked", json!({"key_dist_policy": "MASTER_ONLY"}));
        victim.fetch(&held);

        if while_stopped {
            broker.stop();
        }
        let swapped = hex::encode(thief.public_key());
        broker.site.sql(&format!("UPDATE devices SET public_key = x'{swapped}' WHERE id = '{}'", victim.id));
        if while_stopped {
            broker.resume();
            honest.log_in(&broker.root.url);
        }

        let owner = &broker.root;
        let new = owner.store(&pair, json!({}));
        assert_eq!((owner.wrap_of(&new, &victim.id), honest.fetch(&new)), ("none", pair.key_der.clone()));
        for refusal in [
            owner.post("/v1/certificates", Pair::new().upload(json!({"devices": [victim.id]}))),
            owner.assign(&unassigned, &victim.id),
            owner.renew(&shared, &Pair::new(), json!({})),
            log_in(&broker, &victim.id),
        ] {
            refusal.refused(409, "STORE::INTEGRITY");
        }
        owner.set_policy(&master_only, "HYBRID").is(200);
        assert_eq!(honest.api.get("/v1/devices/self/requests").is(200)["grants"], json!([]));
        for wrap in broker.site.sql("SELECT hex(enc_data_key) FROM device_wraps").lines() {
            assert!(thief.unseal(&hex::decode(wrap).unwrap()).is_err());
        }

        // The tampered device cannot log in, so it must not become a key's only holder.
        owner.set_policy(&held, "DEVICE_REQUIRED").is(200);
        assert!(owner.master_holds(&held));
        owner.unassign(&shared, &honest.id).refused(409, "CUSTODY::LAST_HOLDER");
        owner.revoke(&victim.id).is(204);
        owner.renew(&shared, &pair, json!({})).is(200);
    }
}
