//! Importing another system's keys.

use super::*;

const BAD_IMPORT: &str = "SIGNING::BAD_IMPORT";
/// Normalising or trimming it would give another key.
const PASSWORD: &str = " cafe\u{301} Ünï \u{fb01} 🔑 ";

fn counts(reply: Reply) -> [u64; 2] {
    let reply = reply.is(200);
    ["imported", "skipped"].map(|name| reply[name].as_u64().unwrap())
}

#[test]
fn keys_exported_by_web_crypto_import_sign_and_verify_existing_jwts() {
    let broker = Broker::start();
    let wanted = [
        json!({"kid": "key-1", "alg": "RS256", "password": PASSWORD, "rounds": 100_000, "aad": "key-1"}),
        json!({"kid": "clé/ü", "alg": "ES256", "password": PASSWORD, "rounds": 1, "aad": "clé/ü"}),
        json!({"kid": "鍵", "alg": "ES384", "password": PASSWORD, "rounds": 1234}),
        json!({"kid": "empty aad", "alg": "EdDSA", "password": PASSWORD, "rounds": 10}),
        json!({"kid": "plain", "alg": "ES512"}),
        json!({"kid": "pss", "alg": "PS256"}),
    ];
    let mut made = run_script(node("signing_export.cjs"), &wanted);
    let mut cases = Vec::new();
    made[3]["record"]["encryptedPrivateKey"]["aad"] = "".into();
    for (wanted, made) in wanted.iter().zip(&made) {
        let set = Set::named(&broker, &wanted.text("alg"));
        let kid = wanted.text("kid");
        let import = json!({"keys": [made["record"]], "master_password": PASSWORD});
        assert_eq!(counts(set.post("/import", import)), [1, 0]);
        assert_eq!(set.verdict(&made.text("token")), "valid");
        assert_eq!(set.key(&kid)["created_at"], "2023-11-14T22:13:20.123Z");
        let token = set.sign();
        assert_eq!(kid_in(&token), kid);
        cases.push(
            json!({"jwks": {"keys": [made["record"]["publicJWK"]]}, "alg": wanted["alg"], "token": token}),
        );
    }
    assert_eq!(run_script(node("signing_verify.cjs"), &cases).len(), 6);

    broker.site.write("keys.json", json!({"keys": [made[1]["record"], made[2]["record"]]}).to_string());
    let import = || broker.cli(&["signing", "import", "by-command", "keys.json"]);
    import().fails("KEYWARD_PASSPHRASE");
    assert_eq!(import().env("KEYWARD_PASSPHRASE", PASSWORD).json()["imported"], 2);
}

#[test]
fn one_bad_key_is_named_and_nothing_is_stored() {
    let broker = Broker::start();
    let wanted = json!({"kid": "bad", "alg": "ES256", "password": "right", "rounds": 10, "aad": "bad"});
    let valid = run_script(node("signing_export.cjs"), &[wanted]).remove(0)["record"].take();
    let set = Set::named(&broker, "api");
    let good = OutsideKey::new().record("good", "active");
    let import = |bad: &Value, password: Value| {
        set.post("/import", json!({"keys": [good, bad], "master_password": password}))
    };
    let refused = |reply: Reply, words: &str| {
        let message = reply.refused(400, BAD_IMPORT);
        assert!(message.contains("key bad") && message.contains(words), "{words}: {message}");
    };
    refused(import(&valid, json!("wrong")), "password is wrong");
    assert_eq!(broker.metric("keyward_decryption_failures_total{of=\"import\"}"), 1);
    assert_eq!(broker.events("signing.import")[0]["details"]["kid"], "bad");
    refused(import(&valid, Value::Null), "give master_password");
    for (place, value, words) in [
        ("/encryptedPrivateKey/aad", json!(base64("good")), "aad is not its kid"),
        ("/encryptedPrivateKey/aad", Value::Null, "does not decrypt"),
        ("/encryptedPrivateKey/iv", json!("AAAA"), "does not decrypt"),
        ("/encryptedPrivateKey/salt", json!(""), "does not decrypt"),
        ("/encryptedPrivateKey/ciphertext", json!(""), "does not decrypt"),
        ("/encryptedPrivateKey/kdfIterations", json!(11), "does not decrypt"),
        ("/encryptedPrivateKey/kdfIterations", json!(0), "kdfIterations"),
        ("/encryptedPrivateKey/kdfIterations", json!(5_000_001), "kdfIterations"),
        ("/encryptedPrivateKey/version", json!(2), "version 1"),
        ("/encryptedPrivateKey", Value::Null, "neither"),
        ("/publicJWK", good["publicJWK"].clone(), "does not match"),
        ("/publicJWK/kid", json!("other"), "does not match"),
        ("/publicJWK/alg", json!("HS256"), "does not serve"),
        ("/kid", json!("bad\n"), "control character"),
        ("/kid", json!("bad\u{fffd}"), "UTF-8"),
    ] {
        let mut bad = valid.clone();
        *bad.pointer_mut(place).unwrap() = value;
        refused(import(&bad, json!("right")), words);
    }
    for (member, value) in [("use", json!("enc")), ("key_ops", json!(["encrypt"]))] {
        let mut bad = valid.clone();
        bad["publicJWK"][member] = value;
        refused(import(&bad, json!("right")), "not for signatures");
    }
    let small = PKey::from_rsa(openssl::rsa::Rsa::generate(1024).unwrap()).unwrap();
    for pem in ["not a key".into(), String::from_utf8(small.private_key_to_pem_pkcs8().unwrap()).unwrap()] {
        refused(
            import(&json!({"kid": "bad", "publicJWK": {"kty": "RSA"}, "privatePEM": pem}), Value::Null),
            "key",
        );
    }
    refused(set.post("/import", json!({"keys": [valid, valid]})), "twice");
    set.post("/import", json!({"keys": []})).refused(400, BAD_IMPORT);
    set.api.get(&set.path).refused(404, "SIGNING::NOT_FOUND");
    assert_eq!(private_keys_stored(&broker), 0);

    assert_eq!(counts(import(&valid, json!("right"))), [2, 0]);
    let clash = [OutsideKey::new().record("new", "overlap"), OutsideKey::new().record("bad", "overlap")];
    refused(set.post("/import", json!({"keys": clash})), "a different key");
    assert_eq!(set.published().len(), 3);
}

