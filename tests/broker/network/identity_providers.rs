//! The keys, discovery documents and claims of real identity providers.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;

use super::issuer::{Issuer, IssuerKey, jwt};
use super::jwts::{SUBJECT, bind, claims, table, who_is};
use super::*;

const DISCOVERY: &str = "/.well-known/openid-configuration";

#[test]
fn discovery_follows_redirects_only_within_its_origin() {
    let site = Site::new();
    let key = IssuerKey::new("a");
    let issuing = Authority::root(&site, "root").subordinate(&site, "issuing");
    let start = || Issuer::start(vec![key.public()], Some(issuing.issue(&site, "issuer", SERVER_NAMES)));
    let [moved, leaving, looping, elsewhere] = std::array::from_fn(|_| start());
    let redirect = |issuer: &Issuer, from: &str, to: &str| {
        issuer.state.lock().redirects.insert(from.into(), to.into());
    };
    redirect(&moved, DISCOVERY, &format!("{}/realm/old", moved.url));
    redirect(&moved, "/realm/old", "new/.well-known/openid-configuration");
    redirect(&moved, "/keys", "/realm/keys");
    redirect(&leaving, "/keys", &format!("{}/keys", elsewhere.url));
    redirect(&looping, DISCOVERY, DISCOVERY);
    site.write("token", "service-account-token");
    let slashed = format!("{}/", moved.url);
    let issuers = [&moved.url, &leaving.url, &looping.url, &slashed];
    site.configure(&issuers.map(|url| table(url, "ca_file = 'issuing.pem'\ntoken_file = 'token'")).concat());
    let broker = site.init(&[]).serve();
    bind(&broker, "shop", &moved.url, SUBJECT);
    let who = |issuer: &str| who_is(&broker, &key.sign(&claims(issuer, json!({}))));

    who(&moved.url).is(200);
    assert!(moved.state.lock().requests.iter().all(|head| head.contains("service-account-token")));
    for (issuer, words) in [
        (&leaving.url, format!("redirects to another origin, {}/keys", elsewhere.url)),
        (&looping.url, "redirects more than 5 times".into()),
        (&slashed, format!("another issuer, {};", moved.url)),
    ] {
        who(issuer).refused(503, "AUTH::ISSUER_UNAVAILABLE");
        assert!(broker.log().contains(&words), "{words}: {}", broker.log());
    }
    assert!(elsewhere.state.lock().requests.is_empty());
}

#[test]
fn unusual_keys_verify_and_unusable_ones_are_logged() {
    let [nameless, encrypting, twice_named] = ["a", "for-encryption", "c"].map(IssuerKey::new);
    let changed = |key: &IssuerKey, name: &str, value: Value| {
        let mut jwk = key.public();
        jwk[name] = value;
        jwk
    };
    let keys = vec![
        changed(&nameless, "kid", Value::Null),
        changed(&encrypting, "use", json!("enc")),
        changed(&twice_named, "alg", json!("Ed25519")),
        json!({"kty": "AKP", "kid": "new\nline"}),
    ];
    let issuer = Issuer::start(keys, None);
    let broker = Broker::with_config(&table(&issuer.url, ""));
    bind(&broker, "shop", &issuer.url, SUBJECT);
    let good = claims(&issuer.url, json!({}));

    who_is(&broker, &nameless.sign(&good)).is(200);
    who_is(&broker, &twice_named.sign(&good)).is(200);
    let input =
        [json!({"alg": "Ed25519"}), good.clone()].map(|part| URL_SAFE.encode(part.to_string())).join(".");
    let padded = format!("{input}.{}", URL_SAFE.encode(twice_named.signature(input.as_bytes())));
    who_is(&broker, &padded).is(200);

    let log = broker.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains("cannot be used")).collect();
    assert!(lines.len() == 2 && lines[0].contains("for-encryption") && lines[1].contains("line"), "{log}");
    let message = who_is(&broker, &encrypting.sign(&good)).refused(401, UNAUTHENTICATED);
    assert!(message.contains("its key cannot be used, because its use"), "{message}");
}

#[test]
fn claims_may_be_numbers_and_email_verified_may_be_required() {
    let site = Site::new();
    let key = IssuerKey::new("a");
    site.write("keys.json", json!({"keys": [key.public()]}).to_string());
    let on_file = |issuer, more| table(issuer, &format!("jwks_file = 'keys.json'\n{more}"));
    let tables = [
        on_file("numeric", "claim = 'project_id'").replace("keyward", "42"),
        on_file("lenient", "claim = 'email'"),
        on_file("strict", "claim = 'email'\nrequire_email_verified = true"),
    ];
    site.configure(&tables.concat());
    let broker = site.init(&[]).serve();
    let who = |issuer, changes| who_is(&broker, &key.sign(&claims(issuer, changes)));

    // A double cannot tell this number from the one before it.
    bind(&broker, "project", "numeric", "9007199254740993");
    who("numeric", json!({"aud": 42, "project_id": 9_007_199_254_740_993_u64})).is(200);
    who("numeric", json!({"aud": ["a", 42], "project_id": "9007199254740993"})).is(200);
    who("numeric", json!({"aud": 42, "project_id": 9_007_199_254_740_992_u64})).is(401);

    let email = "alice@example.com";
    for (issuer, if_absent) in [("lenient", 200), ("strict", 401)] {
        bind(&broker, issuer, issuer, email);
        for (verified, status) in [
            (json!(true), 200),
            (json!("true"), 200),
            (json!(false), 401),
            (json!("false"), 401),
            (Value::Null, if_absent),
        ] {
            who(issuer, json!({"email": email, "email_verified": verified})).is(status);
        }
    }
    let log = broker.log();
    assert!(log.contains("a JWT of lenient that has no email_verified") && !log.contains("a JWT of strict"));
    assert!(project_file("docs/examples/keyward.toml").contains("# require_email_verified = true"));
}

#[test]
fn refusals_cannot_forge_or_flood_the_log() {
    let broker = Broker::start();
    let claims = json!({"iss": format!("a\nforged{}", "x".repeat(5000))});
    let token = jwt(json!({"alg": "RS256"}), &claims, |_| vec![1]);
    let caller = broker.bearing(&token);
    let mut calls = 0;
    wait_until("a refusal to go unlogged", || {
        for _ in 0..50 {
            caller.get(WHO_AM_I).refused(401, UNAUTHENTICATED);
        }
        calls += 50;
        broker.log().matches("not a trusted issuer").count() < calls
    });
    assert!(broker.log().lines().all(|line| !line.starts_with("forged") && line.len() < 1000));
}
