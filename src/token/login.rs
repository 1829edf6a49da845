//! Logging in without using up the PIN's tries.
//!
//! A PIN that the token has refused is not tried again until an officer gives one, by a command or
//! by changing the PIN file. A note on disk carries that across restarts.

use std::fs;
use std::path::{Path, PathBuf};

use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::session::{Session, SessionState, UserType};
use cryptoki::types::AuthPin;
use parking_lot::Mutex;

use super::failure::{Explain, unavailable};
use super::{TokenSession, TokenSlot};
use crate::crypto::password::Cost;
use crate::crypto::random;
use crate::crypto::secret::{KeyBytes, Pin, SecretText};
use crate::support::error::{Code, Error, Result};
use crate::support::files;

const NOTED_PINS: usize = 8;

pub struct Login {
    pins: Mutex<Pins>,
    /// Held during `C_Login`, so that two connection attempts cannot spend two tries.
    attempt: Mutex<()>,
    note: Option<PathBuf>,
    pin_file: Option<PathBuf>,
}

struct Pins {
    current: Pin,
    /// Tried once if `current` is refused: the other side of a PIN change whose outcome is unknown.
    fallback: Option<Pin>,
    refused: bool,
    /// The token has not yet accepted `current`, so "already logged in" proves nothing.
    unproven: bool,
    spend_final_try: bool,
    last_in_file: Option<Pin>,
}

impl Login {
    /// For a PIN that an officer has just given. A good login removes the `note`.
    pub fn by_officer(pin: Pin, note: Option<PathBuf>, spend_final_try: bool) -> Self {
        let pins = Pins {
            current: pin,
            fallback: None,
            refused: false,
            unproven: true,
            spend_final_try,
            last_in_file: None,
        };
        Self { pins: Mutex::new(pins), attempt: Mutex::new(()), note, pin_file: None }
    }

    /// For a stored PIN, which a service manager may present again and again.
    pub fn unattended(pin: Pin, fallback: Option<Pin>, note: PathBuf, pin_file: Option<PathBuf>) -> Self {
        let mut untried = [pin.clone()].into_iter().chain(fallback).filter(|pin| !is_in_note(&note, pin));
        let first = untried.next();
        let fallback = untried.next();
        let refused = first.is_none();
        let pin = first.unwrap_or(pin);
        let last_in_file = pin_file.as_deref().and_then(|path| Pin::from_file(path).ok());
        let pins =
            Pins { current: pin, fallback, refused, unproven: true, spend_final_try: false, last_in_file };
        Self { pins: Mutex::new(pins), attempt: Mutex::new(()), note: Some(note), pin_file }
    }

    /// The PIN that the token is known to take, if one is.
    pub fn proven_pin(&self) -> Option<Pin> {
        let pins = self.pins.lock();
        (!pins.refused && !pins.unproven).then(|| pins.current.clone())
    }

    pub(super) fn offer(&self, pin: Pin, spend_final_try: bool) {
        let mut pins = self.pins.lock();
        let before = std::mem::replace(&mut pins.current, pin);
        pins.fallback = (!pins.refused && !before.same_as(&pins.current)).then_some(before);
        (pins.refused, pins.unproven, pins.spend_final_try) = (false, true, spend_final_try);
    }

    /// Whether the next login has a new PIN to prove. Fails while there is none worth trying.
    pub(super) fn prepare(&self) -> Result<bool> {
        if let Some(in_file) = self.pin_file.as_deref().and_then(|path| Pin::from_file(path).ok()) {
            let is_news = {
                let mut pins = self.pins.lock();
                let before = pins.last_in_file.replace(in_file.clone());
                // The broker rewrites the file itself, and offering that PIN would push the other candidate out.
                !before
                    .iter()
                    .chain([&pins.current])
                    .chain(&pins.fallback)
                    .any(|known| known.same_as(&in_file))
            };
            if is_news {
                self.offer(in_file, false);
            }
        }
        let pins = self.pins.lock();
        if pins.refused {
            Err(refusal("an earlier login with this PIN failed, so none was made"))
        } else {
            Ok(pins.unproven)
        }
    }

