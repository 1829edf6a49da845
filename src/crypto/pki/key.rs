//! One unencrypted key: PKCS#8, PKCS#1 or SEC1. It is rebuilt from its numbers, so that the stored
//! form does not depend on how the file encoded it.

use openssl::bn::BigNum;
use openssl::error::ErrorStack;

use super::ber::{CONSTRUCTED, FIELD_1, INTEGER, OCTET_STRING, SEQUENCE, Value};
use super::item::{DAMAGED_KEY, DSA, RSA_PSS};
use super::{curve, rsa};
use crate::crypto::asymmetric::{KeyKind, PrivateKey};
use crate::support::error::{Code, Error, Result, refuse};

pub const SUPPORTED_KEYS_HINT: &str = "use an RSA, P-256, P-384, P-521 or Ed25519 key";

/// `curve` is the `EC PARAMETERS` block that came before, for a SEC1 key that names no curve itself.
pub fn parse(der: &[u8], curve: Option<&[u8]>) -> Result<PrivateKey> {
    let fields = Value::whole(der).and_then(Value::sequence).ok_or_else(damaged)?;
    match (fields.get(1).map(|field| field.tag), fields.len()) {
        (Some(SEQUENCE), _) => from_pkcs8(&fields),
        (Some(OCTET_STRING), _) => curve::from_sec1(&fields, curve.and_then(Value::whole), None),
        (Some(INTEGER), 6) => refuse!(BadKey, "{DSA}"),
        _ => rsa::from_pkcs1(&fields, None),
    }
}

/// Runs the checks that are too slow for every key in a file, on the one key that will be kept.
pub fn fully_checked(key: &PrivateKey) -> Result<PrivateKey> {
    if matches!(key.kind(), KeyKind::Rsa { .. }) {
        rsa::check_primes(key.openssl())?;
    }
    let key = PrivateKey::from_openssl(key.openssl().to_owned(), key.kind());
    key.encode().map_err(|_| damaged())?;
    Ok(key)
}

fn from_pkcs8(fields: &[Value]) -> Result<PrivateKey> {
    let [version, algorithm, private, optional @ ..] = fields else { return Err(damaged()) };
    let (Some(0 | 1), Some((algorithm, parameters)), Some(private)) =
        (version.number(), algorithm.named(), private.octets())
    else {
        return Err(damaged());
    };
    let public = optional.iter().find(|field| field.tag | CONSTRUCTED == FIELD_1);
    let public = public.map(|field| embedded_public_key(*field).ok_or_else(damaged)).transpose()?;
    // Some PKCS#11 tokens pad the key with zeros.
    let inner = Value::first(&private).map(|(inner, _)| inner);
    let inner_fields = || inner.and_then(Value::sequence).ok_or_else(damaged);
    match algorithm {
        "rsaEncryption" => rsa::from_pkcs1(&inner_fields()?, public),
        "id-ecPublicKey" => curve::from_sec1(&inner_fields()?, parameters, public),
        "ED25519" => from_ed25519_seed(&inner.and_then(Value::octets).ok_or_else(damaged)?, public),
        "RSASSA-PSS" => refuse!(BadKey, "{RSA_PSS}"),
        "ED448" => refuse!(BadKey, "Ed448 keys are not supported; {SUPPORTED_KEYS_HINT}"),
        "dhKeyAgreement" | "dhpublicnumber" => {
            refuse!(BadKey, "Diffie-Hellman keys are not supported; {SUPPORTED_KEYS_HINT}")
        }
        "unknown" => refuse!(BadKey, "the private key is of an unknown type; {SUPPORTED_KEYS_HINT}"),
        other => refuse!(BadKey, "{other} keys are not supported; {SUPPORTED_KEYS_HINT}"),
    }
}

/// PKCS#8 v2 tags the public key implicitly, but SEC1 and early releases of ring do so explicitly.
pub fn embedded_public_key(field: Value<'_>) -> Option<&[u8]> {
    match field.tag {
        FIELD_1 => Value::whole(field.content)?.bits(),
        _ => field.content.strip_prefix(&[0]),
    }
}

fn from_ed25519_seed(seed: &[u8], public: Option<&[u8]>) -> Result<PrivateKey> {
    let key = PrivateKey::from_ed25519_seed(seed).map_err(|_| damaged())?;
    let derived = key.openssl().raw_public_key().map_err(|_| damaged())?;
    if public.is_some_and(|public| public != derived) {
        return Err(public_key_mismatch());
    }
    Ok(key)
}

/// OpenSSL wipes a "secure" number when it frees it.
pub fn secret_number(digits: &[u8]) -> Result<BigNum, ErrorStack> {
    let mut number = BigNum::new_secure()?;
    number.copy_from_slice(digits)?;
    number.set_const_time();
    Ok(number)
}

pub fn damaged() -> Error {
    Code::BadKey.with_message(DAMAGED_KEY)
}

pub fn public_key_mismatch() -> Error {
    Code::BadKey.with_message(
        "the private key is damaged: the public key inside it does not match its private half; use a good copy",
    )
}
