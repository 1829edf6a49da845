//! Token slots: what is in them, and what their security officer does to them.

use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::session::UserType;
use cryptoki::slot::Slot;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::failure::Explain;
use super::login::auth_pin;
use super::module::slot_of;
use super::selector::unpadded;
use super::{Module, Selector};
use crate::crypto::secret::{Pin, SecretText};
use crate::support::error::{Result, refuse};

const MAX_LABEL: usize = 32;
const URI_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct TokenSlot {
    /// May change when the HSM restarts.
    pub slot_id: u64,
    pub label: String,
    pub serial: String,
    pub manufacturer: String,
    pub model: String,
    /// RFC 7512.
    pub uri: String,
    pub initialized: bool,
    pub user_pin: PinState,
    pub so_pin: PinState,
    /// What the token tells of the user PIN's tries. PKCS#11 gives no exact count above one.
    pub user_tries_left: String,
    pub so_tries_left: String,
    pub min_pin_length: usize,
    pub max_pin_length: usize,
    pub slot_description: String,
    pub slot_manufacturer: String,
    pub library_manufacturer: String,
    pub library_description: String,
    pub library_version: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PinState {
    #[default]
    NotSet,
    Ok,
    MustChange,
    /// A wrong PIN was given since the last good one.
    CountLow,
    FinalTry,
    Locked,
}

impl PinState {
    fn from_flags(set: bool, locked: bool, final_try: bool, count_low: bool, must_change: bool) -> Self {
        let worst_first = [
            (!set, Self::NotSet),
            (locked, Self::Locked),
            (final_try, Self::FinalTry),
            (count_low, Self::CountLow),
            (must_change, Self::MustChange),
        ];
        worst_first.into_iter().find_map(|(applies, state)| applies.then_some(state)).unwrap_or(Self::Ok)
    }

    fn tries_left(self) -> &'static str {
        match self {
            Self::NotSet => "-",
            Self::Ok | Self::MustChange => "all",
            Self::CountLow => "some used",
            Self::FinalTry => "1",
            Self::Locked => "0",
        }
    }

    /// A last try is spent only when an officer asks for exactly that.
    pub(super) fn allows_login(self, whose: &str, spend_final_try: bool) -> Result<()> {
        match self {
            Self::NotSet => refuse!(
                PinRefused,
                "the token has no {whose} PIN; set one with `keyward token init` or `keyward token reset-pin`"
            ),
            Self::Locked => refuse!(
                PinRefused,
                "the token's {whose} PIN is locked; `keyward token reset-pin` sets a new user PIN with the SO PIN"
            ),
            Self::FinalTry if !spend_final_try => refuse!(
                PinRefused,
                "the token has one final try left for its {whose} PIN, so no login was made; when you are sure of the PIN, \
                 pass --final-try to `keyward token login` (user PIN) or to this command (SO PIN)"
            ),
            _ => Ok(()),
        }
    }
}

impl TokenSlot {
    pub fn check_new_pin(&self, pin: &Pin) -> Result<()> {
        let shortest = self.min_pin_length.max(1);
        let longest = self.max_pin_length;
        let pin = pin.expose();
        if pin.len() < shortest || (longest >= shortest && pin.len() > longest) {
            refuse!(Invalid, "this token takes PINs of {shortest} to {longest} bytes; choose another");
        }
        // A PIN file is one line, and is read without the spaces around it.
        if pin.trim() != pin || pin.contains(char::is_control) {
            refuse!(Invalid, "the new PIN has a control character, or a space at one end; choose another");
        }
        Ok(())
    }
}

impl Module {
    pub fn slots(&self) -> Result<Vec<TokenSlot>> {
        let slots = self.pkcs11.get_slots_with_token().trying_to("list its slots")?;
        let (found, failed): (Vec<_>, Vec<_>) =
            slots.into_iter().map(|slot| self.describe(slot)).partition(Result::is_ok);
        // One broken token must not hide the others.
        if found.is_empty() { failed } else { found }.into_iter().collect()
    }

