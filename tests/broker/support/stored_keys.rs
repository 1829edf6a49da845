//! Tracks the keys that the broker has acknowledged, to check later that none was lost.

use super::{Api, Broker, Field, Pair, json};

/// Config that raises the export rate limit, so that a test can export all its keys in a row.
pub const UNLIMITED_EXPORT: &str = "[export]\nburst = 60000";

pub struct StoredKeys {
    password: String,
    token: String,
    pub keys: Vec<(String, Pair)>,
}

impl StoredKeys {
    pub fn with_keys(broker: &Broker, count: usize) -> Self {
        let owner = broker.user("owner");
        let mut stored_keys =
            Self { password: owner.password.clone(), token: owner.token.clone().unwrap(), keys: Vec::new() };
        for _ in 0..count {
            stored_keys.add(broker);
        }
        stored_keys
    }

    pub fn owner(&self, broker: &Broker) -> Api {
        broker.bearing(&self.token)
    }

    /// Logs in as the owner, since an export needs a recent login.
    #[track_caller]
    pub fn fresh(&self, broker: &Broker) -> Api {
        let login = broker
            .anonymous()
            .post("/v1/auth/login", json!({"username": "owner", "password": self.password}));
        broker.bearing(&login.is(200).text("token"))
    }

    #[track_caller]
    pub fn add(&mut self, broker: &Broker) {
        let pair = Pair::new();
        self.keys.push((self.owner(broker).store(&pair, json!({"server_decrypt_export": true})), pair));
    }

    /// Asserts that every stored key can be exported and is unchanged.
    #[track_caller]
    pub fn assert_whole(&self, broker: &Broker) {
        let fresh = self.fresh(broker);
        for (id, pair) in &self.keys {
            assert_eq!(fresh.export(id).is(200).bytes("private_key_der_b64"), pair.key_der);
        }
    }
}

impl Broker {
    /// Asserts that the token holds exactly the master and envelope keys that the broker lists as live.
    #[track_caller]
    pub fn assert_no_orphans(&self) {
        let keys = [self.masters(), self.root.get("/v1/sys/envelope-key").is(200)]
            .into_iter()
            .flat_map(|list| list.list("versions"));
        let mut expected: Vec<_> =
            keys.filter(|key| key["state"] != "lost").map(|key| key.text("label")).collect();
        expected.sort();
        let held = self.root.get("/v1/sys/token/objects").is(200).list("objects");
        assert_eq!(held.iter().map(|object| object.text("label")).collect::<Vec<_>>(), expected);
    }

    pub fn rotate(&self, key: &str) -> super::Value {
        self.root.post(&format!("/v1/sys/{key}/rotate"), json!({})).is(200)
    }
}
