//! A mock OIDC issuer on loopback.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use openssl::pkey::{PKey, Private};
use openssl::sign::Signer;
use openssl::ssl::{SslAcceptor, SslMethod};
use parking_lot::Mutex;

use super::*;

pub struct Issuer {
    pub url: String,
    pub state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub keys: Vec<Value>,
    pub is_down: bool,
    /// If set, discovery returns this instead of the issuer's own `/keys`.
    pub jwks_uri: Option<String>,
    /// Maps a path to the `Location` that it redirects to.
    pub redirects: HashMap<String, String>,
    /// The request line and headers of each request received.
    pub requests: Vec<String>,
}

impl Issuer {
    pub fn start(keys: Vec<Value>, tls: Option<Authority>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url =
            format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { keys, ..State::default() }));
        let acceptor = tls.map(|pair| {
            let mut builder = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server()).unwrap();
            builder.set_certificate(&pair.certificate).unwrap();
            builder.set_private_key(&pair.key).unwrap();
            builder.build()
        });
        let serving = Self { url: url.clone(), state: state.clone() };
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                match &acceptor {
                    Some(acceptor) => {
                        if let Ok(stream) = acceptor.accept(stream) {
                            serving.answer(stream);
                        }
                    }
                    None => serving.answer(stream),
                }
            }
        });
        Self { url, state }
    }

    pub fn fetches(&self) -> usize {
        self.state.lock().requests.iter().filter(|head| head.starts_with("GET /keys ")).count()
    }

    fn answer(&self, mut stream: impl Read + Write) {
        let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
        let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
        let mut state = self.state.lock();
        let path = head.split(' ').nth(1).unwrap_or_default();
        let location = state.redirects.get(path).map(|target| format!("Location: {target}\r\n"));
        let (status, body) = match path {
            _ if state.is_down => (503, json!({})),
            _ if location.is_some() => (302, json!({})),
            _ if path.ends_with("/.well-known/openid-configuration") => {
                let jwks_uri = state.jwks_uri.clone().unwrap_or(format!("{}/keys", self.url));
                (200, json!({"issuer": self.url, "jwks_uri": jwks_uri}))
            }
            _ if path.ends_with("/keys") => (200, json!({"keys": state.keys})),
            _ => (404, json!({})),
        };
        state.requests.push(head);
        let body = body.to_string();
        let reply = format!(
            "HTTP/1.1 {status} X\r\n{}Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
            location.unwrap_or_default(),
            body.len()
        );
        drop(stream.write_all(reply.as_bytes()));
    }
}

pub struct IssuerKey {
    kid: String,
    key: PKey<Private>,
}

impl IssuerKey {
    pub fn new(kid: &str) -> Self {
        Self { kid: kid.into(), key: PKey::generate_ed25519().unwrap() }
    }

    pub fn public(&self) -> Value {
        json!({"kty": "OKP", "crv": "Ed25519", "kid": self.kid, "x": encode(self.key.raw_public_key().unwrap())})
    }

    pub fn sign(&self, claims: &Value) -> String {
        jwt(json!({"alg": "EdDSA", "kid": self.kid}), claims, |input| self.signature(input))
    }

    pub fn signature(&self, input: &[u8]) -> Vec<u8> {
        Signer::new_without_digest(&self.key).unwrap().sign_oneshot_to_vec(input).unwrap()
    }
}

pub fn jwt(header: Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let input = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
    format!("{input}.{}", encode(sign(input.as_bytes())))
}

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}