    fn describe(&self, slot: Slot) -> Result<TokenSlot> {
        let library = self.pkcs11.get_library_info().trying_to("describe its library")?;
        let place = self.pkcs11.get_slot_info(slot).trying_to("describe its slot")?;
        let token = self.pkcs11.get_token_info(slot).trying_to("describe itself")?;
        let user_pin = PinState::from_flags(
            token.user_pin_initialized() || !token.login_required(),
            token.user_pin_locked(),
            token.user_pin_final_try(),
            token.user_pin_count_low(),
            token.user_pin_to_be_changed(),
        );
        let so_pin = PinState::from_flags(
            token.token_initialized(),
            token.so_pin_locked(),
            token.so_pin_final_try(),
            token.so_pin_count_low(),
            token.so_pin_to_be_changed(),
        );
        let label = unpadded(token.label());
        let serial = unpadded(token.serial_number());
        let version = library.library_version();
        Ok(TokenSlot {
            slot_id: slot.id(),
            uri: format!(
                "pkcs11:token={};serial={}",
                utf8_percent_encode(label, URI_ESCAPED),
                utf8_percent_encode(serial, URI_ESCAPED)
            ),
            label: label.into(),
            serial: serial.into(),
            manufacturer: unpadded(token.manufacturer_id()).into(),
            model: unpadded(token.model()).into(),
            initialized: token.token_initialized(),
            user_pin,
            so_pin,
            user_tries_left: user_pin.tries_left().into(),
            so_tries_left: so_pin.tries_left().into(),
            min_pin_length: token.min_pin_length(),
            max_pin_length: token.max_pin_length(),
            slot_description: unpadded(place.slot_description()).into(),
            slot_manufacturer: unpadded(place.manufacturer_id()).into(),
            library_manufacturer: unpadded(library.manufacturer_id()).into(),
            library_description: unpadded(library.library_description()).into(),
            library_version: format!("{}.{}", version.major(), version.minor()),
        })
    }

    pub fn find(&self, selector: &Selector) -> Result<TokenSlot> {
        selector.choose(&self.slots()?)
    }

    pub fn free_slot(&self, selector: &Selector) -> Result<TokenSlot> {
        match self
            .slots()?
            .into_iter()
            .find(|slot| !slot.initialized && selector.without_label().matches(slot))
        {
            Some(slot) => Ok(slot),
            None => refuse!(
                WrongToken,
                "the module has no such blank token; make one with the vendor's tools, or name a token to erase"
            ),
        }
    }

    /// Erases everything in the token.
    pub fn initialize_token(
        &self,
        slot: &TokenSlot,
        label: &str,
        so_pin: &Pin,
        pin: &Pin,
        spend_final_try: bool,
    ) -> Result<()> {
        if label.is_empty()
            || label.len() > MAX_LABEL
            || label.trim() != label
            || label.contains(char::is_control)
        {
            refuse!(
                Invalid,
                "a token's label is 1 to {MAX_LABEL} bytes of text with no space at either end; choose another"
            );
        }
        slot.check_new_pin(pin)?;
        if slot.initialized {
            slot.so_pin.allows_login("SO", spend_final_try)?;
        } else {
            slot.check_new_pin(so_pin)?;
        }
        as_officer(self.pkcs11.init_token(slot_of(slot)?, &auth_pin(so_pin), label), "initialise itself")?;
        self.set_user_pin(slot, so_pin, pin)
    }

    pub fn reset_pin(&self, slot: &TokenSlot, so_pin: &Pin, pin: &Pin, spend_final_try: bool) -> Result<()> {
        slot.check_new_pin(pin)?;
        slot.so_pin.allows_login("SO", spend_final_try)?;
        self.set_user_pin(slot, so_pin, pin)
    }

    fn set_user_pin(&self, slot: &TokenSlot, so_pin: &Pin, pin: &Pin) -> Result<()> {
        let session = self.open_session(slot)?;
        as_officer(session.login(UserType::So, Some(&auth_pin(so_pin))), "log its security officer in")?;
        session.init_pin(&auth_pin(pin)).trying_to("set the user PIN")
    }
}

/// Never retried: some HSMs erase themselves after a few wrong SO PINs.
fn as_officer(outcome: Result<(), Pkcs11Error>, what: &str) -> Result<()> {
    match outcome {
        Err(Pkcs11Error::Pkcs11(RvError::PinIncorrect, _)) => {
            refuse!(
                PinRefused,
                "the token refused the SO PIN; check it before you try again, as some HSMs erase themselves after a few wrong ones"
            )
        }
        other => other.trying_to(what),
    }
}
