//! Rotating and deleting keys, and which envelopes become unreadable as a result.

use super::*;

#[test]
fn a_rotation_must_say_whether_the_old_key_is_destroyed_or_retained() {
    let broker = start();
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    bob.post("/rotate", json!({"retain": true})).refused(404, NO_KEY);
    let first = alice.encrypt(&["bob", "alice"]);
    let key = bob.key_of("bob");
    for body in [json!({}), json!({"confirm": false}), json!({"confirm": true, "retain": true})] {
        let message = bob.post("/rotate", body).refused(400, INVALID);
        assert!(message.contains("confirm destroys") && message.contains("retain keeps"), "{message}");
    }
    assert_eq!(bob.key_of("bob"), key);

    let rotated = bob.rotate("retain");
    assert!(rotated["public_key"] != key["public_key"] && rotated["retained"] == 1);
    let second = alice.encrypt(&["bob"]);
    bob.assert_decrypts(&second, "alice");
    bob.rotate("confirm");
    bob.decrypt(&second).refused(400, BAD_ENVELOPE);
    bob.assert_decrypts(&first, "alice");

    let moved = bob.re_encrypt(&first).is(200).text("envelope");
    alice.rotate("retain");
    assert_eq!(bob.delete("/retired").is(200), json!({"destroyed": 1}));
    assert_eq!(bob.delete("/retired").is(200), json!({"destroyed": 0}));
    bob.decrypt(&first).refused(400, BAD_ENVELOPE);
    bob.assert_decrypts(&moved, "bob");
    alice.assert_decrypts(&first, "alice");
    assert_eq!(private_keys_stored(&broker), 3);
}

#[test]
fn retained_keys_and_rotations_are_bounded_and_a_refused_one_changes_nothing() {
    let broker = start();
    let [bob] = create_users(&broker, ["bob"]);
    let envelope = bob.encrypt(&["bob"]);
    let last = (0..32).map(|_| bob.rotate("retain")).collect::<Vec<_>>().remove(31);
    bob.post("/rotate", json!({"retain": true})).refused(409, "USER::TOO_MANY_RETAINED");
    assert_eq!((bob.key_of("bob"), private_keys_stored(&broker)), (last, 33));
    for _ in 32..100 {
        bob.rotate("confirm");
    }
    bob.post("/rotate", json!({"confirm": true})).refused(429, "REQUEST::RATE_LIMITED");
    bob.assert_decrypts(&envelope, "bob");
}

#[test]
fn rotating_or_deleting_a_sender_does_not_break_recipients_envelopes() {
    let broker = start();
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    let root = MountClient::from(&broker.root);
    let mut sent = vec![alice.encrypt(&["alice", "bob"])];
    for how in ["confirm", "retain"] {
        alice.rotate(how);
        sent.push(alice.encrypt(&["alice", "bob"]));
    }
    assert_eq!(root.delete("/keys/ALICE").is(200), json!({"destroyed": 2}));
    root.delete("/keys/alice").refused(404, NO_KEY);
    assert_eq!((root.users(), private_keys_stored(&broker)), (vec![json!("bob")], 1));
    for envelope in &sent {
        alice.decrypt(envelope).refused(400, BAD_ENVELOPE);
        bob.assert_decrypts(envelope, "alice");
    }

    sent.push(alice.encrypt(&["bob"]));
    delete_principal(&broker, "alice");
    for envelope in &sent {
        bob.assert_decrypts(envelope, "alice");
    }
    let [recreated] = create_users(&broker, ["alice"]);
    sent.push(recreated.encrypt(&["bob"]));
    for envelope in &sent {
        bob.assert_decrypts(envelope, "alice");
    }
}

#[test]
fn a_principal_recreated_under_the_same_name_inherits_no_key() {
    let broker = start();
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    let root = MountClient::from(&broker.root);
    let to_retained = alice.encrypt(&["bob"]);
    let old_key = bob.rotate("retain");
    let to_current = alice.encrypt(&["bob"]);
    delete_principal(&broker, "bob");
    alice.try_encrypt(&["bob"]).refused(400, "USER::UNKNOWN_RECIPIENT");

    let [recreated] = create_users(&broker, ["bob"]);
    alice.get("/keys/bob").refused(404, NO_KEY);
    assert_eq!(alice.users(), ["alice"]);
    recreated.decrypt(&to_current).refused(400, BAD_ENVELOPE);
    let new_key = recreated.post("/register", json!({})).is(200);
    assert!(new_key["public_key"] != old_key["public_key"] && new_key["retained"] == 0);
    for envelope in [to_retained, to_current] {
        recreated.decrypt(&envelope).refused(400, BAD_ENVELOPE);
    }
    recreated.assert_decrypts(&alice.encrypt(&["bob"]), "alice");
    assert_eq!(recreated.delete("/retired").is(200)["destroyed"], 0);
    assert_eq!(root.delete("/keys/bob").is(200)["destroyed"], 3);
}
