//! Signing key sets.

mod commands;
mod custody;
mod import;
mod interop;
mod rotation;
mod tokens;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey};
use openssl::ecdsa::EcdsaSig;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};

use crate::support::*;

const INVALID: &str = "REQUEST::INVALID";

/// A client for one key set.
struct Set {
    api: Api,
    path: String,
}

impl Set {
    fn named(broker: &Broker, name: &str) -> Self {
        Self { api: broker.root.clone(), path: format!("/v1/signing/{name}") }
    }

    #[track_caller]
    fn create(broker: &Broker, name: &str, settings: Value) -> Self {
        let set = Self::named(broker, name);
        set.post("", settings).is(201);
        set
    }

    fn post(&self, route: &str, body: Value) -> Reply {
        self.api.post(&format!("{}{route}", self.path), body)
    }

    #[track_caller]
    fn show(&self) -> Value {
        self.api.get(&self.path).is(200)
    }

    #[track_caller]
    fn kid_of(&self, state: &str) -> String {
        self.show().list("keys").iter().find(|key| key["state"] == state).expect(state).text("kid")
    }

    #[track_caller]
    fn key(&self, kid: &str) -> Value {
        self.show().list("keys").into_iter().find(|key| key["kid"] == kid).expect(kid)
    }

    #[track_caller]
    fn sign(&self) -> String {
        self.post("/sign", json!({"claims": {"sub": "alice"}})).is(200).text("token")
    }

    /// Verifies a JWT, and returns `valid` or the reason for rejecting it.
    #[track_caller]
    fn verdict(&self, token: &str) -> String {
        self.verdict_on(json!({"token": token}))
    }

    #[track_caller]
    fn verdict_on(&self, request: Value) -> String {
        let verdict = self.post("/verify", request).is(200);
        assert_eq!(verdict["valid"], verdict["claims"].is_object(), "{verdict}");
        if verdict["valid"] == true { "valid".into() } else { verdict.text("reason") }
    }

    fn jwks_url(&self) -> String {
        format!("{}{}/jwks.json", self.api.url, self.path)
    }

    #[track_caller]
    fn jwks(&self) -> Value {
        Api::new(&self.jwks_url(), None).get("").is(200)
    }

    #[track_caller]
    fn published(&self) -> Vec<String> {
        self.jwks().list("keys").iter().map(|key| key.text("kid")).collect()
    }
}

/// A key made outside the broker, so that a test can sign what the broker never would.
struct OutsideKey {
    key: EcKey<Private>,
    curve: &'static str,
    x: BigNum,
    y: BigNum,
}

impl OutsideKey {
    fn new() -> Self {
        Self::on("P-256")
    }

    fn on(curve: &'static str) -> Self {
        let nid = match curve {
            "P-256" => Nid::X9_62_PRIME256V1,
            "P-384" => Nid::SECP384R1,
            _ => Nid::SECP521R1,
        };
        let key = EcKey::generate(&EcGroup::from_curve_name(nid).unwrap()).unwrap();
        let mut x = BigNum::new().unwrap();
        let mut y = BigNum::new().unwrap();
        let mut scratch = BigNumContext::new().unwrap();
        key.public_key().affine_coordinates(key.group(), &mut x, &mut y, &mut scratch).unwrap();
        Self { key, curve, x, y }
    }

    fn pem(&self) -> String {
        let pem = PKey::from_ec_key(self.key.clone()).unwrap().private_key_to_pem_pkcs8();
        String::from_utf8(pem.unwrap()).unwrap()
    }

    /// An import record. Its coordinates omit leading zeros, as some JWK libraries do.
    fn record(&self, kid: &str, status: &str) -> Value {
        let jwk = json!({"kty": "EC", "crv": self.curve, "x": encode(self.x.to_vec()), "y": encode(self.y.to_vec())});
        json!({"kid": kid, "publicJWK": jwk, "privatePEM": self.pem(), "createdAt": 1_700_000_000_123_u64, "status": status})
    }

    /// Always signs with ES256, whatever the header says.
    fn sign(&self, header: &Value, claims: &Value) -> String {
        let signed = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        let signature = EcdsaSig::sign(&openssl::sha::sha256(signed.as_bytes()), &self.key).unwrap();
        let halves = [signature.r(), signature.s()].map(|half| half.to_vec_padded(32).unwrap());
        format!("{signed}.{}", encode(halves.concat()))
    }

    fn token(&self, kid: &str) -> String {
        self.sign(&json!({"alg": "ES256", "kid": kid}), &json!({"sub": "alice"}))
    }
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn decode(text: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(text).unwrap()
}

fn part(token: &str, index: usize) -> Vec<u8> {
    decode(token.split('.').nth(index).unwrap())
}

fn kid_in(token: &str) -> String {
    serde_json::from_slice::<Value>(&part(token, 0)).unwrap().text("kid")
}

fn claims_in(token: &str) -> Value {
    serde_json::from_slice(&part(token, 1)).unwrap()
}

fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// Runs a script that reads one JSON list and prints another.
#[track_caller]
fn run_script(mut script: std::process::Command, cases: &[Value]) -> Vec<Value> {
    serde_json::from_str(&script.feed(json!(cases).to_string()).succeeds()).unwrap()
}

fn private_keys_stored(broker: &Broker) -> usize {
    broker.site.sql("SELECT count(*) FROM records WHERE kind = 'signing-key'").parse().unwrap()
}