#[test]
fn an_import_keeps_key_states_supports_dry_run_and_is_idempotent() {
    let broker = Broker::start();
    let set = Set::named(&broker, "api");
    let [active, overlap, inactive, revoked] = [(); 4].map(|()| OutsideKey::new());
    let mut keys = [
        overlap.record("overlap", "overlap"),
        active.record("active", "active"),
        inactive.record("inactive", ""),
        revoked.record("revoked", "revoked"),
    ];
    keys[2].as_object_mut().unwrap().remove("status");
    keys[2]["isActive"] = false.into();
    assert_eq!(counts(set.post("/import", json!({"keys": keys, "dry_run": true}))), [4, 0]);
    set.api.get(&set.path).refused(404, "SIGNING::NOT_FOUND");
    assert_eq!(counts(set.post("/import", json!({"keys": keys}))), [4, 0]);
    assert_eq!((kid_in(&set.sign()), private_keys_stored(&broker)), ("active".into(), 4));
    assert_eq!(set.verdict(&overlap.token("overlap")), "valid");
    assert_eq!(set.verdict(&inactive.token("inactive")), "valid");
    assert_eq!(set.verdict(&revoked.token("revoked")), "revoked_key");

    set.post("/revoke", json!({"kid": "inactive"})).is(200);
    set.post("/rotate", json!({})).is(200);
    let before = set.show();
    assert_eq!(counts(set.post("/import", json!({"keys": keys}))), [0, 4]);
    assert_eq!(set.show(), before);

    keys[0]["status"] = "revoked".into();
    for (dry_run, verdict) in [(true, "valid"), (false, "revoked_key")] {
        let reply = set.post("/import", json!({"keys": keys, "dry_run": dry_run})).is(200);
        assert_eq!(reply["revoked"], json!(["overlap"]));
        assert_eq!(broker.events("signing.import")[0]["details"]["revoked"], reply["revoked"]);
        assert_eq!(set.verdict(&overlap.token("overlap")), verdict);
    }

    let late = json!({"keys": [OutsideKey::new().record("late", "active")], "verify_for": 1});
    assert_eq!(set.post("/import", late.clone()).is(200)["kid"], before["kid"]);
    wait_until("its time to end", || !broker.events("signing.expire").is_empty());
    assert_eq!(counts(set.post("/import", late)), [0, 1]);
    assert!(!set.published().contains(&"late".into()));

    let none_active = Set::named(&broker, "none-active");
    let kid = none_active.post("/import", json!({"keys": [keys[2]]})).is(200).text("kid");
    assert!(kid != "inactive" && kid == kid_in(&none_active.sign()));
}

#[test]
fn the_newest_key_signs_whatever_the_unit_of_its_date() {
    let broker = Broker::start();
    let dated = |kid: &str, created_at: Value| {
        let mut record = OutsideKey::new().record(kid, "active");
        record["createdAt"] = created_at;
        record
    };
    let keys = [
        dated("micros", json!(1_600_000_000_000_000_u64)),
        dated("millis", json!(1_700_000_000_000_u64)),
        dated("seconds", json!(1_710_000_000)),
        dated("text", json!("2022-01-01T00:00:00Z")),
    ];
    broker.site.write("keys.json", json!(keys).to_string());
    assert_eq!(broker.cli(&["signing", "import", "api", "keys.json"]).json()["kid"], "seconds");
    let set = Set::named(&broker, "api");
    assert_eq!(set.key("seconds")["created_at"], "2024-03-09T16:00:00Z");

    let reply = set.post("/import", json!({"keys": [dated("digits", json!(20_231_114_221_320_u64))]}));
    assert!(reply.refused(400, BAD_IMPORT).contains("key digits: its createdAt"));
}
