//! Key agreement on X25519, P-256 and P-384, between a PKCS#8 private key and an SPKI public key.

use openssl::bn::{BigNum, BigNumContext};
use openssl::derive::Deriver;
use openssl::ec::{EcKey, EcPoint, PointConversionForm};
use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Private};
use x25519_dalek::{PublicKey, StaticSecret};

use super::asymmetric::Curve;
use super::random;
use super::secret::{KeyBytes, Plaintext};
use crate::support::error::{Error, Result};

/// The DER that RFC 8410 puts before the 32 bytes of a private key and of a public key.
const X25519_PKCS8: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x6e, 4, 0x22, 4, 0x20];
const X25519_SPKI: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x6e, 3, 0x21, 0];

/// A NIST curve, and the fixed DER that RFC 5915 puts before the scalar and the point. It is written and read
/// here because OpenSSL's codecs free their copies of a private key without wiping them.
struct Pkcs8Layout {
    curve: Curve,
    scalar_len: usize,
    before_scalar: &'static [u8],
    before_point: &'static [u8],
}

const P256: Pkcs8Layout = Pkcs8Layout {
    curve: Curve::P256,
    scalar_len: 32,
    before_scalar: b"\x30\x81\x87\x02\x01\x00\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
                     \x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x04\x6d\x30\x6b\x02\x01\x01\x04\x20",
    before_point: b"\xa1\x44\x03\x42\x00",
};

const P384: Pkcs8Layout = Pkcs8Layout {
    curve: Curve::P384,
    scalar_len: 48,
    before_scalar: b"\x30\x81\xb6\x02\x01\x00\x30\x10\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
                     \x06\x05\x2b\x81\x04\x00\x22\x04\x81\x9e\x30\x81\x9b\x02\x01\x01\x04\x30",
    before_point: b"\xa1\x64\x03\x62\x00",
};

impl Pkcs8Layout {
    fn generate(&self) -> Result<ExchangePair, ErrorStack> {
        let group = self.curve.group()?;
        let key = EcKey::generate(&group)?;
        let scalar: Plaintext = key.private_key().to_vec_padded(self.scalar_len as i32)?.into();
        let point = key.public_key().to_bytes(
            &group,
            PointConversionForm::UNCOMPRESSED,
            &mut *BigNumContext::new()?,
        )?;
        Ok(ExchangePair {
            pkcs8: [self.before_scalar, &scalar, self.before_point, &point].concat().into(),
            spki: EcKey::from_public_key(&group, key.public_key())?.public_key_to_der()?,
        })
    }

    /// `None` for a key on another curve.
    fn parse(&self, pkcs8: &[u8]) -> Option<Result<PKey<Private>, ErrorStack>> {
        let (scalar, rest) = pkcs8.strip_prefix(self.before_scalar)?.split_at_checked(self.scalar_len)?;
        Some(self.assemble(scalar, rest.strip_prefix(self.before_point)?))
    }

    fn assemble(&self, scalar: &[u8], point: &[u8]) -> Result<PKey<Private>, ErrorStack> {
        let group = self.curve.group()?;
        let point = EcPoint::from_bytes(&group, point, &mut *BigNumContext::new()?)?;
        // OpenSSL wipes its copies of a "secure" number when it frees them.
        let mut secret = BigNum::new_secure()?;
        secret.copy_from_slice(scalar)?;
        PKey::from_ec_key(EcKey::from_private_components(&group, &secret, &point)?)
    }
}

pub struct ExchangePair {
    pub pkcs8: Plaintext,
    pub spki: Vec<u8>,
}

impl ExchangePair {
    pub fn x25519() -> Self {
        let secret = KeyBytes::filled_by(|bytes| random::fill(bytes));
        let public = PublicKey::from(&StaticSecret::from(*secret.expose()));
        Self {
            pkcs8: [&X25519_PKCS8[..], secret.expose()].concat().into(),
            spki: [&X25519_SPKI[..], public.as_bytes()].concat(),
        }
    }

    pub fn p256() -> Result<Self> {
        P256.generate().map_err(Error::internal)
    }

    pub fn p384() -> Result<Self> {
        P384.generate().map_err(Error::internal)
    }
}

pub enum ExchangeKey {
    X25519(StaticSecret),
    Nist(PKey<Private>),
}

impl ExchangeKey {
    pub fn parse(pkcs8: &[u8]) -> Result<Self> {
        match pkcs8.strip_prefix(&X25519_PKCS8).and_then(|secret| <[u8; 32]>::try_from(secret).ok()) {
            Some(secret) => Ok(Self::X25519(secret.into())),
            None => {
                let key = P256.parse(pkcs8).or_else(|| P384.parse(pkcs8));
                key.ok_or_else(|| Error::internal("a stored key is on no known curve"))?
                    .map(Self::Nist)
                    .map_err(Error::internal)
            }
        }
    }

    /// `None` for a key on another curve, or a low-order key, which would force the shared secret to zero.
    pub fn agree(&self, peer_spki: &[u8]) -> Option<Plaintext> {
        match self {
            Self::X25519(secret) => {
                let peer = <[u8; 32]>::try_from(peer_spki.strip_prefix(&X25519_SPKI)?).ok()?;
                let shared = secret.diffie_hellman(&peer.into());
                shared.was_contributory().then(|| shared.as_bytes().to_vec().into())
            }
            Self::Nist(key) => {
                let peer = PKey::public_key_from_der(peer_spki).ok()?;
                let mut deriver = Deriver::new(key).ok()?;
                deriver.set_peer(&peer).ok()?;
                deriver.derive_to_vec().ok().map(Into::into)
            }
        }
    }
}
