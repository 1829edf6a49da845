//! Tests of the real envelope and master keys. A token can accept every protective attribute and
//! still give a key out, so each key is read and wrapped to see what happens.

use std::collections::HashMap;

use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectHandle};
use parking_lot::Mutex;

use super::failure::Explain;
use super::templates::{self, Use};
use super::{EnvelopeKind, MasterKey, ObjectName, TokenSession};
use crate::support::error::{Code, Result};

/// How a key gets out of the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leak {
    Readable,
    Extractable,
    /// A locked envelope key that does not keep the masters under it protected.
    UnwrapsUnprotected,
}

impl Leak {
    /// Follows the key's name in a sentence.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Readable => "is readable by anyone who has the PIN",
            Self::Extractable => "can be wrapped out, and so is readable by anyone who has the PIN",
            Self::UnwrapsUnprotected => "unwraps master keys as readable keys for anyone who has the PIN",
        }
    }
}

/// The leaks that this process has seen, by `CKA_ID`. They outlast a reconnect.
#[derive(Default)]
pub(super) struct KnownLeaks(Mutex<HashMap<Vec<u8>, Leak>>);

impl KnownLeaks {
    pub fn get(&self, name: &ObjectName) -> Option<Leak> {
        self.0.lock().get(&name.id).copied()
    }

    fn add(&self, name: &ObjectName, leak: Leak) {
        self.0.lock().entry(name.id.clone()).or_insert(leak);
    }
}

impl TokenSession {
    /// Tests a master's token object, and a session copy like the one that does its work.
    pub fn test_master(&self, master: &MasterKey) -> Result<Option<Leak>> {
        let _objects = self.common.objects.lock();
        if let Some(stored) = self.find(&master.name)? {
            self.test_object(&master.name, stored)?;
        }
        match self.unwrap_master(master, None) {
            Ok(Some(copy)) => self.test_object(&master.name, *self.temporary(copy))?,
            // Without a copy, the token object does the work.
            Ok(None) => {}
            Err(refusal) if refusal.code == Code::TokenUnfit => {}
            Err(error) => return Err(error),
        }
        Ok(self.common.leaks.get(&master.name))
    }

    pub fn test_envelope(&self, name: &ObjectName, kind: EnvelopeKind) -> Result<Option<Leak>> {
        let _objects = self.common.objects.lock();
        let Some(handle) = self.find(name)? else { return Ok(None) };
        self.test_object(name, handle)?;
        if kind == EnvelopeKind::Locked && !self.weaker_unwraps(handle)?.is_empty() {
            self.common.leaks.add(name, Leak::UnwrapsUnprotected);
        }
        Ok(self.common.leaks.get(name))
    }

    fn test_object(&self, name: &ObjectName, handle: ObjectHandle) -> Result<()> {
        self.test_reading(name, handle)?;
        if self.wraps_out(handle)? {
            self.common.leaks.add(name, Leak::Extractable);
        }
        Ok(())
    }

    pub(super) fn test_reading(&self, name: &ObjectName, handle: ObjectHandle) -> Result<()> {
        if self.reveals(handle)? {
            self.common.leaks.add(name, Leak::Readable);
        }
        Ok(())
    }

    pub(super) fn reveals(&self, key: ObjectHandle) -> Result<bool> {
        // Tokens refuse this with many different codes, so any error counts as a refusal...
        let found = self.session.get_attributes(key, &[AttributeType::Value]).unwrap_or_default();
        let is_value = |attribute: &Attribute| matches!(attribute, Attribute::Value(bytes) if bytes.iter().any(|&byte| byte != 0));
        if found.iter().any(is_value) {
            return Ok(true);
        }
        // ...provided that the token answers a harmless question about the same key.
        self.session.get_attributes(key, &[AttributeType::Class]).trying_to("describe a key")?;
        Ok(false)
    }

    pub(super) fn wraps_out(&self, key: ObjectHandle) -> Result<bool> {
        let wrapping_key = self.trial_envelope(EnvelopeKind::Rewrappable, None)?;
        if self.wrap_key(*wrapping_key, key).is_ok() {
            return Ok(true);
        }
        // The refusal counts only if the same call works on a key that may be wrapped.
        self.wrap_new_key(*wrapping_key)?;
        Ok(false)
    }

    /// Unwraps a throwaway key with each protection left off in turn. Returns the attributes with
    /// which the key came out unprotected.
    pub(super) fn weaker_unwraps(&self, envelope: ObjectHandle) -> Result<Vec<Attribute>> {
        let blob = self.wrap_new_key(envelope)?;
        // This also shows that the token unwraps at all, without which every refusal would pass.
        let honest = self.unwrap_temporarily(envelope, &blob)?;
        let name = honest.is_token_object().then(ObjectName::for_trial);
        drop(honest);

        let other_uses = [Attribute::KeyType(KeyType::GENERIC_SECRET), Attribute::Sign(true)];
        let mut obtained = Vec::new();
        for weaker in templates::weakenings().into_iter().chain(other_uses) {
            let mut template = templates::protected(Use::Master, name.as_ref(), vec![]);
            for stated in &mut template {
                if stated.attribute_type() == weaker.attribute_type() {
                    *stated = weaker.clone();
                }
            }
            // A token may refuse the weak attribute or override it; the key that comes out tells which.
            let Ok(key) = self.unwrap_key(envelope, &blob, &template) else { continue };
            let key = self.temporary(key);
            let found = self.session.get_attributes(*key, &[weaker.attribute_type()]).unwrap_or_default();
            if found.contains(&weaker) || self.reveals(*key)? {
                obtained.push(weaker);
            }
        }
        Ok(obtained)
    }
}
