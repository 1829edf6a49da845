//! Granting a key that only devices hold, proving it, and handing it back.

use crate::certificate_helpers::*;
use crate::support::*;

/// Returns a `DEVICE_REQUIRED` certificate's id, the device that holds it, and a device whose wrap is
/// pending.
fn holder_and_pending_device(owner: &Api, pair: &Pair) -> (String, Device, Device) {
    let holder = Device::enroll(owner);
    (owner.store(pair, device_required()), holder, Device::enroll(owner))
}

#[test]
fn a_granted_wrap_counts_only_once_it_is_proved() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let (id, holder, new) = holder_and_pending_device(owner, &pair);
    owner.assign(&id, &new.id).is(202);
    new.bundle(&id).refused(409, "DEVICES::WRAP_PENDING");
    let grants = holder.api.get("/v1/devices/self/requests").is(200).list("grants");
    assert_eq!(grants.iter().map(|grant| grant.text("device_id")).collect::<Vec<_>>(), [&*new.id]);

    let wrong = seal(&new.key.public_key(), &[7; 32]);
    holder.put_wrap(&id, &new.id, &json!(1), &wrong).is(204);
    new.prove(&id).refused(400, "DEVICES::BAD_PROOF");
    owner.revoke(&holder.id).refused(409, "CUSTODY::LAST_HOLDER");

    holder.grant(&id, &new).is(204);
    assert_eq!((new.fetch(&id), owner.wrap_of(&id, &new.id)), (pair.key_der.clone(), "unproven"));
    assert_eq!(new.signals(&id), ["cert.wrap_ready"; 2]);
    owner.unassign(&id, &holder.id).refused(409, "CUSTODY::LAST_HOLDER");
    new.prove(&id).is(204);
    holder.put_wrap(&id, &new.id, &json!(1), &wrong).refused(409, "DEVICES::NOT_REQUESTED");
    owner.revoke(&holder.id).is(204);
    assert_eq!(new.fetch(&id), pair.key_der);
}

#[test]
fn a_grant_needs_a_holder_a_waiting_device_and_the_current_version() {
    let broker = Broker::start();
    let owner = &broker.root;
    let (id, holder, new) = holder_and_pending_device(owner, &Pair::new());
    let sealed = seal(&new.key.public_key(), &[7; 32]);
    new.put_wrap(&id, &new.id, &json!(1), &sealed).refused(409, "DEVICES::WRAP_PENDING");
    holder.put_wrap(&id, &holder.id, &json!(1), &sealed).refused(409, "DEVICES::NOT_REQUESTED");
    holder.put_wrap(&id, &new.id, &json!(2), &sealed).refused(409, "CUSTODY::STALE_VERSION");
    for malformed in [&[0; 48][..], &[0; 80], &sealed[..79], &[]] {
        holder.put_wrap(&id, &new.id, &json!(1), malformed).refused(400, "REQUEST::INVALID");
    }
    assert_eq!(owner.wrap_of(&id, &new.id), "pending");
    owner.unassign(&id, &new.id).is(204);
    holder.grant(&id, &new).refused(409, "DEVICES::NOT_REQUESTED");
}

#[test]
fn a_hand_back_must_be_requested_and_carry_the_right_key() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let (id, holder, given_wrong_key) = holder_and_pending_device(owner, &pair);
    let waiting = Device::enroll(owner);
    holder
        .put_wrap(&id, &given_wrong_key.id, &json!(1), &seal(&given_wrong_key.key.public_key(), &[7; 32]))
        .is(204);
    holder.hand_back(&id).refused(409, "DEVICES::NOT_REQUESTED");

    owner.set_policy(&id, "HYBRID").is(202);
    let broker_key = holder.api.get("/v1/devices/self/requests").is(200).bytes("broker_public_key");
    let broker_key = crypto_box::PublicKey::from_slice(&broker_key).unwrap();
    for wrong in [vec![7; 32], seal(&broker_key, &[7; 32]), vec![]] {
        holder.put_wrap(&id, "master", &json!(1), &wrong).refused(400, "DEVICES::BAD_PROOF");
    }
    assert!(!owner.master_holds(&id));

    let data_key = holder.data_key(&holder.bundle(&id).is(200));
    holder.put_wrap(&id, "master", &json!(1), &seal(&broker_key, &data_key)).is(204);
    for device in [&waiting, &given_wrong_key] {
        assert_eq!((device.fetch(&id), owner.wrap_of(&id, &device.id)), (pair.key_der.clone(), "sure"));
    }
    for device in [holder, given_wrong_key, waiting] {
        owner.revoke(&device.id).is(204);
    }
    assert_eq!(Device::enroll(owner).fetch(&id), pair.key_der);
}

#[test]
fn the_agent_grants_and_hands_back_only_on_command() {
    let broker = Broker::start();
    let owner = &broker.root;
    let pair = Pair::new();
    let old = Agent::enroll(&broker, "old");
    let id = owner.store(&pair, device_required());
    let new = Agent::enroll(&broker, "new");
    old.command("hand-back", &[]).fails("asked for no key");
    owner.set_policy(&id, "MASTER_ONLY").is(202);

    old.sync(&[]).succeeds();
    new.sync(&[]).fails("keyward device grant");
    assert_eq!((owner.master_holds(&id), owner.wrap_of(&id, &new.id)), (false, "pending"));

    old.command("grant", &[&"ab".repeat(32)]).fails("no device with that fingerprint");
    assert_eq!(new.command("fingerprint", &[]).succeeds().trim(), new.fingerprint);
    old.command("grant", &[&new.fingerprint]).succeeds();
    new.sync(&[]).succeeds();
    assert!(new.has(&pair.name, &pair));
    owner.revoke(&old.id).is(204);

    new.command("hand-back", &[&pair.name]).succeeds();
    assert_eq!(owner.certificate(&id)["key_dist_policy"], "MASTER_ONLY");
}
