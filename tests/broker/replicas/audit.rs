//! The audit trail with a chain for each node.

use std::collections::BTreeSet;

use super::*;

#[test]
fn pages_merge_the_chains_and_give_each_event_once() {
    let cluster = Cluster::start();
    let nodes: [_; 3] = replicas(&cluster, "");
    let call = |node: &Broker| json!(node.root.get(WHO_AM_I).header("x-request-id").unwrap());
    let made: Vec<_> = (0..20).map(|turn| call(&nodes[turn * turn % 7 % 3])).collect();
    let mut listed = Vec::new();
    let mut cursor = Some(String::new());
    let mut late_node = None;
    let mut in_turn = nodes.iter().cycle();
    while let Some(after) = cursor {
        let node = in_turn.next().unwrap();
        let page =
            node.root.get(&format!("/v1/audit/events?action=auth.whoami&limit=3&cursor={after}")).is(200);
        listed.extend(page.list("events"));
        cursor = page["next_cursor"].as_str().map(Into::into);
        // Events and chains created after the first page must not appear on later pages.
        call(node);
        call(late_node.get_or_insert_with(|| node.site.replica().serve()));
    }
    let ids: Vec<_> = listed.iter().map(|event| &event["request_id"]).collect();
    assert!(ids.len() == made.len() && made.iter().all(|id| ids.contains(&id)), "{listed:?}");
    let times = listed.iter().map(|event| event.text("time").parse::<jiff::Timestamp>().unwrap());
    assert!(times.rev().is_sorted());
    assert_eq!(listed.iter().map(|event| event.text("chain")).collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn another_node_streams_and_prunes_what_a_dead_one_left() {
    let cluster = Cluster::start();
    let [mut a] = replicas(&cluster, "");
    let mut b = named(a.site.replica(), 'b', "[audit]\nstream = \"events\"").serve();
    let [on_a, on_b] =
        [&a, &b].map(|node| node.root.get(WHO_AM_I).header("x-request-id").unwrap().to_owned());
    wait_until("its own event", || b.site.path("events").exists() && b.site.read("events").contains(&on_b));
    assert!(!b.site.read("events").contains(&on_a));
    a.kill();
    wait_until("the dead node's", || b.site.read("events").contains(&on_a));

    b.stop();
    b.site.configure("[audit]\nretain = 1");
    b.resume();
    wait_until("both chains to be pruned", || b.site.sql("SELECT count(*) FROM audit_starts") == "2");
    a.resume();
    assert_eq!(a.cli(&["audit", "verify"]).json()["chains"], 2);
}
