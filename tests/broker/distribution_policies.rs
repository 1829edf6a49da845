//! The three key distribution policies, and changing from one to another.

use crate::certificate_helpers::*;
use crate::certificates::break_token;
use crate::support::*;

#[track_caller]
fn assert_held_as(broker: &Broker, policy: &str, id: &str, device: &Device, pair: &Pair) {
    let shown = broker.root.certificate(id);
    assert_eq!((&shown["key_dist_policy"], &shown["requested_policy"]), (&json!(policy), &Value::Null));
    let counts = ["master_wraps", "recovery_wraps", "device_wraps"]
        .map(|table| format!("(SELECT count(*) FROM {table} WHERE record_id = '{id}')"));
    let expected = match policy {
        "HYBRID" => "1|1|1",
        "MASTER_ONLY" => "1|1|0",
        _ => "0|0|1",
    };
    assert_eq!(broker.site.sql(&format!("SELECT {}", counts.join(", "))), expected, "{policy}");
    if policy == "MASTER_ONLY" {
        device.bundle(id).refused(403, "CERTS::MASTER_ONLY");
        broker.root.assign(id, &device.id).refused(403, "CERTS::MASTER_ONLY");
    } else {
        assert_eq!(device.fetch(id), pair.key_der);
    }
}

#[test]
fn every_change_of_policy_moves_the_holders_and_keeps_the_key() {
    let broker = Broker::start();
    let owner = &broker.root;
    let device = Device::enroll(&broker.root);
    for (from, to) in POLICIES.into_iter().flat_map(|from| POLICIES.map(|to| (from, to))) {
        let pair = Pair::new();
        let id = owner.store(&pair, json!({"key_dist_policy": from}));
        assert_held_as(&broker, from, &id, &device, &pair);
        if from == "DEVICE_REQUIRED" && to != from {
            let asked = owner.set_policy(&id, to).is(202);
            assert_eq!(
                (asked.text("key_dist_policy"), asked.text("requested_policy")),
                (from.into(), to.into())
            );
            device.hand_back(&id).is(204);
        } else {
            owner.set_policy(&id, to).is(200);
        }
        assert_held_as(&broker, to, &id, &device, &pair);
        if to == "MASTER_ONLY" {
            owner.set_policy(&id, "HYBRID").is(200);
            assert_eq!(device.fetch(&id), pair.key_der);
        }

        let renewed = Pair::new();
        owner.renew(&id, &renewed, json!({"key_dist_policy": from})).is(200);
        assert_held_as(&broker, from, &id, &device, &renewed);
    }
}

#[test]
fn the_master_holds_a_device_only_key_until_a_device_is_enrolled() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pairs = [Pair::new(), Pair::new()];
    let hybrid = owner.store(&pairs[0], json!({}));
    let required = owner.store(&pairs[1], device_required());
    let shown = owner.certificate(&hybrid);
    assert_eq!(
        (&shown["key_dist_policy"], &shown["server_decrypt_export"]),
        (&json!("HYBRID"), &json!(false))
    );
    assert!(owner.master_holds(&required));

    let device = Device::enroll(owner);
    assert_held_as(&broker, "HYBRID", &hybrid, &device, &pairs[0]);
    assert_held_as(&broker, "DEVICE_REQUIRED", &required, &device, &pairs[1]);

    owner.renew(&required, &pairs[0], json!({"devices": []})).is(200);
    assert!(owner.master_holds(&required));
    owner.assign(&required, &device.id).is(200);
    assert_held_as(&broker, "DEVICE_REQUIRED", &required, &device, &pairs[0]);
}

#[test]
fn the_master_wrap_is_deleted_once_no_device_wrap_is_pending() {
    let broker = Site::behind_proxy().init(&[]).serve();
    let owner = &broker.root;
    let holder = Device::enroll(&broker.root);
    let ids = [(); 3].map(|()| owner.store(&Pair::new(), json!({})));
    break_token(&broker);
    let waiting = Device::enroll(owner);
    for id in &ids {
        owner.set_policy(id, "DEVICE_REQUIRED").is(200);
        assert!(owner.master_holds(id));
    }
    let held = || ids.each_ref().map(|id| owner.master_holds(id));
    owner.unassign(&ids[0], &waiting.id).is(204);
    assert_eq!(held(), [false, true, true]);
    holder.grant(&ids[1], &waiting).is(204);
    assert_eq!(held(), [false, false, true]);
    owner.revoke(&waiting.id).is(204);
    assert_eq!(held(), [false; 3]);
}

#[test]
fn changing_to_master_only_is_refused_unless_the_master_wrap_opens() {
    let broker = Site::behind_proxy().init(&[]).serve();
    let owner = &broker.root;
    let pair = Pair::new();
    let device = Device::enroll(&broker.root);
    let [lost, away] = ["lost", "away"].map(|name| owner.store(&pair, json!({"name": name})));
    broker.site.sql(&format!("DELETE FROM master_wraps WHERE record_id = '{lost}'"));
    owner.set_policy(&lost, "MASTER_ONLY").refused(409, "CUSTODY::DAMAGED");
    owner.unassign(&lost, &device.id).refused(409, "CUSTODY::LAST_HOLDER");
    break_token(&broker);
    owner.set_policy(&away, "MASTER_ONLY").refused(503, "TOKEN::UNAVAILABLE");
    assert_eq!([device.fetch(&lost), device.fetch(&away)], [&pair.key_der[..]; 2]);
}

#[test]
fn a_hand_back_request_can_be_withdrawn_or_satisfied_by_a_renewal() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let device = Device::enroll(&broker.root);
    let id = owner.store(&Pair::new(), device_required());
    owner.set_policy(&id, "hybrid-ish").refused(400, "REQUEST::INVALID");
    owner.set_policy(&id, "HYBRID").is(202);
    owner.set_policy(&id, "DEVICE_REQUIRED").is(200);
    device.hand_back(&id).refused(409, "DEVICES::NOT_REQUESTED");
    owner.set_policy(&id, "HYBRID").is(202);
    owner.renew(&id, &pair, json!({})).is(200);
    assert_held_as(&broker, "HYBRID", &id, &device, &pair);
}
