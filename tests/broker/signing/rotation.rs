//! A set's life: creating, publishing, rotating, revoking and deleting.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

const TOO_NEW: &str = "SIGNING::NEXT_KEY_TOO_NEW";

#[test]
fn a_set_is_created_once_and_deleted_with_its_keys() {
    let broker = Broker::start();
    let set = Set::named(&broker, "api");
    for settings in [
        json!({"alg": "HS256"}),
        json!({"alg": "none"}),
        json!({"alg": "RS256", "rsa_bits": 1024}),
        json!({"alg": "ES256", "rsa_bits": 2048}),
        json!({"alg": "ES256", "max_token_ttl": 0}),
    ] {
        set.post("", settings).refused(400, INVALID);
    }
    Set::named(&broker, "a%00b").post("", json!({"alg": "ES256"})).refused(400, INVALID);
    let kid = set.post("", json!({"alg": "ES256"})).is(201).text("kid");
    set.post("", json!({"alg": "EdDSA"})).refused(409, "SIGNING::EXISTS");
    let token = set.sign();
    assert_eq!((kid_in(&token), private_keys_stored(&broker)), (kid, 2));

    set.api.delete(&set.path).is(204);
    assert_eq!(private_keys_stored(&broker), 0);
    set.post("/sign", json!({"claims": {}})).refused(404, "SIGNING::NOT_FOUND");
    broker.anonymous().get("/v1/signing/api/jwks.json").refused(404, "SIGNING::NOT_FOUND");
    assert_eq!(Set::create(&broker, "api", json!({"alg": "ES256"})).verdict(&token), "unknown_key");
}

#[test]
fn the_jwks_may_be_cached_so_a_second_rotation_needs_force() {
    let broker = Broker::start();
    let set = Set::create(&broker, "default", json!({"alg": "ES256"}));
    let fetch =
        |held: &str| broker.anonymous().with_header("if-none-match", held).get("/.well-known/jwks.json");
    let first = fetch("\"other\"");
    assert_eq!(first.is(200), set.jwks());
    let etag = first.header("etag").unwrap();
    for held in [etag.into(), format!("\"other\", W/{etag}"), "*".into()] {
        let reply = fetch(&held);
        assert_eq!((reply.is(304), reply.header("etag")), (Value::Null, Some(etag)));
        assert_eq!(reply.header("cache-control"), Some("public, max-age=300"));
    }

    let next = set.kid_of("next");
    assert_eq!(set.api.send("POST", "/v1/signing/default/rotate", "").is(200)["kid"], next);
    assert_eq!(fetch(etag).is(200)["keys"][0]["kid"], next);
    let published = set.published();
    let next = set.kid_of("next");
    assert!(set.post("/rotate", json!({})).refused(409, TOO_NEW).contains("force"));
    assert_eq!(set.published(), published);
    assert_eq!(set.post("/rotate", json!({"force": true})).is(200)["kid"], next);
    assert_eq!((kid_in(&set.sign()), set.published().len()), (next, 4));
}

#[test]
fn a_schedule_rotates_only_to_keys_that_have_been_published_for_the_cache_time() {
    let broker = Broker::with_config("[signing]\njwks_max_age = 1");
    let set = Set::create(&broker, "api", json!({"alg": "EdDSA", "rotate_every": 1}));
    let first = set.sign();
    wait_until("two rotations", || set.published().len() >= 4);
    assert_eq!(set.api.patch(&set.path, json!({"rotate_every": 0})).is(200)["rotate_every"], Value::Null);
    assert_eq!(set.verdict(&first), "valid");
    assert_ne!(kid_in(&set.sign()), kid_in(&first));

    let events = broker.events("signing.rotate");
    let second = &events[events.len() - 2];
    assert_eq!((&second["actor_type"], &second["details"]["reason"]), (&json!("system"), &json!("schedule")));
    let published = time(&set.key(&second["details"].text("kid")), "created_at");
    assert!(time(second, "time") - published > 1000);
}

fn time(object: &Value, field: &str) -> i64 {
    object.text(field).parse::<jiff::Timestamp>().unwrap().as_millisecond()
}

#[test]
fn a_retired_key_is_published_until_its_last_jwt_expires_even_if_the_ttl_is_lowered() {
    let broker = Broker::start();
    let lowered = Set::create(&broker, "lowered", json!({"alg": "EdDSA", "max_token_ttl": "1h"}));
    let lasting = lowered.sign();
    lowered.api.patch(&lowered.path, json!({"max_token_ttl": 1})).is(200);
    lowered.post("/rotate", json!({})).is(200);

    let brief = Set::create(&broker, "brief", json!({"alg": "EdDSA", "max_token_ttl": 1}));
    let token = brief.sign();
    brief.post("/rotate", json!({})).is(200);
    wait_until("the key to leave", || !brief.published().contains(&kid_in(&token)));
    assert!(claims_in(&token)["exp"].as_i64().unwrap() <= now());
    assert_eq!(brief.verdict(&token), "unknown_key");
    let expiry = wait_for("its destruction", || broker.events("signing.expire").pop());
    assert_eq!((expiry["details"].text("kid"), private_keys_stored(&broker)), (kid_in(&token), 5));

    assert_eq!(lowered.verdict(&lasting), "valid");
    let until = time(&lowered.key(&kid_in(&lasting)), "published_until");
    assert!(until > claims_in(&lasting)["exp"].as_i64().unwrap() * 1000);
}

#[test]
fn a_key_in_any_state_is_revoked_at_once_without_interrupting_signing() {
    let broker = Broker::start();
    for (name, cache_ttl) in [("cached", 300), ("uncached", 0)] {
        let set = Set::create(&broker, name, json!({"alg": "ES256", "cache_ttl": cache_ttl}));
        let revoked = parking_lot::Mutex::new(Vec::new());
        let signed = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            let revoking = scope.spawn(|| {
                for state in ["active", "next", "retired", "active", "active"] {
                    let before = signed.load(Ordering::Relaxed);
                    wait_until("more signatures", || signed.load(Ordering::Relaxed) > before);
                    let token = set.sign();
                    if state == "retired" {
                        set.post("/rotate", json!({"force": true})).is(200);
                    }
                    assert_eq!(set.verdict(&token), "valid");
                    let kid = set.kid_of(state);
                    let signer = set.post("/revoke", json!({"kid": kid, "reason": "leaked"})).is(200);
                    revoked.lock().push(kid.clone());
                    assert_eq!(signer.text("kid"), kid_in(&set.sign()));
                    assert_eq!(set.published(), [signer.text("kid"), set.kid_of("next")]);
                    assert_eq!(set.verdict(&token), if state == "next" { "valid" } else { "revoked_key" });
                    assert_eq!(set.key(&kid)["reason"], "leaked");
                }
            });
            let load = || {
                while !revoking.is_finished() {
                    let gone = revoked.lock().clone();
                    assert!(!gone.contains(&kid_in(&set.sign())));
                    signed.fetch_add(1, Ordering::Relaxed);
                }
            };
            std::thread::scope(|scope| [(); 3].map(|()| drop(scope.spawn(load))));
        });
        set.post("/revoke", json!({"kid": revoked.lock()[0]})).is(200);
        set.post("/revoke", json!({"kid": "no\0such"})).refused(404, "SIGNING::KEY_NOT_FOUND");
        set.post("/rotate", json!({})).refused(409, TOO_NEW);
    }
    assert_eq!(private_keys_stored(&broker), 4);
}
