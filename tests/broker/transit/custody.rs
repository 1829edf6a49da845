//! Where transit keys are cached, and that they never appear in rows or logs.

use memchr::memmem::find;
use openssl::symm::{Cipher, decrypt_aead};

use super::key_restore::{known_material, restore_known};
use super::*;

#[test]
fn every_call_reaches_the_token_only_if_cache_ttl_is_zero() {
    let site = Site::behind_proxy();
    site.inject(|faults| faults.log = true);
    let broker = site.init(&[]).serve();
    let key = Key::create(&broker.root, "a", json!({}));
    let ciphertext = key.encrypt();
    // Health probes add to the token's call count, but not to the cache misses.
    let counters = || {
        let calls = broker.site.read("proxy/calls.log").matches("C_DecryptInit").count();
        [broker.metric("keyward_key_cache_misses_total"), calls as u64]
    };
    let cost = || {
        let before = counters();
        for _ in 0..5 {
            key.encrypt();
            key.assert_opens(&ciphertext);
            key.call("hmac", json!({"input": TEXT})).is(200);
        }
        let after = counters();
        [after[0] - before[0], after[1] - before[1]]
    };
    assert_eq!(cost()[0], 0);
    key.manage("/config", json!({"cache_ttl": 0})).is(200);
    assert!(matches!(cost(), [15, calls] if calls >= 15));

    let cached = Key::named(&broker.root, "cached");
    let from_cache = cached.encrypt();
    broker.site.inject(|faults| faults.fail = Some(cryptoki_sys::CKR_DEVICE_REMOVED));
    key.decrypt(&ciphertext).assert_error(503, "TOKEN::UNAVAILABLE");
    cached.assert_opens(&from_cache);
}

#[test]
fn no_row_or_log_holds_a_key_or_a_plaintext_and_a_ciphertext_is_as_documented() {
    let broker = Broker::start();
    let key = restore_known(&broker, "a", json!({}));
    let material = known_material(&broker);
    let ciphertext = key.encrypt();
    key.assert_opens(&ciphertext);
    let joined = openssl::base64::decode_block(ciphertext.strip_prefix("vault:v1:").unwrap()).unwrap();
    let nonce = &joined[..12];
    let (text, tag) = joined[12..].split_at(joined.len() - 28);
    let plaintext = decrypt_aead(Cipher::aes_256_gcm(), &material[0], Some(nonce), &[], text, tag).unwrap();
    assert_eq!(base64(&plaintext), TEXT);

    broker.cli(&["backup", "every-row"]).succeeds();
    let seen = [
        broker.site.read("every-row"),
        broker.cli(&["audit", "export"]).succeeds(),
        broker.log(),
        key.read().body,
    ]
    .concat();
    assert!(seen.contains("transit-key"));
    let decoded = seen.split('"').filter_map(|text| openssl::base64::decode_block(text).ok());
    for bytes in decoded.chain([seen.clone().into_bytes()]) {
        for secret in [&material[0][..], &material[1], &plaintext] {
            let spellings = [secret.to_vec(), base64(secret).into(), hex::encode(secret).into()];
            assert!(spellings.iter().all(|spelling| find(&bytes, spelling).is_none()));
        }
    }
}

#[test]
fn key_settings_or_nonce_counts_changed_in_the_database_are_refused() {
    let mut broker = Broker::start();
    for name in ["a", "b"] {
        Key::named(&broker.root, name).encrypt();
    }
    broker.kill();
    broker.site.sql("UPDATE transit_keys SET deletion_allowed = true WHERE name = 'a'; UPDATE transit_versions SET nonces_reserved = 0");
    broker.resume();
    Key::named(&broker.root, "a").delete().assert_error(400, "STORE::INTEGRITY");
    Key::named(&broker.root, "b")
        .call("encrypt", json!({"plaintext": TEXT}))
        .assert_error(400, "STORE::INTEGRITY");
    let key = Key::named(&broker.root, "b");
    key.rotate();
    key.assert_opens(&key.encrypt());
    key.manage("/config", json!({"deletion_allowed": true})).is(200);
    key.delete().is(204);
    assert_eq!(broker.site.sql("SELECT count(*) FROM records WHERE kind = 'transit-key'"), "1");
}

#[test]
fn sealing_wipes_the_keys_from_the_heap_and_from_every_stack() {
    let broker = Broker::start();
    broker.add_passphrase("a long passphrase");
    let key = restore_known(&broker, "a", json!({}));
    // Each new connection goes to the next HTTP worker, which serves a cached key on its own stack.
    for _ in 0..2 * std::thread::available_parallelism().unwrap().get() {
        let key = Key::named(&broker.bearing(&broker.site.root_token), "a");
        key.call("hmac", json!({"input": TEXT})).is(200);
        key.assert_opens(&key.encrypt());
    }
    let material = known_material(&broker);
    let found = || {
        let memory = broker.memory();
        material.map(|secret| memory.holds(&secret))
    };
    assert_eq!(found(), [true; 2]);
    broker.seal();
    key.call("encrypt", json!({"plaintext": TEXT})).assert_error(503, "SYS::SEALED");
    wait_until("the workers to wipe their stacks", || found() == [false; 2]);
}
