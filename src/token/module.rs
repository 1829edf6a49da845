//! A loaded PKCS#11 library, and the token slots that it sees.

use std::ffi::CString;
use std::ptr::NonNull;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::session::Session;
use cryptoki::slot::Slot;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::failure::{Explain, describe};
use super::one_shot::OneShot;
use super::selector::{Selector, unpadded};
use super::settings::TokenSettings;
use super::slots::{PinState, TokenSlot};
use super::softhsm;
use super::thread_count::ThreadCount;
use crate::support::error::{Code, Error, Result, refuse};

const URI_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub struct Module {
    pub(super) pkcs11: Pkcs11,
    pub(super) one_shot: OneShot,
    args: Option<CString>,
    pub(super) threads: ThreadCount,
}

impl Module {
    /// Call this before the process has other threads: it may set `SOFTHSM2_CONF`.
    pub fn load(settings: &TokenSettings) -> Result<Self> {
        let path = &settings.module;
        if path.as_os_str().is_empty() {
            refuse!(
                Misuse,
                "no PKCS#11 module is named; set token.module in the config to the path of your HSM's library"
            );
        }
        if let Some(conf) = &settings.softhsm_conf {
            softhsm::use_conf_unless_set(conf);
        }
        let cannot_load = |cause: Pkcs11Error| {
            Code::Failed.with_message(format!(
                "cannot load the PKCS#11 module {} ({cause}); check the path, or install SoftHSM2 (on Debian: apt-get install softhsm2)",
                path.display()
))
        };
        let pkcs11 = Pkcs11::new(path).map_err(cannot_load)?;
        let one_shot = OneShot::load(path).map_err(cannot_load)?;
        let args = settings.module_args.clone().map(CString::new).transpose();
        let args =
            args.map_err(|_| Code::Invalid.with_message("token.module_args holds a NUL; remove it"))?;
        Ok(Self { pkcs11, one_shot, args, threads: ThreadCount::default() })
    }

    pub(super) fn initialize(&self) -> Result<()> {
        let flags = CInitializeFlags::OS_LOCKING_OK;
        let args = match self.args.as_ref().and_then(|args| NonNull::new(args.as_ptr().cast_mut())) {
            #[allow(unsafe_code)]
            // SAFETY: the pointer is to a NUL-terminated string that lives as long as this module.
            Some(reserved) => unsafe { CInitializeArgs::new_with_reserved(flags, reserved.cast()) },
            None => CInitializeArgs::new(flags),
        };
        match self.pkcs11.initialize(args) {
            Ok(()) | Err(Pkcs11Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(()),
            Err(cause) => refuse!(
                TokenUnavailable,
                "the PKCS#11 module did not start ({}); check its own configuration: for SoftHSM2, that SOFTHSM2_CONF \
                 names a readable file whose token folder exists; for NSS, the module arguments",
                describe(&cause)
            ),
        }
    }

    /// The caller must make sure that no other thread is inside the library.
    pub(super) fn finalize(&self) {
        // It fails only where there is nothing left to release.
        let _ = self.pkcs11.clone().finalize();
    }

    /// Runs `work` with the library initialised, for commands that need no pool.
    pub fn while_initialized<T>(&self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.initialize()?;
        let outcome = work(self);
        self.finalize();
        outcome
    }

    /// Always read-write: some HSMs have no other kind.
    pub(super) fn open_session(&self, slot: &TokenSlot) -> Result<Session> {
        self.pkcs11.open_rw_session(slot_of(slot)?).trying_to("open a session")
    }

    pub fn slots(&self) -> Result<Vec<TokenSlot>> {
        let slots = self.pkcs11.get_slots_with_token().trying_to("list its slots")?;
        let (found, failed): (Vec<_>, Vec<_>) =
            slots.into_iter().map(|slot| self.describe(slot)).partition(Result::is_ok);
        // One broken token must not hide the others.
        let reported = if found.is_empty() { failed } else { found };
        reported.into_iter().collect()
    }

    pub fn find(&self, selector: &Selector) -> Result<TokenSlot> {
        selector.choose(&self.slots()?)
    }

    /// A slot whose token is not yet initialised.
    pub fn free_slot(&self, selector: &Selector) -> Result<TokenSlot> {
        let wanted = selector.without_label();
        match self.slots()?.into_iter().find(|slot| !slot.initialized && wanted.matches(slot)) {
            Some(slot) => Ok(slot),
            None => refuse!(
                WrongToken,
                "the module has no such blank token; make one with the vendor's tools, or name a token to erase"
            ),
        }
    }

    fn describe(&self, slot: Slot) -> Result<TokenSlot> {
        let library = self.pkcs11.get_library_info().trying_to("describe its library")?;
        let slot_info = self.pkcs11.get_slot_info(slot).trying_to("describe its slot")?;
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
            slot_description: unpadded(slot_info.slot_description()).into(),
            slot_manufacturer: unpadded(slot_info.manufacturer_id()).into(),
            library_manufacturer: unpadded(library.manufacturer_id()).into(),
            library_description: unpadded(library.library_description()).into(),
            library_version: format!("{}.{}", version.major(), version.minor()),
        })
    }
}

pub(super) fn slot_of(slot: &TokenSlot) -> Result<Slot> {
    Slot::try_from(slot.slot_id).map_err(Error::internal)
}
