//! Changing the token's PIN under a running broker, or giving the broker a PIN that was changed elsewhere.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::pin_keepers::PinOutcome;
use super::unsealed::Unsealed;
use crate::access::Officer;
use crate::access::throttle::Lockout;
use crate::audit::Call;
use crate::crypto::secret::{Pin, SecretText, reveal};
use crate::support::error::{Result, refuse};

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PinChange {
    #[serde(serialize_with = "reveal")]
    pub pin: Pin,
    #[serde(serialize_with = "reveal")]
    pub new_pin: Pin,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PinOffer {
    #[serde(serialize_with = "reveal")]
    pub pin: Pin,
    /// Log in even if the token has only one try left.
    #[serde(default)]
    pub final_try: bool,
}

impl Unsealed {
    pub fn change_pin(&self, call: &Call, _: &Officer, change: PinChange) -> Result<PinOutcome> {
        let _changing = self.pins.hold();
        self.check_pin_change(&change.pin, &change.new_pin)?;
        // The token cannot join a transaction, so the event goes first. A failure adds its own.
        call.commit(&self.db, |_| Ok(()))?;
        self.change_checked_pin(change.pin, change.new_pin)
    }

    pub(super) fn change_checked_pin(&self, old: Pin, new: Pin) -> Result<PinOutcome> {
        let mut outcome = self.pins.change(self.custody.token(), old, new)?;
        if self.db.replicas(None).is_ok_and(|nodes| nodes.len() > 1) {
            outcome.warnings.push("the other replicas still have the old PIN; run `keyward token login` against each that shares this token, and `keyward token set-pin` against the rest".into());
        }
        Ok(outcome)
    }

    /// Checked here, so that a typing mistake costs none of the token's tries.
    pub(super) fn check_pin_change(&self, old: &Pin, new: &Pin) -> Result<()> {
        let current = self.custody.token().require_pin()?;
        Lockout::of_guesses("token-pin").attempt(&self.db, || {
            if !current.same_as(old) {
                refuse!(PinRefused, "that is not the current PIN, and nothing was changed; check it");
            }
            Ok(())
        })?;
        self.custody.token().slot().check_new_pin(new)
    }

    /// For a PIN that was changed or reset behind the broker's back.
    pub fn give_pin(&self, _: &Officer, offer: PinOffer) -> Result<PinOutcome> {
        let token = self.custody.token();
        let _changing = self.pins.hold();
        Lockout::of_guesses("token-pin").attempt(&self.db, || {
            // If the token is unavailable, this PIN may still log in after the call has failed.
            self.pins.mark_unconfirmed();
            token.log_in_with(offer.pin, offer.final_try)
        })?;
        Ok(self.pins.keep_current(token))
    }
}
