//! Authentication by an external issuer's JWT.

use std::time::Instant;

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;

use super::issuer::{Issuer, IssuerKey, encode, jwt};
use super::*;

pub(super) const SUBJECT: &str = "system:serviceaccount:shop:web";

pub(super) fn table(issuer: &str, more: &str) -> String {
    format!("[[auth.jwt]]\nissuer = {issuer:?}\naudience = \"keyward\"\n{more}\n")
}

/// Valid claims with `changes` applied. A null value removes a claim.
pub(super) fn claims(issuer: &str, changes: Value) -> Value {
    let mut claims =
        json!({"iss": issuer, "aud": ["other", "keyward"], "sub": SUBJECT, "exp": in_seconds(600)});
    let fields = claims.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    claims
}

/// Creates a user and binds the subject to it. Returns the binding's id.
pub(super) fn bind(broker: &Broker, name: &str, issuer: &str, subject: &str) -> String {
    broker.root.post("/v1/principals", json!({"name": name, "roles": ["user"]})).is(201);
    broker.cli(&["principal", "bind", name, subject, "--issuer", issuer]).json().text("id")
}

pub(super) fn who_is(broker: &Broker, token: &str) -> Reply {
    broker.bearing(token).get(WHO_AM_I)
}

#[test]
fn pyjwt_tokens_authenticate_over_rest_and_grpc_until_the_binding_is_revoked() {
    let issuer = Issuer::start(Vec::new(), None);
    let good = claims(&issuer.url, json!({}));
    let made: Value =
        serde_json::from_str(&python("network_jwt.py").feed(good.to_string()).succeeds()).unwrap();
    issuer.state.lock().keys = [vec![json!({"kty": "new"}), json!(7)], made.list("keys")].concat();
    let broker = with_grpc("", &table(&issuer.url, ""));
    let binding = bind(&broker, "shop", &issuer.url, SUBJECT);
    let tokens: Vec<String> = serde_json::from_value(made["tokens"].clone()).unwrap();
    for token in &tokens {
        assert_eq!(who_is(&broker, token).is(200)["name"], "shop");
    }
    assert_eq!((tokens.len(), issuer.fetches()), (24, 1));
    assert_eq!(grpc(&broker, json!({"token": tokens[0]}))["status"], "OK");

    let shop = broker.bearing(&tokens[0]);
    for body in [json!({}), json!({"expires_in": "90d"})] {
        assert_eq!(expiry_of(&shop.post("/v1/principals/shop/tokens", body).is(201)), good["exp"]);
    }
    broker.cli(&["principal", "revoke-token", "shop", &binding]).succeeds();
    shop.get(WHO_AM_I).refused(401, UNAUTHENTICATED);
}

