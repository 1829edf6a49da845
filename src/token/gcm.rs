//! AES-GCM inside the token, whichever side makes the nonce.

use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::object::ObjectHandle;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::TokenSession;
use super::failure::Explain;
use crate::crypto::aead::{NONCE_LEN, TAG_LEN};
use crate::crypto::random;
use crate::crypto::secret::Plaintext;
use crate::support::error::{Code, Result, refuse};

const APPENDED_NONCE_LEN: usize = 16;
const TAG_BITS: u64 = 8 * TAG_LEN as u64;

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

#[derive(Clone)]
pub struct Wrapped {
    /// The one that was really used.
    pub nonce: Vec<u8>,
    /// With the tag at its end.
    pub ciphertext: Vec<u8>,
}

impl TokenSession {
    pub(super) fn encrypt(
        &self,
        key: ObjectHandle,
        mode: NonceMode,
        aad: &[u8],
        plaintext: &[u8],
    ) -> Result<Wrapped> {
        let offered = match mode {
            NonceMode::Caller => random::bytes::<NONCE_LEN>().to_vec(),
            NonceMode::TokenWrites => vec![0; NONCE_LEN],
            NonceMode::TokenAppends => Vec::new(),
        };
        let mut nonce = offered.clone();
        let mut ciphertext = GcmParams::new(&mut nonce, aad, TAG_BITS.into())
            .map(Mechanism::AesGcm)
            // The mechanism outlives both calls, as a token may write the nonce in either.
            .and_then(|gcm| {
                self.session
                    .encrypt_init(&gcm, key)
                    .and_then(|()| self.common.one_shot.encrypt(&self.session, plaintext))
            })
            .trying_to("encrypt with AES-GCM")?
            .to_vec();
        let expected = plaintext.len() + TAG_LEN;
        if mode == NonceMode::TokenAppends && ciphertext.len() == expected + APPENDED_NONCE_LEN {
            nonce = ciphertext.split_off(expected);
        }
        // Above all, a token that took the zeroed buffer as its nonce must not be used twice.
        if ciphertext.len() != expected || (nonce == offered) != (mode == NonceMode::Caller) {
            refuse!(
                TokenUnfit,
                "the token does not use the nonce mode {}; set token.nonce_mode to the one that `keyward token check` reports",
                mode.name()
            );
        }
        Ok(Wrapped { nonce, ciphertext })
    }

    pub(super) fn decrypt(&self, key: ObjectHandle, aad: &[u8], wrapped: &Wrapped) -> Result<Plaintext> {
        GcmParams::new(&mut wrapped.nonce.clone(), aad, TAG_BITS.into())
            .map(Mechanism::AesGcm)
            .and_then(|gcm| {
                self.session
                    .decrypt_init(&gcm, key)
                    .and_then(|()| self.common.one_shot.decrypt(&self.session, &wrapped.ciphertext))
            })
            .trying_to("decrypt with AES-GCM")
    }

    pub(super) fn round_trip(&self, key: ObjectHandle, mode: NonceMode) -> Result<()> {
        let sample = random::bytes::<32>();
        let wrapped = self.encrypt(key, mode, b"keyward probe", &sample)?;
        if *self.decrypt(key, b"keyward probe", &wrapped)? != sample {
            refuse!(TokenUnfit, "the token does not decrypt what it encrypted; run `keyward token check`");
        }
        Ok(())
    }

    /// `None` if the ciphertext is at fault. SoftHSM2 answers a bad tag as it would its own
    /// failure, so the key must work on a sample and the ciphertext fail again.
    pub(super) fn decrypt_or_blame(
        &self,
        key: ObjectHandle,
        mode: NonceMode,
        aad: &[u8],
        wrapped: &Wrapped,
    ) -> Result<Option<Plaintext>> {
        if let Ok(plaintext) = self.decrypt(key, aad, wrapped) {
            return Ok(Some(plaintext));
        }
        self.round_trip(key, mode)?;
        let second_try = self.decrypt(key, aad, wrapped).ok();
        if second_try.is_none() {
            self.round_trip(key, mode)?;
        }
        Ok(second_try)
    }

    pub(super) fn detect_nonce_mode(&self, key: ObjectHandle) -> Result<NonceMode> {
        let mut first_failure = None;
        for mode in NonceMode::ALL {
            match self.round_trip(key, mode) {
                Ok(()) => return Ok(mode),
                Err(error) => first_failure = first_failure.or(Some(error)),
            }
        }
        Err(first_failure.unwrap_or_else(|| Code::TokenUnfit.with_message("the token has no AES-GCM")))
    }
}
