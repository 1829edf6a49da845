//! Three replicas under load, while a node, the database and the token fail in turn.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use cryptoki_sys::CKR_DEVICE_REMOVED;
use parking_lot::Mutex;

use super::*;

#[derive(Default)]
struct Acknowledged {
    certificates: Vec<(String, Pair)>,
    /// Each ciphertext with its plaintext.
    ciphertexts: Vec<(Value, String)>,
    tokens: Vec<Value>,
    request_ids: Vec<String>,
}

struct Load {
    owner_token: String,
    /// Each node's root client. A restart changes the port, so the entry is replaced.
    roots: Mutex<Vec<Api>>,
    done: AtomicBool,
    acknowledged: Mutex<Acknowledged>,
}

impl Load {
    /// Returns `None` if the node is down or answers 503.
    fn post(&self, api: &Api, path: &str, body: Value) -> Option<Value> {
        let reply = api.try_send("POST", path, body.to_string()).ok().filter(|reply| reply.status != 503)?;
        assert!(reply.status < 300, "{path}: {reply:?}");
        self.acknowledged.lock().request_ids.push(reply.header("x-request-id").unwrap().into());
        Some(reply.is(reply.status))
    }

    fn work_on(&self, node: usize) {
        for round in (0..).take_while(|_| !self.done.load(SeqCst)) {
            let root = self.roots.lock()[node].clone();
            let owner = Api::new(&root.url, Some(&self.owner_token));
            let pair = Pair::new();
            let stored =
                self.post(&owner, "/v1/certificates", pair.upload(json!({"server_decrypt_export": true})));
            if round % 8 == node {
                self.post(&root, "/v1/transit/keys/k/rotate", json!({}));
            }
            let plaintext = base64(&pair.name);
            let encrypted = self.post(&root, "/v1/transit/encrypt/k", json!({"plaintext": plaintext}));
            let signed = self.post(&root, "/v1/signing/s/sign", json!({"claims": {}, "expires_in": 900}));
            let mut all = self.acknowledged.lock();
            all.certificates.extend(stored.map(|stored| (stored.text("id"), pair)));
            all.ciphertexts.extend(encrypted.map(|reply| (reply["data"]["ciphertext"].clone(), plaintext)));
            all.tokens.extend(signed.map(|signed| signed["token"].clone()));
            drop(all);
            thread::sleep(SECOND / 10);
        }
    }

    fn wait_for_progress(&self) {
        let count = || self.acknowledged.lock().certificates.len();
        let before = count();
        wait_until("more writes", || count() >= before + 12);
    }
}

/// Stops the load when dropped, so that a failed assertion does not leave the threads running.
struct StopOnDrop<'a>(&'a Load);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.done.store(true, SeqCst);
    }
}

#[test]
fn three_replicas_lose_nothing_when_a_node_the_database_and_the_token_fail_in_turn() {
    let cluster = Cluster::start();
    let mut nodes: [_; 3] = replicas(&cluster, UNLIMITED_EXPORT);
    let mut stored_keys = StoredKeys::with_keys(&nodes[0], 30);
    nodes[1].root.post("/v1/transit/keys/k", json!({})).is(200);
    nodes[2].root.post("/v1/signing/s", json!({"alg": "EdDSA"})).is(201);
    let load = Load {
        owner_token: stored_keys.owner(&nodes[0]).token.unwrap(),
        roots: Mutex::new(nodes.iter().map(|node| node.root.clone()).collect()),
        done: AtomicBool::new(false),
        acknowledged: Mutex::default(),
    };
    let all_recover = |nodes: &[Broker]| {
        wait_until("every node", || nodes.iter().all(Broker::is_healthy));
        load.wait_for_progress();
    };
    thread::scope(|scope| {
        let _stop_on_drop = StopOnDrop(&load);
        let load = &load;
        for node in 0..3 {
            scope.spawn(move || load.work_on(node));
        }
        load.wait_for_progress();

        let victim = kill_mid_rewrap(&mut nodes);
        load.wait_for_progress();
        nodes[(victim + 1) % 3].wait_for_rewrap();
        nodes[victim].resume();
        load.roots.lock()[victim] = nodes[victim].root.clone();

        nodes[victim].rotate("master-keys");
        cluster.crash_and_restart();
        all_recover(&nodes);

        for node in &nodes {
            node.site.inject(|faults| {
                faults.only = Vec::new();
                faults.fail = Some(CKR_DEVICE_REMOVED);
            });
        }
        assert!(!nodes.iter().any(Broker::is_healthy));
        for node in &nodes {
            node.site.inject(|faults| faults.fail = None);
        }
        all_recover(&nodes);
    });

    nodes[0].wait_for_rewrap();
    for version in ["1", "2"] {
        nodes[0].cli(&["master", "destroy", version, "--yes"]).succeeds();
    }
    thread::sleep(SECOND);
    let all = load.acknowledged.into_inner();
    stored_keys.keys.extend(all.certificates);
    let batch: Vec<_> =
        all.ciphertexts.iter().map(|(ciphertext, _)| json!({"ciphertext": ciphertext})).collect();
    for node in &nodes {
        stored_keys.assert_whole(node);
        let opened = node.root.post("/v1/transit/decrypt/k", json!({"batch_input": batch})).is(200);
        let opened = opened["data"].list("batch_results").into_iter().map(|item| item.text("plaintext"));
        assert!(opened.eq(all.ciphertexts.iter().map(|(_, plaintext)| plaintext.clone())));
        for token in all.tokens.iter().step_by(8) {
            assert_eq!(
                node.root.post("/v1/signing/s/verify", json!({"token": token})).is(200)["valid"],
                true
            );
        }
    }
    nodes[1].cli(&["verify"]).succeeds();
    let trail = nodes[2].cli(&["audit", "export"]).succeeds();
    for id in &all.request_ids {
        assert!(trail.contains(id), "no event for {id}");
    }
    nodes[0].site.write("trail", trail);
    let chains = nodes[0].cli(&["audit", "verify", "trail"]).json()["chains"].to_string();
    assert_eq!(chains, nodes[0].site.sql("SELECT count(*) FROM audit_chains HAVING count(*) >= 3"));
}