    pub(super) fn log_in(&self, session: &Session, slot: impl Fn() -> Result<TokenSlot>) -> Result<()> {
        let _only_attempt =
            self.attempt.try_lock().ok_or_else(|| unavailable("an earlier login has not returned"))?;
        if is_logged_in(session)? {
            if !self.pins.lock().unproven {
                return Ok(());
            }
            session.logout().trying_to("log out")?;
        }
        loop {
            let slot = slot()?;
            let pin = {
                let mut pins = self.pins.lock();
                if pins.refused {
                    return Err(refusal("the token refused the PIN"));
                }
                slot.user_pin.allows_login("user", std::mem::take(&mut pins.spend_final_try))?;
                pins.current.clone()
            };
            match session.login(UserType::User, Some(&auth_pin(&pin))) {
                Ok(()) | Err(Pkcs11Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => {
                    break self.accepted(pin);
                }
                Err(cause) if is_about_the_pin(&cause) => self.refused(&pin),
                Err(cause) => return Err(cause).trying_to("log in"),
            }
        }
        Ok(())
    }

    /// The caller has checked the officer's word against [`Self::proven_pin`], so a typing mistake
    /// never reaches the token's counter.
    pub fn change_pin(&self, lane: &TokenSession, old: &Pin, new: &Pin) -> Result<()> {
        {
            let mut pins = self.pins.lock();
            if !pins.current.same_as(old) {
                // This is a retry after a lost reply, and the login since then found the new PIN in force.
                return if pins.current.same_as(new) {
                    Ok(())
                } else {
                    Err(refusal("the PIN was changed meanwhile"))
                };
            }
            (pins.fallback, pins.unproven) = (Some(new.clone()), true);
        }
        let outcome = match lane.session.set_pin(&auth_pin(old), &auth_pin(new)) {
            Err(Pkcs11Error::Pkcs11(RvError::PinIncorrect, _)) => {
                Err(refusal("the token refused the current PIN"))
            }
            other => other.trying_to("change its PIN"),
        };
        match &outcome {
            Ok(()) => self.accepted(new.clone()),
            Err(unclear) if unclear.code == Code::TokenUnavailable => {}
            Err(error) if error.code == Code::PinRefused => {
                self.pins.lock().fallback = None;
                self.refused(old);
            }
            Err(_) => self.accepted(old.clone()),
        }
        outcome
    }

    fn accepted(&self, pin: Pin) {
        let mut pins = self.pins.lock();
        (pins.current, pins.fallback, pins.refused, pins.unproven) = (pin, None, false, false);
        if let Some(note) = &self.note {
            // Usually there is none.
            let _ = fs::remove_file(note);
        }
    }

    fn refused(&self, pin: &Pin) {
        let mut pins = self.pins.lock();
        match pins.fallback.take() {
            Some(other) => pins.current = other,
            None => pins.refused = true,
        }
        drop(pins);
        if let Some(Err(error)) = self.note.as_deref().map(|note| add_to_note(note, pin)) {
            tracing::error!("a restart will try the refused PIN again: {error}");
        }
    }
}

/// The note has a line for each PIN refused since the last good login, up to a few.
fn add_to_note(note: &Path, pin: &Pin) -> Result<()> {
    let earlier = fs::read_to_string(note).unwrap_or_default();
    let newest = hint(pin, &random::bytes())?;
    let lines: Vec<_> = [newest.as_str()].into_iter().chain(earlier.lines()).take(NOTED_PINS).collect();
    files::write_private(note, lines.join("\n").as_bytes())
}

fn is_in_note(note: &Path, pin: &Pin) -> bool {
    fs::read_to_string(note).unwrap_or_default().lines().any(|line| {
        let salt = hex::decode(line).ok().and_then(|bytes| bytes.first_chunk().copied());
        salt.is_some_and(|salt| hint(pin, &salt).is_ok_and(|hint| hint == line))
    })
}

/// Enough to know a PIN again, and too little to learn it from: a salt, and 12 bits of a slow hash.
fn hint(pin: &Pin, salt: &[u8; 16]) -> Result<String> {
    let hash: KeyBytes = Cost::LOGIN.stretch(pin.expose().as_bytes(), salt)?;
    Ok(hex::encode(salt) + &hex::encode([hash.expose()[0], hash.expose()[1] & 0xf0]))
}

fn refusal(fault: &str) -> Error {
    Code::PinRefused.with_message(format!(
        "{fault}; keyward makes no further try until an officer gives a PIN: correct KEYWARD_PIN or the PIN file, or run `keyward token login`"
    ))
}

fn is_about_the_pin(cause: &Pkcs11Error) -> bool {
    use RvError::*;
    matches!(cause, Pkcs11Error::Pkcs11(PinIncorrect | PinInvalid | PinLenRange | PinExpired | PinLocked, _))
}

pub(super) fn is_logged_in(session: &Session) -> Result<bool> {
    let state = session.get_session_info().trying_to("describe its session")?.session_state();
    Ok(matches!(state, SessionState::RwUser | SessionState::RoUser))
}

pub(super) fn auth_pin(pin: &Pin) -> AuthPin {
    AuthPin::from(pin.expose())
}
