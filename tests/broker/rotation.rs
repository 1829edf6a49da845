//! Rotating and destroying master and envelope keys while serving.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::*;

fn start(site: Site, kind: &str, keys: usize) -> (Broker, StoredKeys) {
    site.configure_with("cache_ttl = 0", UNLIMITED_EXPORT);
    let broker = site.init(&["--envelope", kind]).serve();
    let stored_keys = StoredKeys::with_keys(&broker, keys);
    (broker, stored_keys)
}

fn states(list: &Value) -> Vec<(i64, String, Value)> {
    list.list("versions")
        .iter()
        .map(|key| (key["version"].as_i64().unwrap(), key.text("state"), key["records"].clone()))
        .collect()
}

#[test]
fn twenty_rotations_under_steady_reads_and_writes_fail_no_call() {
    let (broker, mut stored_keys) = start(Site::new(), "locked", 20);
    let fresh = stored_keys.fresh(&broker);
    let done = AtomicBool::new(false);
    let written = thread::scope(|scope| {
        let work = |own: usize| {
            let mut written = Vec::new();
            let mut rng = fastrand::Rng::with_seed(own as u64);
            while !done.load(Ordering::Relaxed) {
                let (id, pair) = &stored_keys.keys[rng.usize(..stored_keys.keys.len())];
                assert_eq!(fresh.export(id).is(200).bytes("private_key_der_b64"), pair.key_der);
                let id = fresh.store(&Pair::new(), json!({"server_decrypt_export": true}));
                let renewed = Pair::new();
                fresh.put(&format!("/v1/certificates/{id}"), renewed.upload(json!({}))).is(200);
                written.push((id, renewed));
            }
            written
        };
        let workers: Vec<_> = (0..3).map(|own| scope.spawn(move || work(own))).collect();
        let officer = scope.spawn(|| {
            for old in 1..=20 {
                assert_eq!(broker.rotate("master-keys")["active"], old + 1);
                // Wait only after every second rotation, so that the others overlap with a rewrap.
                for version in [old - 1, old].into_iter().filter(|_| old % 2 == 0) {
                    wait_until("the destruction", || {
                        broker.root.delete(&format!("/v1/sys/master-keys/{version}")).status == 200
                    });
                }
            }
        });
        let officer = officer.join();
        done.store(true, Ordering::Relaxed);
        officer.unwrap();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect::<Vec<_>>()
    });
    assert!(!written.is_empty());
    stored_keys.keys.extend(written);
    stored_keys.assert_whole(&broker);
    assert_eq!(states(&broker.masters()), [(21, "active".into(), json!(stored_keys.keys.len() + 1))]);
    broker.assert_no_orphans();
}

#[test]
fn envelope_rotation_replaces_the_master_if_locked_and_keeps_it_if_rewrappable() {
    for (kind, master) in [("locked", 2), ("rewrappable", 1)] {
        let (mut broker, stored_keys) = start(Site::new(), kind, 2);
        let wraps =
            |broker: &Broker| broker.site.sql("SELECT hex(ciphertext) FROM master_wraps ORDER BY record_id");
        let before = wraps(&broker);
        broker.root.delete("/v1/sys/envelope-key/1").refused(409, "KEYS::IN_USE");
        assert_eq!(broker.cli(&["envelope", "rotate"]).json()["version"], 2);
        assert_eq!(
            (&broker.masters()["active"], wraps(&broker) == before),
            (&json!(master), kind == "rewrappable")
        );
        broker.cli(&["envelope", "destroy", "1"]).succeeds();
        broker.root.delete("/v1/sys/envelope-key/1").refused(404, "KEYS::NOT_FOUND");
        broker.assert_no_orphans();

        // Delete the master's token object, so it must be unwrapped with the new envelope key.
        broker.stop();
        let id = broker.site.sql(&format!("SELECT hex(object_id) FROM master_keys WHERE version = {master}"));
        broker.site.pkcs11_tool(&["--delete-object", "--type", "secrkey", "--id", &id]).succeeds();
        broker.resume();
        stored_keys.assert_whole(&broker);
    }
}

#[test]
fn switching_from_rewrappable_to_locked_creates_a_new_master() {
    let (broker, stored_keys) = start(Site::new(), "rewrappable", 1);
    broker.cli(&["envelope", "rotate", "--kind", "locked"]).succeeds();
    let keys = broker.root.get("/v1/sys/status").is(200)["keys"].clone();
    assert_eq!(
        (&keys["envelope_kind"], &keys["master_version"], &keys["warnings"]),
        (&json!("locked"), &json!(2), &json!([]))
    );
    stored_keys.assert_whole(&broker);
}

#[test]
fn a_lost_envelope_key_is_replaced_only_by_an_officers_rotation() {
    for kind in ["locked", "rewrappable"] {
        let (mut broker, mut stored_keys) = start(Site::new(), kind, 1);
        broker.stop();
        let id = broker.site.sql("SELECT hex(object_id) FROM envelope_keys");
        broker.site.pkcs11_tool(&["--delete-object", "--type", "secrkey", "--id", &id]).succeeds();
        broker.site.configure(&format!("{UNLIMITED_EXPORT}\n[rotation]\nenvelope_every = 1"));
        broker.resume();
        stored_keys.add(&broker);
        wait_until("the schedule to be refused", || broker.log().contains("was not rotated on schedule"));
        assert!(broker.cli(&["status"]).succeeds().contains("has lost envelope key 1"));
        broker.cli(&["master", "rotate"]).fails("keyward envelope rotate");

        broker.site.configure(UNLIMITED_EXPORT);
        broker.restart();
        broker.cli(&["envelope", "rotate"]).succeeds();
        broker.cli(&["envelope", "destroy", "1"]).succeeds();
        broker.cli(&["master", "destroy", "1"]).succeeds();
        broker.restart();
        stored_keys.assert_whole(&broker);
        broker.assert_no_orphans();
    }
}

