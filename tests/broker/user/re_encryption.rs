//! Re-encrypting, which cannot trust the envelope's list of recipients.

use super::*;

#[test]
fn the_caller_becomes_the_sender_and_everyone_gets_it_under_their_current_key() {
    let broker = start();
    let [alice, bob, carol] = people(&broker, ["alice", "bob", "carol"]);
    let old = alice.encrypt(&["bob", "carol"]);
    carol.rotate("confirm");
    let sealed = bob.re_encrypt(&old).is(200);
    let new = sealed.text("envelope");
    assert_eq!(sealed.list("recipients"), ["bob", "carol"]);
    assert_ne!(unpacked(&new)["ciphertext"], unpacked(&old)["ciphertext"]);
    bob.reads(&new, "bob");
    carol.reads(&new, "bob");
    alice.decrypt(&new).refused(403, NOT_A_RECIPIENT);
}

#[test]
fn each_recipient_meets_policy_shows_in_the_reply_and_can_be_left_out() {
    let broker = start();
    let [alice, bob, mallory] = people(&broker, ["alice", "bob", "mallory"]);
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
fn a_deleted_recipient_is_dropped_and_its_namesake_is_not_let_in() {
    let broker = start();
    let [alice, bob, _] = people(&broker, ["alice", "bob", "carol"]);
    let old = alice.encrypt(&["bob", "carol"]);
    let assert_dropped = || {
        let sealed = bob.re_encrypt(&old).is(200);
        assert_eq!((&sealed["recipients"], &sealed["dropped"]), (&json!(["bob"]), &json!(["carol"])));
        assert_eq!(unpacked(&sealed.text("envelope"))["recipients"]["carol"], Value::Null);
    };
    delete_principal(&broker, "carol");
    assert_dropped();
    let [namesake] = people(&broker, ["carol"]);
    assert_dropped();
    Person::from(&broker.root).delete("/keys/carol").is(200);
    let new = alice.encrypt(&["bob", "carol"]);
    assert_dropped();
    namesake.reads(&bob.re_encrypt(&new).is(200).text("envelope"), "bob");
}
