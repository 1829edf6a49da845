//! The actions that a policy can deny on a recipient.

use super::*;

fn deny_bob(broker: &Broker, action: &str, resource: &str) {
    let rule = json!({"effect": "deny", "principals": ["bob"], "resources": [resource], "actions": [action]});
    broker.root.put("/v1/policies/deny", rule).is(200);
}

#[test]
fn a_deny_of_decrypt_encrypt_or_read_on_a_recipient_is_enforced() {
    let broker = start();
    let [alice, bob, _] = create_users(&broker, ["alice", "Bob", "carol"]);
    let envelope = alice.encrypt(&["alice", "bob", "carol"]);

    for resource in ["user/people/recipient/*", "user/*/recipient/BOB"] {
        deny_bob(&broker, "decrypt", resource);
        bob.decrypt(&envelope).refused(403, FORBIDDEN);
        bob.re_encrypt(&envelope).refused(403, FORBIDDEN);
        alice.assert_decrypts(&envelope, "alice");
    }
    deny_bob(&broker, "decrypt", "user/other/recipient/*");
    bob.assert_decrypts(&envelope, "alice");

    deny_bob(&broker, "encrypt", "*/people/recipient/alice");
    bob.try_encrypt(&["alice"]).refused(403, FORBIDDEN);
    bob.encrypt(&["carol"]);

    deny_bob(&broker, "read", "user/people/recipient/alice");
    bob.get("/keys/Alice").refused(403, FORBIDDEN);
    bob.key_of("carol");
    assert_eq!(bob.users(), ["Bob", "carol"]);
    assert_eq!(bob.get("/keys?limit=1").is(200)["users"], json!(["Bob"]));
}
