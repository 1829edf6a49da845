//! Making and checking HMACs.

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use serde::Serialize;
use utoipa::ToSchema;

use super::batch::{Answer, Answers, Batch, Given, request};
use super::fields::{Encoded, Number, Versioned, required};
use super::material::hmac_key;
use super::session::Session;
use super::{Transit, authorise, unsupported};
use crate::access::{Action, Owner};
use crate::audit::Call;
use crate::custody::OpenRecord;
use crate::support::error::{Error, Result, refuse};
use crate::support::limits::check_plaintext;

request! {
    HmacRequest of HmacItem {
        input: Encoded,
    } and {
        /// `sha2-256` unless given.
        algorithm: String,
        /// The latest, unless given.
        key_version: Number,
    }
}

request! {
    VerifyHmacRequest of VerifyHmacItem {
        input: Encoded,
        hmac: Versioned,
        /// Refused, unless it is empty.
        signature: Encoded,
    } and {
        /// `sha2-256` unless given.
        algorithm: String,
        /// Another name for `algorithm`.
        hash_algorithm: String,
    }
}

#[derive(Default, Serialize, ToSchema)]
pub struct Hmac {
    #[serde(skip_serializing_if = "Option::is_none")]
    hmac: Option<Versioned>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Checked {
    valid: bool,
}

impl Transit {
    pub fn hmac(
        &self,
        call: &Call,
        caller: &Owner,
        (name, algorithm): (&str, &str),
        batch: &Batch<HmacItem, HmacRequest>,
    ) -> Result<Answer<Answers<Hmac>>> {
        authorise(call, caller, Action::Sign, name)?;
        let hash =
            batch.check().and_then(|()| hash_named([Some(algorithm), batch.options.algorithm.as_deref()]))?;
        let (version, opened) = Session::begin(self, call, name)?.for_making(batch.options.key_version)?;
        batch.each(call, (200, 200), |item| {
            Ok(Hmac { hmac: Some(Versioned::new(version, compute(&opened, hash, &item.input)?)) })
        })
    }

    pub fn verify_hmac(
        &self,
        call: &Call,
        caller: &Owner,
        (name, algorithm): (&str, &str),
        batch: &Batch<VerifyHmacItem, VerifyHmacRequest>,
    ) -> Result<Answer<Answers<Checked>>> {
        authorise(call, caller, Action::Verify, name)?;
        let VerifyHmacRequest { algorithm: in_body, hash_algorithm, .. } = &batch.options;
        let hash = batch
            .check()
            .and_then(|()| hash_named([Some(algorithm), in_body.as_deref(), hash_algorithm.as_deref()]))?;
        if batch.items.iter().any(|item| item.signature.as_ref().is_some_and(Encoded::is_filled)) {
            return Err(unsupported("verifying a signature with a transit key"));
        }
        let mut session = Session::begin(self, call, name)?;
        batch.each(call, (200, 200), |item| {
            let (version, given) = Versioned::parts("hmac", &item.hmac)?;
            let right = compute(&*session.for_reading(version)?, hash, &item.input)?;
            Ok(Checked { valid: given.len() == right.len() && openssl::memcmp::eq(given, &right) })
        })
    }
}

/// The first of the places where it may be named.
fn hash_named<const N: usize>(places: [Option<&str>; N]) -> Result<MessageDigest> {
    Ok(match places.into_iter().flatten().find(|name| !name.is_empty()).unwrap_or("sha2-256") {
        "sha1" => MessageDigest::sha1(),
        "sha2-224" => MessageDigest::sha224(),
        "sha2-256" => MessageDigest::sha256(),
        "sha2-384" => MessageDigest::sha384(),
        "sha2-512" => MessageDigest::sha512(),
        "sha3-224" => MessageDigest::sha3_224(),
        "sha3-256" => MessageDigest::sha3_256(),
        "sha3-384" => MessageDigest::sha3_384(),
        "sha3-512" => MessageDigest::sha3_512(),
        _ => refuse!(
            Invalid,
            "the algorithm is unknown; give sha1, or sha2- or sha3- with 224, 256, 384 or 512"
        ),
    })
}

fn compute(opened: &OpenRecord, hash: MessageDigest, input: &Option<Encoded>) -> Result<Vec<u8>> {
    let input = required("input", input)?;
    check_plaintext(input.len())?;
    let key = opened.prepared(|_| PKey::hmac(hmac_key(opened)).map_err(Error::internal))?;
    Signer::new(hash, key).and_then(|mut signer| signer.sign_oneshot_to_vec(input)).map_err(Error::internal)
}
