//! Descriptions of the envelope and master keys, which callers store and pass back. Nothing here calls the
//! token.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use crate::crypto::random;
use crate::crypto::secret::{KeyText, SecretKey, SecretText, secret_key};
use crate::support::error::{Code, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum EnvelopeKind {
    /// Not even the PIN gives a master key's bytes.
    Locked,
    /// Asks less of the token and rotates without touching a record, but the PIN and the database
    /// together give the master keys.
    Rewrappable,
}

impl EnvelopeKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Locked => "locked",
            Self::Rewrappable => "rewrappable",
        }
    }
}

secret_key! {
    /// An envelope key that the operator supplies. It can be imported into the token, but never read back.
    ImportedKey
}

impl ImportedKey {
    /// `source` says where the text came from, for the error message.
    pub fn from_hex(source: &str, text: &KeyText) -> Result<Self> {
        let digits = text.expose().trim_start_matches('\u{feff}').trim().trim_start_matches("0x");
        let digits = Zeroizing::new(
            digits.replace(|character: char| character.is_whitespace() || character == ':', ""),
        );
        Self::from_slice(&hex::decode(&*digits).map(Zeroizing::new).unwrap_or_default()).ok_or_else(|| {
            Code::Invalid
                .with_message(format!("{source} is not set to 64 hex digits; put the 256-bit key there"))
        })
    }
}

/// The `CKA_ID` and `CKA_LABEL` of a token object.
#[derive(Clone)]
pub struct ObjectName {
    pub id: Vec<u8>,
    pub label: String,
}

impl ObjectName {
    /// For a token object that is destroyed again at once. Only a crash leaves one behind.
    pub(super) fn for_trial() -> Self {
        Self { id: random::bytes::<16>().into(), label: "keyward trial key (safe to delete)".into() }
    }
}

#[derive(Clone)]
pub struct EnvelopeKey {
    pub name: ObjectName,
    /// The check value: a throwaway key wrapped by this key. No other key can unwrap it.
    pub check: Vec<u8>,
}

/// A master key wrapped by an envelope key.
#[derive(Clone)]
pub struct Blob {
    pub envelope: EnvelopeKey,
    pub bytes: Vec<u8>,
}

#[derive(Clone)]
pub struct MasterKey {
    pub name: ObjectName,
    pub blob: Option<Blob>,
    /// The check value: zeros encrypted by this key. No other key can decrypt it.
    pub check: Wrapped,
    pub nonce_mode: NonceMode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum NonceMode {
    /// keyward makes the nonce.
    Caller,
    /// The token writes 12 bytes into a zeroed buffer.
    TokenWrites,
    /// The token appends 16 bytes to its output.
    TokenAppends,
}

impl NonceMode {
    pub const ALL: [Self; 3] = [Self::Caller, Self::TokenWrites, Self::TokenAppends];

    pub fn name(self) -> &'static str {
        match self {
            Self::Caller => "caller",
            Self::TokenWrites => "token-writes",
            Self::TokenAppends => "token-appends",
        }
    }
}

/// The result of an AES-GCM encryption in the token.
#[derive(Clone)]
pub struct Wrapped {
    /// The nonce that was really used, whichever side chose it.
    pub nonce: Vec<u8>,
    /// Ends with the authentication tag.
    pub ciphertext: Vec<u8>,
}

pub(super) fn missing_key(name: &ObjectName) -> Error {
    Code::WrongToken.with_message(format!(
        "the token does not hold the key {}: it is the wrong token or an empty one, or this user may not read its files; \
         nothing was created. Point the config at the right token, or if that is lost run `keyward recover`",
        name.label
    ))
}

pub(super) fn wrong_key(name: &ObjectName) -> Error {
    Code::WrongToken.with_message(format!(
        "the token's object with the id of {} is another key (its check value differs); point the config at the right token",
        name.label
    ))
}
