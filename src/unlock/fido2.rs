//! FIDO2 unlock slots: the authenticator's PRF output gives the wrapping key.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::slot::{Id, WrappingKey};
use crate::crypto::mac::derive;
use crate::crypto::secret::{SecretKey, SecretText, reveal, secret_key, secret_text};
use crate::support::encoding::{Base64, from_base64};
use crate::support::error::{Result, refuse};

/// WebAuthn's limit for a credential id.
const MAX_FIELD_BYTES: usize = 1023;

secret_text! {
    /// The 32 bytes that an authenticator's PRF extension gives, in base64.
    PrfOutput
}

secret_key! {
    /// A decoded [`PrfOutput`].
    PrfKey
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Fido2Proof {
    pub credential_id: Base64,
    #[serde(serialize_with = "reveal")]
    pub prf_output: PrfOutput,
}

pub fn check_new(credential_id: &[u8], prf_salt: Option<&[u8]>) -> Result<()> {
    if credential_id.is_empty() || credential_id.len().max(prf_salt.map_or(0, <[u8]>::len)) > MAX_FIELD_BYTES
    {
        refuse!(
            Invalid,
            "the credential id is empty, or it or the PRF salt is over {MAX_FIELD_BYTES} bytes; give them as the authenticator had them"
        );
    }
    Ok(())
}

pub fn wrapping_key(output: &PrfOutput, slot: Id) -> Result<WrappingKey> {
    let key = from_base64(output.expose()).map(Zeroizing::new).and_then(|bytes| PrfKey::from_slice(&bytes));
    // All zeros means that the client sent a buffer that no authenticator filled.
    match key.filter(|key| key.expose() != &[0; 32]) {
        Some(key) => Ok(derive(&key, &format!("keyward fido2 unlock slot 1 {slot}"))),
        None => refuse!(
            Invalid,
            "the PRF output is not 32 bytes in base64, or is all zeros; give what the authenticator's PRF extension returned"
        ),
    }
}
