//! Policies, versions, batches and limits.

use std::thread;

use super::*;

#[test]
fn each_operation_needs_its_action_and_only_a_writer_creates_by_encrypting() {
    let broker = Broker::start();
    let key = Key::create(&broker.root, "app-a", json!({}));
    let sealed = json!({"ciphertext": key.encrypt()});
    let plain = json!({"plaintext": TEXT});
    let hmac = key.call("hmac", json!({"input": TEXT})).data()["hmac"].take();
    let permitted = |actions: &[&str]| {
        let api = allow(&broker, &actions.join("-"), "transit/app-*", actions);
        let key = Key::named(&api, "app-a");
        let new = Key::named(&api, &format!("app-{}", actions.join("-")));
        let replies = [
            ("read", key.read()),
            ("create", key.manage("", json!({}))),
            ("config", key.manage("/config", json!({}))),
            ("rotate", key.manage("/rotate", json!({}))),
            ("trim", key.manage("/trim", json!({"min_available_version": 1}))),
            ("delete", key.delete()),
            ("restore", key.call("restore", json!({"backup": base64(r#"{"policy":{}}"#)}))),
            ("encrypt", key.call("encrypt", plain.clone())),
            ("datakey", key.call("datakey/plaintext", json!({}))),
            ("decrypt", key.call("decrypt", sealed.clone())),
            ("rewrap", key.call("rewrap", sealed.clone())),
            ("hmac", key.call("hmac", json!({"input": TEXT}))),
            ("verify", key.call("verify", json!({"input": TEXT, "hmac": hmac}))),
            ("upsert", new.call("encrypt", plain.clone())),
            ("elsewhere", Key::named(&api, "other").call("encrypt", plain.clone())),
        ];
        assert_eq!(api.get("/v1/transit/keys").status == 200, actions == ["read"]);
        api.post("/v1/transit/random", json!({})).is(200);
        let passed = replies.iter().filter(|(_, reply)| reply.status != 403);
        passed.map(|(name, _)| *name).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(permitted(&["read"]), "read");
    assert_eq!(permitted(&["write"]), "create config rotate trim delete restore rewrap");
    assert_eq!(permitted(&["encrypt"]), "encrypt datakey");
    assert_eq!(permitted(&["decrypt"]), "decrypt");
    assert_eq!(permitted(&["encrypt", "decrypt"]), "encrypt datakey decrypt rewrap");
    assert_eq!(permitted(&["sign"]), "hmac");
    assert_eq!(permitted(&["verify"]), "verify");
    assert!(permitted(&["encrypt", "write"]).ends_with("upsert"));
    assert_eq!(broker.root.get("/v1/transit/keys").data()["keys"], json!(["app-a", "app-encrypt-write"]));
    let page = broker.root.get("/v1/transit/keys?list=true&after=app-a&limit=1").data();
    assert_eq!(page["keys"], json!(["app-encrypt-write"]));

    let refusal = &broker.events("transit.encrypt")[0];
    assert_eq!([&refusal["target"], &refusal["code"]], ["other", "AUTH::FORBIDDEN"]);
}

#[test]
fn minimums_trimming_and_deleting_reach_a_cached_key_at_once() {
    let broker = Broker::start();
    let key = Key::create(&broker.root, "a", json!({}));
    let first = key.encrypt();
    let _ = key.rotate();
    let second = key.encrypt();
    let _ = key.rotate();
    let configure = |settings| key.manage("/config", settings).is(200);
    let records = || broker.site.sql("SELECT count(*) FROM records WHERE kind = 'transit-key'");
    key.assert_opens(&first);
    configure(json!({"min_decryption_version": 2}));
    key.decrypt(&first).assert_error(400, "too old");
    configure(json!({"min_decryption_version": 1, "min_encryption_version": 3}));
    key.assert_opens(&first);
    key.call("encrypt", json!({"plaintext": TEXT, "key_version": 2})).assert_error(400, "minimum of 3");

    configure(json!({"min_decryption_version": 2, "deletion_allowed": true}));
    key.manage("/trim", json!({"min_available_version": 2})).is(200);
    key.manage("/config", json!({"min_decryption_version": 1})).assert_error(400, "give 2 to 3");
    key.assert_opens(&second);
    assert_eq!(records(), "2");

    key.delete().is(204);
    key.decrypt(&second).assert_error(400, "TRANSIT::UNKNOWN_KEY");
    assert_eq!((records(), version_of(&key.encrypt())), ("0".into(), 1));
    key.decrypt(&first).assert_error(400, "authentication failed");
}

#[test]
fn racing_first_encryptions_make_one_key() {
    let broker = Broker::start();
    let key = Key::named(&broker.root, "a");
    let sealed = thread::scope(|scope| {
        [(); 12].map(|()| scope.spawn(|| key.encrypt())).map(|call| call.join().unwrap())
    });
    for ciphertext in &sealed {
        key.assert_opens(ciphertext);
    }
    assert_eq!(broker.site.sql("SELECT count(*) FROM records WHERE kind = 'transit-key'"), "1");
    let events =
        wait_for("the events", || Some(broker.events("transit.encrypt")).filter(|all| all.len() == 12));
    assert_eq!(events.iter().filter(|event| event["details"]["created"] == true).count(), 1);
}

#[test]
fn a_batch_reports_errors_per_item_and_is_limited_to_ten_thousand() {
    let broker = Broker::start();
    let key = Key::create(&broker.root, "a", json!({}));
    let items = json!([
        {"plaintext": TEXT, "reference": "good"},
        {"plaintext": "!", "reference": "base64"},
        {"plaintext": TEXT, "key_version": 2, "reference": "version"},
        {"plaintext": TEXT, "nonce": TEXT, "reference": "nonce"},
    ]);
    for (code, status) in [(0, 400), (207, 207)] {
        let reply = key.call("encrypt", json!({"batch_input": items, "partial_failure_response_code": code}));
        let results = reply.is(status)["data"].list("batch_results");
        key.assert_opens(&results[0].text("ciphertext"));
        assert_eq!((results.len(), results[0].get("error")), (4, None));
        for result in &results[1..] {
            assert!(result.text("error").contains(&result.text("reference")), "{result}");
        }
    }
    assert_eq!(broker.events("transit.encrypt")[0]["details"]["failed"], 3);
    key.call("encrypt", json!({"batch_input": items, "partial_failure_response_code": 204}))
        .assert_error(400, "207");

    let numbered = |count| {
        (0..count)
            .map(|n| json!({"plaintext": base64(format!("{n}")), "reference": format!("{n}")}))
            .collect::<Value>()
    };
    let sealed = key.call("encrypt", json!({"batch_input": numbered(10_000)})).data()["batch_results"].take();
    assert!(key.call("decrypt", json!({"batch_input": sealed})).data()["batch_results"] == numbered(10_000));
    let too_many = key.call("encrypt", json!({"batch_input": numbered(10_001)}));
    assert!([400, 413].contains(&too_many.status) && too_many.body.contains("10000"), "{}", too_many.body);
}

#[test]
fn sixteen_mebibytes_encrypt_and_decrypt_and_one_byte_more_does_not() {
    let mut broker = Broker::start();
    // In a debug build, the `aes-gcm` backend takes seconds at this size.
    broker.kill();
    broker.resume_with(|command| {
        command.env("KEYWARD_AES", "openssl");
    });
    // Build and search the bodies as text, since parsing this much JSON is slow in a debug build.
    let send = |operation: &str, field: &str, value: &str| {
        broker.root.send("POST", &format!("/v1/transit/{operation}/a"), format!(r#"{{"{field}":"{value}"}}"#))
    };
    let largest = base64(vec![7; 16 << 20]);
    let sealed = send("encrypt", "plaintext", &largest).body;
    let ciphertext = sealed.split_once(r#""ciphertext":""#).unwrap().1.split_once('"').unwrap().0;
    let opened = send("decrypt", "ciphertext", ciphertext).body;
    assert!(opened.split_once(r#""plaintext":""#).unwrap().1.split_once('"').unwrap().0 == largest);
    send("encrypt", "plaintext", &base64(vec![7; (16 << 20) + 1])).assert_error(413, "16 MiB");
}
