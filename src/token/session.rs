//! One session of the pool, and the key handles that all its sessions share.

use std::cell::Cell;
use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cryptoki::mechanism::vendor_defined::VendorDefinedMechanism;
use cryptoki::mechanism::{Mechanism, MechanismType};
use cryptoki::object::{Attribute, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use parking_lot::{Mutex, RwLock};

use super::ObjectName;
use super::failure::{Explain, unavailable};
use super::leaks::KnownLeaks;
use super::login::is_logged_in;
use super::one_shot::OneShot;
use super::templates::{self, Use};
use crate::support::error::{Code, Result, refuse};

pub struct TokenSession {
    pub(super) session: Session,
    pub(super) common: Arc<Common>,
    /// A temporary object would not go, so only closing the session can remove it.
    pub(super) spoilt: Cell<bool>,
}

/// Lives as long as one connection, and so do the handles in it.
pub(super) struct Common {
    /// Checked keys that are ready for use, by `CKA_ID`.
    pub ready: RwLock<HashMap<Vec<u8>, ObjectHandle>>,
    /// Held to search, create or destroy: SoftHSM2 races those against each other.
    pub objects: Mutex<()>,
    /// The token may since have given this connection's handles to other sessions and keys.
    pub ended: AtomicBool,
    pub leaks: Arc<KnownLeaks>,
    pub one_shot: OneShot,
    pub vendor_wrap: Option<MechanismType>,
}

impl TokenSession {
    pub(super) fn wrap_mechanism(&self) -> Mechanism<'static> {
        match self.common.vendor_wrap {
            Some(number) => Mechanism::VendorDefined(VendorDefinedMechanism::new::<()>(number, None)),
            None => Mechanism::AesKeyWrap,
        }
    }

    pub(super) fn generate(&self, template: &[Attribute]) -> Result<ObjectHandle> {
        let template = [&[Attribute::ValueLen(32.into())], template].concat();
        self.session.generate_key(&Mechanism::AesKeyGen, &template).trying_to("generate an AES-256 key")
    }

    pub(super) fn wrap_key(&self, envelope: ObjectHandle, key: ObjectHandle) -> Result<Vec<u8>> {
        self.common
            .one_shot
            .wrap_key(&self.session, &self.wrap_mechanism(), envelope, key)
            .trying_to("wrap a key with AES key wrap")
    }

    pub(super) fn unwrap_key(
        &self,
        envelope: ObjectHandle,
        blob: &[u8],
        template: &[Attribute],
    ) -> Result<ObjectHandle> {
        self.session.unwrap_key(&self.wrap_mechanism(), envelope, blob, template).trying_to("unwrap a key")
    }

    pub(super) fn destroy(&self, object: ObjectHandle) -> Result<()> {
        if self.common.ended.load(Ordering::SeqCst) {
            return Err(unavailable("the connection to the token was given up"));
        }
        self.session.destroy_object(object).trying_to("destroy an object")
    }

    /// The token object with this id. Labels are for people, and need not be unique.
    pub(super) fn find(&self, name: &ObjectName) -> Result<Option<ObjectHandle>> {
        let template = [
            Attribute::Token(true),
            Attribute::Class(ObjectClass::SECRET_KEY),
            Attribute::Id(name.id.clone()),
        ];
        match self.search(&template)?[..] {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            _ => refuse!(
                WrongToken,
                "several token objects have the id of {}; remove the copy with the vendor's tools",
                name.label
            ),
        }
    }

    pub(super) fn search(&self, template: &[Attribute]) -> Result<Vec<ObjectHandle>> {
        // One at a time, as `cryptoki` takes a short batch for the last, which it need not be.
        let found = self.session.iter_objects_with_cache_size(template, NonZeroUsize::MIN);
        let found = found.and_then(Iterator::collect).trying_to("search its objects")?;
        // A search that lost its login does not fail: it finds no private object.
        if !is_logged_in(&self.session)? {
            return Err(unavailable("the token has lost its login"));
        }
        Ok(found)
    }

    pub(super) fn temporary(&self, handle: ObjectHandle) -> Temporary<'_> {
        Temporary { lane: self, handle, is_token_object: false }
    }

    /// Unwraps a blob as a master is unwrapped for use: as a session object, or as a token object
    /// where the token keeps protected keys only as those.
    pub(super) fn unwrap_temporarily(&self, envelope: ObjectHandle, blob: &[u8]) -> Result<Temporary<'_>> {
        match self.unwrap_key(envelope, blob, &templates::protected(Use::Master, None, vec![])) {
            Err(refusal) if refusal.code == Code::TokenUnfit => self.unwrap_as_token_object(envelope, blob),
            outcome => outcome.map(|handle| self.temporary(handle)),
        }
    }

    pub(super) fn unwrap_as_token_object(
        &self,
        envelope: ObjectHandle,
        blob: &[u8],
    ) -> Result<Temporary<'_>> {
        let template = templates::protected(Use::Master, Some(&ObjectName::for_trial()), vec![]);
        let handle = self.unwrap_key(envelope, blob, &template)?;
        Ok(Temporary { lane: self, handle, is_token_object: true })
    }
}

/// An object that is destroyed on every path.
pub(super) struct Temporary<'a> {
    lane: &'a TokenSession,
    handle: ObjectHandle,
    is_token_object: bool,
}

impl Temporary<'_> {
    pub fn is_token_object(&self) -> bool {
        self.is_token_object
    }

    pub fn keep(self) -> ObjectHandle {
        std::mem::ManuallyDrop::new(self).handle
    }
}

impl Deref for Temporary<'_> {
    type Target = ObjectHandle;

    fn deref(&self) -> &ObjectHandle {
        &self.handle
    }
}

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        if self.lane.destroy(self.handle).is_err() {
            self.lane.spoilt.set(true);
        }
    }
}
