//! Tests whether a key can be taken out of the token. A token can accept every protective attribute
//! and still give a key out, so these really try to read and wrap it.

use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectHandle};

use super::failure::Explain;
use super::keys::{EnvelopeKind, ObjectName};
use super::leaks::Leak;
use super::session::TokenSession;
use super::templates::{self, KeyUsage};
use crate::support::error::Result;

impl TokenSession {
    pub fn test_envelope(&self, name: &ObjectName, kind: EnvelopeKind) -> Result<Option<Leak>> {
        let _lock = self.shared.object_lock.lock();
        let Some(handle) = self.find(name)? else { return Ok(None) };
        self.test_object(name, handle)?;
        if kind == EnvelopeKind::Locked && !self.weaker_unwraps(handle)?.is_empty() {
            self.shared.leaks.add(name, Leak::UnwrapsUnprotected);
        }
        Ok(self.shared.leaks.get(name))
    }

    pub(super) fn test_object(&self, name: &ObjectName, handle: ObjectHandle) -> Result<()> {
        self.test_reading(name, handle)?;
        if self.can_be_wrapped(handle)? {
            self.shared.leaks.add(name, Leak::Extractable);
        }
        Ok(())
    }

    pub(super) fn test_reading(&self, name: &ObjectName, handle: ObjectHandle) -> Result<()> {
        if self.can_be_read(handle)? {
            self.shared.leaks.add(name, Leak::Readable);
        }
        Ok(())
    }

    /// Whether the token returns the key's value.
    pub(super) fn can_be_read(&self, key: ObjectHandle) -> Result<bool> {
        // Tokens refuse this with many different codes, so any error counts as a refusal...
        let found = self.raw.get_attributes(key, &[AttributeType::Value]).unwrap_or_default();
        let is_value = |attribute: &Attribute| matches!(attribute, Attribute::Value(bytes) if bytes.iter().any(|&byte| byte != 0));
        if found.iter().any(is_value) {
            return Ok(true);
        }
        // ...provided that the token answers a harmless question about the same key.
        self.raw.get_attributes(key, &[AttributeType::Class]).trying_to("describe a key")?;
        Ok(false)
    }

    /// Whether the token lets the key out by wrapping it under another key.
    pub(super) fn can_be_wrapped(&self, key: ObjectHandle) -> Result<bool> {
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
        // This also proves that the token can unwrap. Otherwise a broken token would pass by refusing
        // everything.
        let protected_copy = self.unwrap_temporarily(envelope, &blob)?;
        let name = protected_copy.is_token_object().then(ObjectName::for_trial);
        drop(protected_copy);

        let other_uses = [Attribute::KeyType(KeyType::GENERIC_SECRET), Attribute::Sign(true)];
        let mut obtained = Vec::new();
        for weaker in templates::weakenings().into_iter().chain(other_uses) {
            let mut template = templates::protected(KeyUsage::Master, name.as_ref(), vec![]);
            for stated in &mut template {
                if stated.attribute_type() == weaker.attribute_type() {
                    *stated = weaker.clone();
                }
            }
            // A token may refuse the weak attribute or override it; the key that comes out tells which.
            let Ok(key) = self.unwrap_key(envelope, &blob, &template) else { continue };
            let key = self.temporary(key);
            let found = self.raw.get_attributes(*key, &[weaker.attribute_type()]).unwrap_or_default();
            if found.contains(&weaker) || self.can_be_read(*key)? {
                obtained.push(weaker);
            }
        }
        Ok(obtained)
    }
}
