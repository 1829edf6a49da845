//! Automatic rotation, by nonce budget and by schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;

use parking_lot::Mutex;

use super::*;

#[test]
fn no_version_encrypts_more_than_its_budget_under_parallel_callers_and_kills() {
    let mut broker = Broker::with_config("[transit]\nrotate_after = 25");
    let first = Key::create(&broker.root, "a", json!({})).encrypt();
    let made = Mutex::new(vec![first.clone()]);
    let calls = [
        ("encrypt", json!({"plaintext": TEXT})),
        ("encrypt", json!({"batch_input": vec![json!({"plaintext": TEXT}); 7]})),
        ("rewrap", json!({"ciphertext": first})),
        ("datakey/wrapped", json!({})),
    ];
    for round in 1..=3 {
        let api = broker.root.clone();
        let keep_calling = |(operation, body): &(&str, Value)| {
            let call = |_| api.try_send("POST", &format!("/v1/transit/{operation}/a"), body.to_string()).ok();
            for reply in (0..1000).map_while(call) {
                let data = reply.data();
                let results = data["batch_results"].as_array().cloned().unwrap_or(vec![data]);
                made.lock().extend(results.iter().map(|result| result.text("ciphertext")));
            }
        };
        thread::scope(|scope| {
            for call in &calls {
                scope.spawn(|| keep_calling(call));
            }
            wait_until("encryptions", || made.lock().len() > round * 110);
            broker.kill();
        });
        broker.resume();
    }
    let key = Key::named(&broker.root, "a");
    let mut by_version = BTreeMap::<_, Vec<_>>::new();
    for text in made.into_inner() {
        by_version.entry(version_of(&text)).or_default().push(text);
    }
    for texts in by_version.values() {
        assert!(texts.len() <= 25, "{} of {}", texts.len(), texts[0]);
        key.decrypt(&texts[0]).is(200);
    }
    key.call("encrypt", json!({"plaintext": TEXT, "key_version": 1})).assert_error(400, "nonce budget");
    let rotations = broker.events("transit.rotate");
    assert!(
        rotations.len() > 12 && rotations.iter().all(|event| event["details"]["reason"] == "nonce budget")
    );
}

#[test]
fn restoring_twice_from_one_backup_reuses_no_version_or_nonce_budget() {
    let mut broker = Broker::start();
    let kept = Key::named(&broker.root, "a").encrypt();
    broker.cli(&["backup", "b"]).succeeds();
    let mut used = BTreeSet::from([1]);
    let mut lost = Vec::<String>::new();
    for restores in 0..3 {
        if restores > 0 {
            broker.kill();
            broker.site.delete_database();
            broker.site.offline(&["restore", "b"]).succeeds();
            broker.resume();
        }
        let key = Key::named(&broker.root, "a");
        if restores > 0 {
            key.call("encrypt", json!({"plaintext": TEXT, "key_version": 1}))
                .assert_error(400, "from a backup");
            assert!(used.insert(version_of(&key.encrypt())));
        }
        for _ in 0..20 {
            assert!(used.insert(key.rotate()), "{used:?}");
        }
        key.assert_opens(&kept);
        for ciphertext in &lost {
            key.decrypt(ciphertext).assert_error(400, "has no version");
        }
        lost.push(key.encrypt());
        key.assert_opens(lost.last().unwrap());
    }
    assert!(*used.last().unwrap() < i32::MAX.into());
}

#[test]
fn a_key_rotates_once_when_its_period_is_over() {
    let broker = Broker::start();
    let young = Key::create(&broker.root, "young", json!({"auto_rotate_period": "1h"}));
    let old =
        key_restore::restore_known(&broker, "old", json!({"auto_rotate_period": 3_600_000_000_000_i64}));
    let event = wait_for("the rotation", || broker.events("transit.rotate").pop());
    assert_eq!([&event["target"], &event["details"]["reason"]], ["old", "schedule"]);
    // Use another overdue key to detect that the job has run again.
    key_restore::restore_known(&broker, "later", json!({"auto_rotate_period": 3_600_000_000_000_i64}));
    wait_until("the next round", || broker.events("transit.rotate").len() > 1);
    assert_eq!([young, old].map(|key| version_of(&key.encrypt())), [1, 2]);
}
