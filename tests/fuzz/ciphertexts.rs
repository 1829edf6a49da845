//! User envelopes and transit ciphertexts.

use openssl::pkey::{Id, PKey};

use super::released_json;
use crate::api::rest::vault::Versioned;
use crate::crypto::exchange::ExchangeKey;
use crate::engines::user::Envelope;

const MESSAGE: &[u8] = b"meet at noon";

/// A key pair that is the same in every run, so that a saved corpus still decrypts.
fn key_pair(byte: u8) -> (ExchangeKey, Vec<u8>) {
    let secret = [byte; 32];
    let public = PKey::private_key_from_raw_bytes(&secret, Id::X25519).unwrap().public_key_to_der().unwrap();
    (ExchangeKey::X25519(secret.into()), public)
}

pub fn envelope(input: &[u8]) -> Option<()> {
    let envelope = Envelope::parse(input).ok()?;
    envelope.has_well_formed_entry("bob").then_some(())?;
    let (_, alice_public) = key_pair(1);
    let (bob, _) = key_pair(2);
    let plaintext = envelope.open(&envelope.unwrap("bob", &bob, &alice_public)?)?;
    assert!(*plaintext == MESSAGE && envelope.sender == "alice", "a changed envelope decrypts");
    assert!(matches!(envelope.metadata.as_deref(), None | Some("" | "memo")), "changed metadata passes");
    Some(())
}

pub fn envelope_seeds() -> Vec<Vec<u8>> {
    let (alice, alice_public) = key_pair(1);
    let (_, bob_public) = key_pair(2);
    let recipients = [("alice", &alice_public[..]), ("bob", &bob_public[..])];
    let seal = |metadata| Envelope::seal(("alice", &alice), &recipients, MESSAGE, metadata).unwrap();
    vec![seal(None), seal(Some("memo"))]
}

/// The `vault:v1:...` text of a ciphertext or an HMAC.
pub fn transit(input: &[u8]) -> Option<()> {
    let normalised = |text: serde_json::Value| {
        let parsed: Versioned = serde_json::from_value(text).unwrap();
        serde_json::to_value(parsed).unwrap()
    };
    let text = normalised(str::from_utf8(input).ok()?.into());
    assert_eq!(normalised(text.clone()), text, "a ciphertext changes when it is read back");
    // Malformed text is written back as empty.
    (text != "").then_some(())
}

pub fn transit_seeds() -> Vec<Vec<u8>> {
    let seed = |file, field: &str| released_json(file)["data"][field].as_str().unwrap().into();
    vec![seed("plain.json", "ciphertext"), seed("derived.json", "ciphertext"), seed("hmac.json", "hmac")]
}
