//! HMAC-SHA-256, HKDF, and an unambiguous encoding of the fields that a MAC covers.

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::secret::{KeyBytes, SecretKey};

/// HKDF-SHA-256 with no salt and `purpose` as its info.
pub fn derive<K: From<KeyBytes>>(parent: &impl SecretKey, purpose: &str) -> K {
    hkdf(parent.expose(), None, purpose.as_bytes())
}

pub fn hkdf<K: From<KeyBytes>>(secret: &[u8], salt: Option<&[u8]>, info: &[u8]) -> K {
    let hkdf = Hkdf::<Sha256>::new(salt, secret);
    KeyBytes::filled_by(|key| hkdf.expand(info, key).expect("32 bytes are within HKDF's limit")).into()
}

/// Concatenates fields so that different lists never give the same bytes: each field is preceded by its
/// 32-bit big-endian length.
pub struct Frame(Vec<u8>);

impl Frame {
    pub fn new(purpose: &str) -> Self {
        Self(Vec::with_capacity(256)).field(purpose)
    }

    pub fn field(mut self, bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        let length = u32::try_from(bytes.len()).expect("input limits keep a field far below 4 GiB");
        self.0.extend_from_slice(&length.to_be_bytes());
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn number(self, number: i64) -> Self {
        self.field(number.to_be_bytes())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Holds the HMAC state after the key has been absorbed, so that each use hashes only the message.
#[derive(Clone)]
pub struct MacKey(Hmac<Sha256>);

impl From<KeyBytes> for MacKey {
    fn from(key: KeyBytes) -> Self {
        Self(Hmac::new_from_slice(key.expose()).expect("HMAC takes a key of any length"))
    }
}

impl MacKey {
    pub fn sign(&self, message: &Frame) -> Vec<u8> {
        self.0.clone().chain_update(message.bytes()).finalize().into_bytes().to_vec()
    }

    pub fn verifies(&self, message: &Frame, tag: &[u8]) -> bool {
        self.0.clone().chain_update(message.bytes()).verify_slice(tag).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::secret::DataKey;

    #[test]
    fn moving_a_field_boundary_or_changing_the_purpose_changes_the_mac() {
        let parent = DataKey::random();
        let key: MacKey = derive(&parent, "one");
        let tag = key.sign(&Frame::new("p").field("ab").field("c"));
        assert!(key.verifies(&Frame::new("p").field("ab").field("c"), &tag));
        assert!(!key.verifies(&Frame::new("p").field("a").field("bc"), &tag));
        assert!(!key.verifies(&Frame::new("p").field("ab").field("c"), &tag[..16]));
        assert!(!derive::<MacKey>(&parent, "two").verifies(&Frame::new("p").field("ab").field("c"), &tag));
    }
}
