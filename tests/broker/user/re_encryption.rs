//! Re-encrypting, which cannot trust the envelope's list of recipients.

use super::*;

#[test]
fn the_caller_becomes_the_sender_and_recipients_current_keys_are_used() {
    let broker = start();
    let [alice, bob, carol] = create_users(&broker, ["alice", "bob", "carol"]);
    let old = alice.encrypt(&["bob", "carol"]);
    carol.rotate("confirm");
    let sealed = bob.re_encrypt(&old).is(200);
    let new = sealed.text("envelope");
    assert_eq!(sealed.list("recipients"), ["bob", "carol"]);
    assert_ne!(unpacked(&new)["ciphertext"], unpacked(&old)["ciphertext"]);
    bob.assert_decrypts(&new, "bob");
    carol.assert_decrypts(&new, "bob");
    alice.decrypt(&new).refused(403, NOT_A_RECIPIENT);
}

#[test]
fn each_recipient_is_checked_against_policy_listed_and_can_be_left_out() {
    let broker = start();
    let [alice, bob, mallory] = create_users(&broker, ["alice", "bob", "mallory"]);
    let envelope = alice.encrypt(&["bob", "mallory"]);
    deny(&broker, "bob", "mallory");
    bob.re_encrypt(&envelope).refused(403, FORBIDDEN);
    bob.post("/re-encrypt", json!({"envelope": envelope, "recipients": ["mallory"]})).refused(403, FORBIDDEN);

    deny(&broker, "alice", "mallory");
    assert_eq!(bob.re_encrypt(&envelope).is(200).list("recipients"), ["bob", "mallory"]);
    let named = bob.post("/re-encrypt", json!({"envelope": envelope, "recipients": ["bob"]})).is(200);
    assert_eq!(named.list("recipients"), ["bob"]);
    mallory.decrypt(&named.text("envelope")).refused(403, NOT_A_RECIPIENT);
}

#[test]
fn a_deleted_recipient_is_dropped_even_if_the_name_is_reused() {
    let broker = start();
    let [alice, bob, _] = create_users(&broker, ["alice", "bob", "carol"]);
    let old = alice.encrypt(&["bob", "carol"]);
    let assert_dropped = || {
        let sealed = bob.re_encrypt(&old).is(200);
        assert_eq!((&sealed["recipients"], &sealed["dropped"]), (&json!(["bob"]), &json!(["carol"])));
        assert_eq!(unpacked(&sealed.text("envelope"))["recipients"]["carol"], Value::Null);
    };
    delete_principal(&broker, "carol");
    assert_dropped();
    let [recreated] = create_users(&broker, ["carol"]);
    assert_dropped();
    MountClient::from(&broker.root).delete("/keys/carol").is(200);
    let new = alice.encrypt(&["bob", "carol"]);
    assert_dropped();
    recreated.assert_decrypts(&bob.re_encrypt(&new).is(200).text("envelope"), "bob");
}