#[test]
fn scheduled_rotation_retires_keys_but_never_destroys_them() {
    for (setting, list) in [("master_every", "master-keys"), ("envelope_every", "envelope-key")] {
        let broker = Broker::with_config(&format!("[rotation]\n{setting} = \"1s\""));
        let stored_keys = StoredKeys::with_keys(&broker, 1);
        let keys = wait_for("two rotations", || {
            Some(broker.root.get(&format!("/v1/sys/{list}")).is(200))
                .filter(|keys| keys["active"].as_i64() >= Some(3))
        });
        assert_eq!(keys["versions"][0]["state"], "retired");
        stored_keys.assert_whole(&broker);
        let event = &broker.events(&format!("{}.rotate", setting.trim_end_matches("_every")))[0];
        assert_eq!(
            (&event["actor_type"], &event["details"]["reason"]),
            (&json!("system"), &json!("schedule"))
        );
    }
}

#[test]
fn the_rewrap_skips_a_damaged_record_and_its_master_cannot_be_destroyed() {
    let (broker, mut stored_keys) = start(Site::new(), "locked", 4);
    let (damaged, _) = stored_keys.keys.remove(1);
    broker.site.sql(&format!("UPDATE master_wraps SET nonce = zeroblob(12) WHERE record_id = '{damaged}'"));
    assert!(broker.cli(&["verify"]).fails("1 record(s) are damaged").stderr.contains(&damaged));
    assert!(broker.cli(&["master", "rotate"]).fails("1 record(s) are damaged").stderr.contains(&damaged));
    assert_eq!(states(&broker.masters()), [(1, "retired".into(), json!(1)), (2, "active".into(), json!(4))]);
    wait_until("the event", || {
        broker
            .events("master.rewrap")
            .first()
            .is_some_and(|event| event["details"]["damaged_records"] == json!([damaged]))
    });
    for path in ["master-keys/1", "master-keys/2"] {
        broker.root.delete(&format!("/v1/sys/{path}")).refused(409, "KEYS::IN_USE");
    }
    stored_keys.assert_whole(&broker);

    stored_keys
        .owner(&broker)
        .put(&format!("/v1/certificates/{damaged}"), Pair::new().upload(json!({})))
        .is(200);
    broker.cli(&["master", "destroy", "1"]).succeeds();
    assert_eq!(broker.cli(&["verify"]).json()["opened"], 5);
    assert_eq!(broker.root.get("/v1/sys/status").is(200)["keys"]["warnings"], json!([]));
}

#[test]
fn a_rewrap_cannot_undo_a_renewal_and_an_old_key_stays_while_it_runs() {
    let (broker, mut stored_keys) = start(Site::behind_proxy(), "locked", 3);
    // Only the rewrap decrypts now, so the latency holds it between reading its batch and writing it.
    broker.site.inject(|faults| {
        faults.only = vec!["C_DecryptInit".into()];
        faults.latency_ms = 400;
    });
    broker.rotate("envelope-key");
    for path in ["master-keys/1", "envelope-key/1"] {
        assert!(
            broker.root.delete(&format!("/v1/sys/{path}")).refused(409, "KEYS::IN_USE").contains("4 records")
        );
    }
    let owner = stored_keys.owner(&broker);
    for (id, pair) in &mut stored_keys.keys {
        *pair = Pair::new();
        owner.put(&format!("/v1/certificates/{id}"), pair.upload(json!({}))).is(200);
    }
    assert!(broker.cli(&["master", "rotate"]).run().stderr.contains("Rewrapping: "));
    broker.site.inject(|faults| faults.latency_ms = 0);
    stored_keys.assert_whole(&broker);
}

#[test]
fn destroying_a_key_names_the_backups_that_will_then_need_the_shares() {
    let (broker, _) = start(Site::new(), "locked", 1);
    let old = broker.cli(&["backup", "old"]).json();
    broker.cli(&["envelope", "rotate"]).succeeds();
    broker.cli(&["backup", "new"]).succeeds();
    let restorable = |file| broker.site.offline(&["restore", "--dry-run", file]);

    let first = broker.cli(&["master", "destroy", "1"]).json();
    assert!(
        first["backups_needing_shares"] == json!([]) && first.text("warning").contains("envelope key 1"),
        "{first}"
    );
    restorable("old").succeeds();

    let dry_run = broker.cli(&["envelope", "destroy", "1", "--dry-run"]).json();
    assert_eq!(
        dry_run["backups_needing_shares"],
        json!([{"id": old["id"], "created_at": old["created_at"]}])
    );
    restorable("old").succeeds();
    assert!(
        broker
            .cli(&["envelope", "destroy", "1"])
            .succeeds()
            .contains(&format!("will need the recovery shares: {}", old.text("created_at")))
    );
    restorable("old").fails("recovery shares");
    restorable("new").succeeds();
}
