//! The unlock key, and a secret under it.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::crypto::aead::{self, Encrypted};
use crate::crypto::mac::{Frame, derive};
use crate::crypto::secret::{KeyBytes, Plaintext, SecretKey, secret_key};
use crate::support::encoding::Base64;
use crate::support::error::{Result, refuse};
use crate::support::json::Versioned;

pub(super) const FORMAT: u32 = 1;
const ALGORITHM: &str = "AES-256-GCM";

secret_key! {
    /// The key that every unlock slot of a table wraps.
    UnlockKey
}

secret_key! {
    /// Encrypts the secrets under an unlock key.
    ProtectingKey
}

impl UnlockKey {
    /// Identifies the key without revealing it.
    pub(super) fn check_value(&self) -> Base64 {
        Base64(derive::<KeyBytes>(self, "keyward unlock key check 1").expose()[..16].to_vec())
    }

    fn protecting_key(&self) -> ProtectingKey {
        derive(self, "keyward protecting key 1")
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ciphertext {
    pub nonce: Base64,
    pub ciphertext: Base64,
    pub tag: Base64,
}

impl Ciphertext {
    pub fn of(plaintext: &[u8], key: &impl SecretKey, binding: &Frame) -> Result<Self> {
        let Encrypted { nonce, ciphertext, tag } = aead::encrypt(key, binding.bytes(), plaintext)?;
        Ok(Self { nonce: Base64(nonce.into()), ciphertext: Base64(ciphertext), tag: Base64(tag.into()) })
    }

    pub fn decrypt(&self, key: &impl SecretKey, binding: &Frame) -> Option<Plaintext> {
        aead::decrypt(key, binding.bytes(), &Encrypted::from_parts(&self.nonce, &self.ciphertext, &self.tag)?)
    }
}

/// A secret under an unlock key, bound to a purpose.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protected {
    format: u32,
    algorithm: String,
    key_check: Base64,
    #[serde(flatten)]
    secret: Ciphertext,
}

impl Protected {
    pub fn seal(key: &UnlockKey, purpose: &str, secret: &[u8]) -> Result<Self> {
        Ok(Self {
            format: FORMAT,
            algorithm: ALGORITHM.into(),
            key_check: key.check_value(),
            secret: Ciphertext::of(secret, &key.protecting_key(), &binding(purpose))?,
        })
    }

    /// Returns `None` if the JSON is damaged. `what` names it in the error for a newer format.
    pub fn parse(json: &str, what: &str) -> Result<Option<Self>> {
        parse_versioned(json, what)
    }

    /// Like [`Self::parse`], for JSON that is already parsed.
    pub(super) fn from_json(json: &Value, what: &str) -> Result<Option<Self>> {
        refuse_newer_json(json, what)?;
        Ok(Self::deserialize(json).ok().filter(|protected| protected.format == FORMAT))
    }

    pub fn open(&self, key: &UnlockKey, purpose: &str) -> Result<Plaintext> {
        refuse_newer(self.format.into(), "the encrypted secret")?;
        let known = self.format == FORMAT && self.algorithm == ALGORITHM;
        match self.secret.decrypt(&key.protecting_key(), &binding(purpose)) {
            Some(secret) if known => Ok(secret),
            None if self.key_check != key.check_value() => refuse!(
                UnlockDamaged,
                "the encrypted secret does not belong with this table of unlock slots, as when one is from before a rekey; put back a pair that was saved together"
            ),
            _ => refuse!(UnlockDamaged, "the encrypted secret is damaged; put a good copy back"),
        }
    }
}

fn binding(purpose: &str) -> Frame {
    Frame::new("keyward protected secret 1").field(purpose)
}

/// Fails if a newer release wrote the JSON. Returns `None` if it is damaged, which includes a `format` that
/// no release has written.
pub(super) fn parse_versioned<T: DeserializeOwned>(json: &str, what: &str) -> Result<Option<T>> {
    let Ok(Versioned { format }) = serde_json::from_str(json) else { return Ok(None) };
    refuse_newer(format.into(), what)?;
    if format != FORMAT {
        return Ok(None);
    }
    Ok(serde_json::from_str(json).ok())
}

pub(super) fn refuse_newer_json(json: &Value, what: &str) -> Result<()> {
    refuse_newer(json["format"].as_u64().unwrap_or(0), what)
}

fn refuse_newer(format: u64, what: &str) -> Result<()> {
    if format > FORMAT.into() {
        refuse!(UnlockNewerFormat, "{what} was written by a newer release of keyward; use that release");
    }
    Ok(())
}
