//! Rate limits and lockouts are shared by all nodes.

use super::*;
use crate::logins::log_in;
use crate::sealing::PASSPHRASE;

#[test]
fn login_export_and_unseal_limits_hold_across_nodes() {
    let cluster = Cluster::start();
    let nodes: [_; 2] = replicas(&cluster, "[export]\ninterval = \"1h\"");
    let five_in_turn = || nodes.iter().cycle().take(5);

    let stored_keys = StoredKeys::with_keys(&nodes[0], 1);
    let login = stored_keys.fresh(&nodes[0]).token.unwrap();
    let export = |node: &Broker| node.bearing(&login).export(&stored_keys.keys[0].0);
    for node in five_in_turn() {
        export(node).is(200);
    }
    for node in &nodes {
        export(node).is(429);
    }

    let alice = nodes[0].user("alice");
    for node in five_in_turn() {
        log_in(node, "alice", "a guess").is(401);
    }
    for node in &nodes {
        log_in(node, "alice", &alice.password).refused(429, "AUTH::LOCKED_OUT");
    }

    nodes[0].add_passphrase(PASSPHRASE);
    nodes[1].seal();
    for node in five_in_turn() {
        node.unseal(json!({"passphrase": "a guess"})).is(400);
    }
    // Extend the lockout, so that it cannot expire on a slow machine.
    nodes[0].site.sql("UPDATE throttles SET blocked_until = blocked_until + 600000 WHERE id LIKE 'unseal%' AND failures = 5");
    for node in &nodes {
        node.unseal(json!({"passphrase": PASSPHRASE})).refused(429, "AUTH::LOCKED_OUT");
    }
}
