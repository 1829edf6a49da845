//! libsodium's sealed box (X25519, XSalsa20-Poly1305), in both directions.

use blake2::{Blake2b256, Digest};
use crypto_box::aead::OsRng;
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use super::secret::{Plaintext, SecretKey, secret_key};
use crate::support::error::{Error, Result, refuse};

/// The bytes that sealing adds: the ephemeral public key and the tag.
pub const OVERHEAD: usize = 48;

/// An X25519 public key that is known not to be of low order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BoxPublicKey([u8; 32]);

impl BoxPublicKey {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let Ok(bytes) = <[u8; 32]>::try_from(bytes) else {
            refuse!(
                BadPublicKey,
                "the public key has {} bytes; send the raw 32 bytes of an X25519 key",
                bytes.len()
            );
        };
        // Every clamped scalar is a multiple of the cofactor, so with any scalar a low-order point gives
        // zero.
        if !StaticSecret::from([1; 32]).diffie_hellman(&bytes.into()).was_contributory() {
            refuse!(
                BadPublicKey,
                "the public key is of low order, so anyone could open what is sealed to it; make a new X25519 key pair"
            );
        }
        Ok(Self(bytes))
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn fingerprint(&self) -> String {
        fingerprint(&self.0)
    }

    pub fn seal(&self, plaintext: &[u8]) -> Result<Vec<u8>> {
        crypto_box::PublicKey::from(self.0).seal(&mut OsRng, plaintext).map_err(Error::internal)
    }
}

/// BLAKE2b-256 of a public key, in hex.
pub fn fingerprint(public_key: &[u8]) -> String {
    hex::encode(Blake2b256::digest(public_key))
}

secret_key! {
    /// Opens what was sealed to its public key.
    BoxSecretKey
}

impl BoxSecretKey {
    pub fn public_key(&self) -> BoxPublicKey {
        BoxPublicKey(x25519_dalek::PublicKey::from(&StaticSecret::from(*self.expose())).to_bytes())
    }

    pub fn open(&self, sealed: &[u8]) -> Option<Plaintext> {
        // libsodium refuses a low-order ephemeral key; `crypto_box` does not check.
        BoxPublicKey::parse(sealed.get(..32)?).ok()?;
        crypto_box::SecretKey::from(*self.expose()).unseal(sealed).ok().map(Zeroizing::new)
    }

    pub fn open_key<K: SecretKey>(&self, sealed: &[u8]) -> Option<K> {
        K::from_slice(&self.open(sealed)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_addressee_opens_a_box() {
        let secret = BoxSecretKey::random();
        let sealed = secret.public_key().seal(&[7; 32]).unwrap();
        assert_eq!(sealed.len(), 32 + OVERHEAD);
        assert_eq!(*secret.open(&sealed).unwrap(), [7; 32]);
        assert!(BoxSecretKey::random().open(&sealed).is_none());
        assert!((0..sealed.len()).all(|length| secret.open(&sealed[..length]).is_none()));
    }

    #[test]
    fn every_encoding_of_a_low_order_point_is_refused() {
        let points = [
            "0000000000000000000000000000000000000000000000000000000000000000",
            "0100000000000000000000000000000000000000000000000000000000000000",
            "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
            "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
            "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
            "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
            "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        ];
        for point in points {
            let mut bytes = hex::decode(point).unwrap();
            assert!(BoxPublicKey::parse(&bytes).is_err());
            bytes[31] |= 0x80;
            assert!(BoxPublicKey::parse(&bytes).is_err());
        }
    }
}
