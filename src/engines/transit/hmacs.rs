//! Making and checking HMACs.

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use serde::Serialize;

use super::Transit;
use super::items::{Items, VersionedBytes};
use super::key_in_use::KeyInUse;
use super::material::hmac_key;
use crate::access::{Grant, TransitKey, may};
use crate::audit::Call;
use crate::crypto::secret::PlainBytes;
use crate::custody::OpenRecord;
use crate::support::error::{Error, Result};
use crate::support::limits::check_plaintext;

#[derive(Clone, Copy, Serialize)]
pub enum Hash {
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
    Sha3_224,
    Sha3_256,
    Sha3_384,
    Sha3_512,
}

#[derive(Serialize)]
pub struct HmacInput {
    pub messages: Items<PlainBytes>,
    pub hash: Hash,
    /// `None` is the latest.
    pub key_version: Option<i64>,
}

#[derive(Serialize)]
pub struct VerifyHmacInput {
    pub items: Items<VerifyHmacItem>,
    pub hash: Hash,
}

#[derive(Serialize)]
pub struct VerifyHmacItem {
    pub message: PlainBytes,
    pub hmac: VersionedBytes,
}

impl Transit {
    pub fn hmac(
        &self,
        call: &Call,
        grant: &Grant<TransitKey, may::Sign>,
        input: &HmacInput,
    ) -> Result<Items<VersionedBytes>> {
        let (version, record) = KeyInUse::load(self, call, grant)?.open_to_write(input.key_version)?;
        input
            .messages
            .map(|message| Ok(VersionedBytes { version, bytes: compute(&record, input.hash, &message.0)? }))
    }

    pub fn verify_hmac(
        &self,
        call: &Call,
        grant: &Grant<TransitKey, may::Verify>,
        input: &VerifyHmacInput,
    ) -> Result<Items<bool>> {
        let mut key = KeyInUse::load(self, call, grant)?;
        input.items.map(|VerifyHmacItem { message, hmac }| {
            let expected = compute(&*key.open_to_read(hmac.version)?, input.hash, &message.0)?;
            Ok(hmac.bytes.len() == expected.len() && openssl::memcmp::eq(&hmac.bytes, &expected))
        })
    }
}

impl Hash {
    fn digest(self) -> MessageDigest {
        match self {
            Self::Sha1 => MessageDigest::sha1(),
            Self::Sha224 => MessageDigest::sha224(),
            Self::Sha256 => MessageDigest::sha256(),
            Self::Sha384 => MessageDigest::sha384(),
            Self::Sha512 => MessageDigest::sha512(),
            Self::Sha3_224 => MessageDigest::sha3_224(),
            Self::Sha3_256 => MessageDigest::sha3_256(),
            Self::Sha3_384 => MessageDigest::sha3_384(),
            Self::Sha3_512 => MessageDigest::sha3_512(),
        }
    }
}

fn compute(record: &OpenRecord, hash: Hash, message: &[u8]) -> Result<Vec<u8>> {
    check_plaintext(message.len())?;
    let key = record.prepared(|_| PKey::hmac(hmac_key(record)).map_err(Error::internal))?;
    let mut signer = Signer::new(hash.digest(), key).map_err(Error::internal)?;
    signer.sign_oneshot_to_vec(message).map_err(Error::internal)
}