#[test]
fn a_flawed_jwt_is_refused_and_logged_with_its_reason() {
    let key = IssuerKey::new("a");
    let issuer =
        Issuer::start(vec![key.public(), json!({"kty": "oct", "kid": "h", "k": encode([1; 32])})], None);
    let url = &issuer.url;
    let keys = format!("jwks_url = \"{}/keys\"", issuer.url);
    let broker = Broker::with_config(&(table(url, "") + &table("second", &keys)));
    bind(&broker, "shop", url, SUBJECT);
    let good = claims(url, json!({}));
    let with = |changes| key.sign(&claims(url, changes));
    let hs256 = |kid: &str, secret: &[u8]| {
        let secret = PKey::hmac(secret).unwrap();
        let mut signer = Signer::new(MessageDigest::sha256(), &secret).unwrap();
        jwt(json!({"alg": "HS256", "kid": kid}), &good, |input| signer.sign_oneshot_to_vec(input).unwrap())
    };
    who_is(&broker, &key.sign(&good)).is(200);
    for (token, words) in [
        (with(json!({"iss": "third"})), "not a trusted issuer"),
        (with(json!({"iss": null})), "lacks iss"),
        (with(json!({"iss": "second"})), "principal bind"),
        (with(json!({"sub": "another"})), "principal bind"),
        (with(json!({"sub": null})), "lacks"),
        (with(json!({"aud": "other"})), "audience"),
        (with(json!({"aud": null})), "audience"),
        (with(json!({"exp": in_seconds(-1)})), "expired"),
        (with(json!({"exp": null})), "lacks exp"),
        (with(json!({"nbf": in_seconds(300)})), "not valid yet"),
        (IssuerKey::new("a").sign(&good), "signature"),
        (IssuerKey::new("b").sign(&good), "names no current key"),
        (with(json!({"sub": [SUBJECT]})), "neither a string nor a number"),
        (with(json!({"exp": "tomorrow"})), "exp is not a number"),
        (jwt(json!({"alg": "none"}), &good, |_| vec![0; 64]), "public-key signature"),
        (jwt(json!({"alg": "PS384", "kid": "a"}), &good, |_| vec![0; 64]), "not that of its key"),
        (jwt(json!({"alg": "EdDSA", "crit": ["b64"]}), &good, |input| key.signature(input)), "crit"),
        (key.sign(&good).rsplit_once('.').unwrap().0.into(), "three parts"),
        (key.sign(&good).replace('.', ".."), "JWE"),
        (hs256("a", key.public().text("x").as_bytes()), "public-key signature"),
        (hs256("h", &[1; 32]), "public-key signature"),
    ] {
        let logged_before = broker.log().len();
        let message = who_is(&broker, &token).refused(401, UNAUTHENTICATED);
        assert!(message.contains(words), "{words}: {message}");
        let logged = broker.log().split_off(logged_before);
        assert!(logged.contains(words), "{words}: {logged}");
        assert!(token.split('.').all(|part| part.is_empty() || !logged.contains(part)), "{logged}");
    }
    assert!(broker.log().contains(r#"subject="another""#) && broker.log().contains(r#"iss="third""#));
    let short_lived = with(json!({"exp": in_seconds(4)}));
    who_is(&broker, &short_lived).is(200);
    wait_until("a remembered JWT to expire", || who_is(&broker, &short_lived).status == 401);
    broker.cli(&["principal", "bind", "shop", SUBJECT, "--issuer", "third"]).fails("[[auth.jwt]]");
}

#[test]
fn keys_come_from_a_file_or_over_https_with_a_private_ca_and_a_token() {
    let site = Site::new();
    let key = IssuerKey::new("a");
    let pair = Authority::root(&site, "ca").issue(&site, "issuer", SERVER_NAMES);
    let issuer = Issuer::start(vec![key.public()], Some(pair));
    site.write("keys.json", json!({"keys": [key.public()]}).to_string());
    site.write("token", "service-account-token\n");
    let tables = [
        table(&issuer.url, "ca_file = \"ca.pem\"\ntoken_file = \"token\""),
        table("on-file", "jwks_file = \"keys.json\"\nclaim = \"email\""),
        table("untrusted", &format!("jwks_url = \"{}/keys\"", issuer.url)),
    ];
    site.configure(&tables.concat());
    let broker = site.init(&[]).serve();
    bind(&broker, "shop", &issuer.url, SUBJECT);
    bind(&broker, "alice", "on-file", "alice@example.com");
    let who = |issuer: &str, changes| who_is(&broker, &key.sign(&claims(issuer, changes)));

    assert_eq!(who(&issuer.url, json!({})).is(200)["name"], "shop");
    assert!(issuer.state.lock().requests.iter().all(|head| head.contains("Bearer service-account-token")));
    let mailed =
        |is_verified| who("on-file", json!({"email": "alice@example.com", "email_verified": is_verified}));
    assert_eq!(mailed(true).is(200)["name"], "alice");
    mailed(false).refused(401, UNAUTHENTICATED);
    who("untrusted", json!({})).refused(503, "AUTH::ISSUER_UNAVAILABLE");

    broker.site.configure(&table("http://issuer.invalid", ""));
    broker.site.offline(&["serve"]).fails("https");
}

#[test]
fn issuer_key_rotation_is_followed_and_refetching_is_rate_limited() {
    let old = IssuerKey::new("old");
    let new = IssuerKey::new("new");
    let issuer = Issuer::start(vec![old.public()], None);
    let broker = Broker::with_config(&table(&issuer.url, ""));
    let good = claims(&issuer.url, json!({}));
    bind(&broker, "shop", &issuer.url, SUBJECT);
    let start = Instant::now();
    who_is(&broker, &old.sign(&good)).is(200);
    for kid in 0..30 {
        who_is(&broker, &IssuerKey::new(&kid.to_string()).sign(&good)).refused(401, UNAUTHENTICATED);
    }
    assert!(issuer.fetches() as u64 <= 1 + start.elapsed().as_secs() / 5);

    issuer.state.lock().keys = vec![new.public()];
    wait_until("the new key", || who_is(&broker, &new.sign(&good)).status == 200);
    who_is(&broker, &old.sign(&good)).refused(401, UNAUTHENTICATED);
}

#[test]
fn an_issuer_that_is_down_gives_503_until_its_keys_are_known() {
    let key = IssuerKey::new("a");
    let issuer = Issuer::start(vec![key.public()], None);
    issuer.state.lock().is_down = true;
    let broker = Broker::with_config(&table(&issuer.url, ""));
    bind(&broker, "shop", &issuer.url, SUBJECT);
    let call =
        |key: &IssuerKey| who_is(&broker, &key.sign(&claims(&issuer.url, json!({"jti": fastrand::u64(..)}))));
    call(&key).refused(503, "AUTH::ISSUER_UNAVAILABLE");

    issuer.state.lock().is_down = false;
    wait_until("the issuer's return", || call(&key).status == 200);

    issuer.state.lock().is_down = true;
    let failures = || broker.log().matches("cannot be fetched").count();
    let unknown = IssuerKey::new("b");
    let before = failures();
    wait_until("another fetch", || call(&unknown).status == 401 && failures() > before);
    call(&key).is(200);
}
