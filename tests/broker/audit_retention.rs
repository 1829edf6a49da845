//! `[audit] retain`.

use crate::support::*;

/// A broker whose oldest events have been pruned. Retention is then lengthened, so no more are pruned.
fn pruned() -> Broker {
    let mut broker = Broker::with_config("[audit]\nretain = 1");
    broker.root.get("/v1/auth/whoami").is(200);
    wait_until("the event to go", || {
        broker.cli(&["audit", "verify"]).succeeds();
        broker.events("auth.whoami").is_empty()
    });
    wait_until("a record of that", || !broker.events("audit.prune").is_empty());
    broker.site.configure("[audit]\nretain = \"1d\"");
    broker.restart();
    for _ in 0..4 {
        broker.root.get("/v1/auth/whoami").is(200);
    }
    broker
}

#[test]
fn a_pruned_export_verifies_only_from_its_signed_start() {
    let broker = pruned();
    let export = broker.cli(&["audit", "export"]).succeeds();
    let lines: Vec<_> = export.lines().collect();
    let verify = |parts: &[&[&str]]| {
        broker.site.write("trail", parts.concat().join("\n"));
        broker.cli(&["audit", "verify", "trail"])
    };
    assert!(lines[0].starts_with(r#"{"starts_after""#));
    assert_eq!(verify(&[&lines]).json()["events"], lines.len() - 2);
    verify(&[&lines[1..]]).fails("line 1 ");
    verify(&[&lines[..1], &lines[2..]]).fails("line 2 ");
    verify(&[&lines[..1], &lines]).fails("line ");

    let dropped: Value = serde_json::from_str(lines[2]).unwrap();
    let start = |head: &Value| {
        format!(r#"{{"chain":{},"seq":{},"hash":{}}}"#, head["chain"], head["seq"], head["hash"])
    };
    let forged = format!(r#"{{"starts_after":{}}}"#, start(&dropped));
    verify(&[&[&forged], &lines[3..]]).fails("line 1 starts a chain elsewhere");
    let (head, rest) = lines[3..].split_last().unwrap();
    let head =
        head.replace(&start(&serde_json::from_str::<Value>(head).unwrap()["starts"][0]), &start(&dropped));
    verify(&[&[&forged], rest, &[&head]]).fails("did not sign");
}

#[test]
fn rows_deleted_in_the_database_are_not_mistaken_for_pruned_ones() {
    let mut broker = pruned();
    broker.cli(&["backup", "b"]).succeeds();
    let chain =
        format!("FROM audit_groups WHERE chain_id = '{}'", broker.site.sql("SELECT id FROM audit_chains"));
    let oldest = format!("{chain} AND first_seq = (SELECT min(first_seq) {chain})");
    for statements in [
        "DELETE FROM audit_starts".into(),
        format!(
            "UPDATE audit_starts SET (seq, hash) = (SELECT last_seq, last_hash {oldest}); DELETE {oldest}"
        ),
        format!("DELETE {oldest}"),
    ] {
        broker.stop();
        broker.site.delete_database();
        broker.site.offline(&["restore", "b"]).succeeds();
        broker.resume();
        broker.cli(&["audit", "verify"]).succeeds();
        broker.site.sql(&statements);
        broker.cli(&["audit", "verify"]).fails("changed or deleted in the database");
    }
    // Pruning must stop at the gap in the chain. Otherwise it would hide the deletion.
    broker.site.configure("[audit]\nretain = 1");
    broker.restart();
    wait_until("the new chain to be pruned", || broker.site.sql("SELECT count(*) FROM audit_starts") == "2");
    broker.cli(&["audit", "verify"]).fails("changed or deleted in the database");
}
