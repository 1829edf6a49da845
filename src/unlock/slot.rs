//! One unlock slot as it is stored: the unlock key under a wrapping key, and how to obtain the wrapping key.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::key::{Ciphertext, UnlockKey};
use super::messages::{SlotKind, SlotView};
use crate::crypto::mac::Frame;
use crate::crypto::password::Cost;
use crate::crypto::random;
use crate::crypto::secret::{SecretKey, secret_key};
use crate::support::encoding::Base64;
use crate::support::error::{Code, Error, Result};
use crate::support::time::Time;

secret_key! {
    /// Wraps the unlock key in one unlock slot. It is never stored in the table, not even under the
    /// unlock key, or an old unlock key would lead to the one after a rekey.
    WrappingKey
}

/// Always 16 hex digits. Ids become file names, so a crafted table must not be able to put a path in one.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Id(#[serde(with = "hex")] pub [u8; 8]);

impl Id {
    pub fn random() -> Self {
        Self(random::bytes())
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub enum Method {
    Passphrase { argon2id: Cost, salt: Base64 },
    Auto { secret_file: Id },
    Totp { secret_file: Id },
    Fido2 { credential_id: Base64, prf_salt: Option<Base64> },
    Quorum { threshold: u8, share_digests: Vec<Base64> },
}

impl Method {
    pub fn kind(&self) -> SlotKind {
        match self {
            Self::Passphrase { .. } => SlotKind::Passphrase,
            Self::Auto { .. } => SlotKind::Auto,
            Self::Totp { .. } => SlotKind::Totp,
            Self::Fido2 { .. } => SlotKind::Fido2,
            Self::Quorum { .. } => SlotKind::Quorum,
        }
    }

    pub fn secret_file(&self) -> Option<Id> {
        match self {
            Self::Auto { secret_file } | Self::Totp { secret_file } => Some(*secret_file),
            _ => None,
        }
    }

    fn append_to(&self, frame: Frame) -> Frame {
        match self {
            Self::Passphrase { argon2id: Cost { memory_kib, passes, lanes }, salt } => frame
                .number((*memory_kib).into())
                .number((*passes).into())
                .number((*lanes).into())
                .field(&**salt),
            Self::Auto { secret_file } | Self::Totp { secret_file } => frame.field(secret_file.0),
            Self::Fido2 { credential_id, prf_salt } => {
                frame.field(&**credential_id).field(prf_salt.as_deref().unwrap_or_default())
            }
            Self::Quorum { threshold, share_digests } => share_digests
                .iter()
                .fold(frame.number((*threshold).into()), |frame, digest| frame.field(&**digest)),
        }
    }
}

/// The part of an unlock slot that a rekey keeps.
#[derive(Clone, Serialize, Deserialize)]
pub struct SlotIdentity {
    pub id: Id,
    pub label: Option<String>,
    pub created_at: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Slot {
    #[serde(flatten)]
    pub identity: SlotIdentity,
    #[serde(flatten)]
    pub method: Method,
    wrapped_key: Ciphertext,
    /// Tells a damaged unlock slot from a wrong secret, which AES-GCM cannot. It only chooses the error
    /// message: an unlock slot with a bad checksum is still tried.
    checksum: Base64,
}

impl Slot {
    pub fn wrap(
        table: Id,
        identity: SlotIdentity,
        method: Method,
        wrapping_key: &WrappingKey,
        key: &UnlockKey,
    ) -> Result<Self> {
        let binding = binding(table, identity.id, method.kind());
        let wrapped_key = Ciphertext::of(key.expose(), wrapping_key, &binding)?;
        let checksum = checksum(binding, &method, &wrapped_key);
        Ok(Self { identity, method, wrapped_key, checksum })
    }

    pub fn unwrap_key(&self, table: Id, wrapping_key: &WrappingKey) -> Option<UnlockKey> {
        UnlockKey::from_slice(
            &self.wrapped_key.decrypt(wrapping_key, &binding(table, self.id(), self.kind()))?,
        )
    }

    pub fn is_intact(&self, table: Id) -> bool {
        self.checksum == checksum(binding(table, self.id(), self.kind()), &self.method, &self.wrapped_key)
    }

    pub fn id(&self) -> Id {
        self.identity.id
    }

    pub fn kind(&self) -> SlotKind {
        self.method.kind()
    }

    pub fn damaged(&self) -> Error {
        Code::UnlockDamaged.with_message(format!(
            "the {} unlock slot {} is damaged; open by another one, or put a good copy of the table back",
            self.kind(),
            self.id()
        ))
    }

    pub fn view(&self) -> SlotView {
        let SlotIdentity { id, label, created_at } = self.identity.clone();
        let plain = SlotView::plain(id.to_string(), self.kind(), label, created_at);
        match self.method.clone() {
            Method::Fido2 { credential_id, prf_salt } => {
                SlotView { credential_id: Some(credential_id), prf_salt, ..plain }
            }
            Method::Quorum { threshold, share_digests } => SlotView {
                threshold: Some(threshold),
                share_count: share_digests.len().try_into().ok(),
                ..plain
            },
            _ => plain,
        }
    }
}

fn binding(table: Id, slot: Id, kind: SlotKind) -> Frame {
    Frame::new("keyward unlock slot 1").field(table.0).field(slot.0).field(kind.name())
}

fn checksum(binding: Frame, method: &Method, wrapped: &Ciphertext) -> Base64 {
    let frame =
        method.append_to(binding).field(&*wrapped.nonce).field(&*wrapped.ciphertext).field(&*wrapped.tag);
    Base64(Sha256::digest(frame.bytes())[..8].to_vec())
}
