//! TOTP unlock slots. The wrapping key is in a secret file, and keyward asks for a code before using it. The
//! code adds nothing to the key, so anyone who can read the file needs no code.

use data_encoding::BASE32_NOPAD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::crypto::password::normalised;
use crate::crypto::random;
use crate::crypto::secret::{SecretText, reveal, secret_text};
use crate::support::error::{Code, Result, refuse};
use crate::support::time::Time;

const STEP_SECONDS: u64 = 30;

secret_text! {
    /// Six digits from an authenticator app.
    TotpCode
}

secret_text! {
    /// Enrols an authenticator app. It holds the TOTP seed.
    OtpauthUri
}

secret_text! {
    /// The secret that the authenticator app and keyward both compute codes from, in base32.
    Seed
}

#[derive(Serialize, Deserialize)]
pub struct TotpState {
    #[serde(serialize_with = "reveal")]
    seed: Seed,
    /// The time step of the last code used. Recording the step rather than the text means that a code cannot
    /// be used again with different spacing.
    spent_step: u64,
}

impl TotpState {
    pub fn random() -> Self {
        let seed = Zeroizing::new(random::bytes::<20>());
        Self { seed: Seed::new(BASE32_NOPAD.encode(&*seed)), spent_step: 0 }
    }

    /// SHA-1, six digits and 30 seconds, since some apps silently ignore anything else.
    pub fn uri(&self, account: &str) -> OtpauthUri {
        OtpauthUri::new(format!(
            "otpauth://totp/keyward:{}?secret={}&issuer=keyward&algorithm=SHA1&digits=6&period={STEP_SECONDS}",
            utf8_percent_encode(account, NON_ALPHANUMERIC),
            self.seed.expose()
        ))
    }

    /// Marks the code as used. Returns `false` if it is wrong for the current time step and both its
    /// neighbours.
    pub fn spend(&mut self, code: &TotpCode, now: Time) -> Result<bool> {
        let digits = Zeroizing::new(normalised(code).replace(|letter: char| !letter.is_alphanumeric(), ""));
        let generator = BASE32_NOPAD.decode(self.seed.expose().as_bytes()).ok().and_then(|seed| {
            let builder = totp_rs::Builder::new().with_secret(seed);
            builder.with_step_duration(STEP_SECONDS).with_skew(1).build().ok()
        });
        let damaged = || {
            Code::SecretFileUnusable
                .with_message("the TOTP seed is damaged; put a good copy of its secret file back")
        };
        match generator.ok_or_else(damaged)?.check(&digits, now.since(Time::EPOCH).as_secs()) {
            None => Ok(false),
            Some(step) if step <= self.spent_step => {
                refuse!(WrongSecret, "this TOTP code, or a later one, was already used; wait for the next")
            }
            Some(step) => {
                self.spent_step = step;
                Ok(true)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_from_rfc_6238_works_for_one_step_on_either_side() {
        let at = |seconds: i64| {
            let mut totp =
                TotpState { seed: Seed::new(BASE32_NOPAD.encode(b"12345678901234567890")), spent_step: 0 };
            totp.spend(&TotpCode::new("081804"), Time::from_seconds(seconds)).unwrap()
        };
        let offsets = [-60, -30, 0, 30, 60];
        assert_eq!(offsets.map(|offset| at(1_111_111_109 + offset)), [false, true, true, true, false]);
    }
}
