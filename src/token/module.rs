//! A loaded PKCS#11 library.

use std::ffi::CString;
use std::ptr::NonNull;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::session::Session;
use cryptoki::slot::Slot;

use super::connection::Occupants;
use super::failure::{Explain, describe};
use super::one_shot::OneShot;
use super::{TokenSettings, TokenSlot, softhsm};
use crate::support::error::{Code, Error, Result, refuse};

pub struct Module {
    pub(super) pkcs11: Pkcs11,
    pub(super) one_shot: OneShot,
    args: Option<CString>,
    pub(super) occupants: Occupants,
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
        let (pkcs11, one_shot) = Pkcs11::new(path).and_then(|pkcs11| Ok((pkcs11, OneShot::load(path)?))).map_err(|cause| {
            Code::Failed.with_message(format!(
                "cannot load the PKCS#11 module {} ({cause}); check the path, or install SoftHSM2 (on Debian: apt-get install softhsm2)",
                path.display()
            ))
        })?;
        let args = settings.module_args.clone().map(CString::new).transpose();
        let args =
            args.map_err(|_| Code::Invalid.with_message("token.module_args holds a NUL; remove it"))?;
        Ok(Self { pkcs11, one_shot, args, occupants: Occupants::default() })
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

    /// No thread may be inside the library.
    pub(super) fn finalize(&self) {
        // It fails only where there is nothing left to release.
        let _ = self.pkcs11.clone().finalize();
    }

    /// Runs `work` with the library initialised, for commands that need no pool.
    pub fn briefly<T>(&self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.initialize()?;
        let outcome = work(self);
        self.finalize();
        outcome
    }

    /// Always read-write: some HSMs have no other kind.
    pub(super) fn open_session(&self, slot: &TokenSlot) -> Result<Session> {
        self.pkcs11.open_rw_session(slot_of(slot)?).trying_to("open a session")
    }
}

pub(super) fn slot_of(slot: &TokenSlot) -> Result<Slot> {
    Slot::try_from(slot.slot_id).map_err(Error::internal)
}
