//! Making and checking HMACs.

use serde::Serialize;
use utoipa::ToSchema;

use super::batch::{Answers, Batch, FailureStatus, request};
use super::call::{Answer, VaultCall};
use super::fields::{Encoded, Given, Number, Versioned, key_version, required};
use crate::engines::transit::{
    self as engine, Hash, HmacInput, Items, VerifyHmacInput, VersionedBytes, unsupported,
};
use crate::operations::transit;
use crate::support::error::{Result, refuse};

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
        /// Another name for `algorithm`. It wins if both are given.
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

impl From<VersionedBytes> for Hmac {
    fn from(hmac: VersionedBytes) -> Self {
        Self { hmac: Some(hmac.into()) }
    }
}

impl From<bool> for Checked {
    fn from(valid: bool) -> Self {
        Self { valid }
    }
}

pub async fn hmac(
    call: VaultCall<'_, transit::Hmac>,
    mut body: HmacRequest,
) -> Result<Answer<Answers<Hmac>>> {
    let (items, batch) = body.take_items()?;
    let input = HmacInput {
        hash: hash_named([Some(call.parameter("algorithm")), body.algorithm.as_deref()])?,
        messages: Items::read(items, |item| required("input", item.input)),
        key_version: key_version(body.key_version),
    };
    batch.answer(call.run(input).await?, FailureStatus::ALWAYS_OK)
}

pub async fn verify(
    call: VaultCall<'_, transit::VerifyHmac>,
    mut body: VerifyHmacRequest,
) -> Result<Answer<Answers<Checked>>> {
    let (items, batch) = body.take_items()?;
    let hash = hash_named([
        Some(call.parameter("algorithm")),
        body.hash_algorithm.as_deref(),
        body.algorithm.as_deref(),
    ])?;
    if items.iter().any(|item| item.signature.is_given()) {
        return Err(unsupported("verifying a signature with a transit key"));
    }
    let items = Items::read(items, |item| {
        Ok(engine::VerifyHmacItem {
            hmac: Versioned::required("hmac", item.hmac)?,
            message: required("input", item.input)?,
        })
    });
    batch.answer(call.run(VerifyHmacInput { items, hash }).await?, FailureStatus::ALWAYS_OK)
}

/// The first of the places where it may be named.
fn hash_named<const N: usize>(places: [Option<&str>; N]) -> Result<Hash> {
    Ok(match places.into_iter().flatten().find(|name| !name.is_empty()).unwrap_or("sha2-256") {
        "sha1" => Hash::Sha1,
        "sha2-224" => Hash::Sha224,
        "sha2-256" => Hash::Sha256,
        "sha2-384" => Hash::Sha384,
        "sha2-512" => Hash::Sha512,
        "sha3-224" => Hash::Sha3_224,
        "sha3-256" => Hash::Sha3_256,
        "sha3-384" => Hash::Sha3_384,
        "sha3-512" => Hash::Sha3_512,
        _ => refuse!(
            Invalid,
            "the algorithm is unknown; give sha1, or sha2- or sha3- with 224, 256, 384 or 512"
        ),
    })
}
