//! The envelope and master keys as token objects: making, finding, using and destroying them.
//! Each step can be repeated, so that a retry adopts what a crash or a lost reply left behind.

use cryptoki::object::{Attribute, ObjectHandle};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::failure::Explain;
use super::session::Temporary;
use super::templates::{self, Use};
use super::{NonceMode, TokenSession, Wrapped};
use crate::crypto::random;
use crate::crypto::secret::{DataKey, KeyText, SecretKey, SecretText, secret_key};
use crate::support::error::{Code, Error, Result, refuse};

const MASTER_CHECK_AAD: &[u8] = b"keyward master check v1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum EnvelopeKind {
    /// Not even the PIN gives a master key's bytes.
    Locked,
    /// Asks less of the token and rotates without touching a record, but the PIN and the database
    /// together give the master keys.
    Rewrappable,
}

impl EnvelopeKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Locked => "locked",
            Self::Rewrappable => "rewrappable",
        }
    }
}

secret_key! {
    /// An envelope key that its owner brings, on its one way into the token.
    ImportedKey
}

impl ImportedKey {
    /// `source` names where the text comes from.
    pub fn from_hex(source: &str, text: &KeyText) -> Result<Self> {
        let digits = text.expose().trim_start_matches('\u{feff}').trim().trim_start_matches("0x");
        let digits = Zeroizing::new(
            digits.replace(|character: char| character.is_whitespace() || character == ':', ""),
        );
        Self::from_slice(&hex::decode(&*digits).map(Zeroizing::new).unwrap_or_default()).ok_or_else(|| {
            Code::Invalid
                .with_message(format!("{source} is not set to 64 hex digits; put the 256-bit key there"))
        })
    }
}

#[derive(Clone)]
pub struct ObjectName {
    pub id: Vec<u8>,
    pub label: String,
}

impl ObjectName {
    /// For a token object that is destroyed again at once. Only a crash leaves one behind.
    pub(super) fn for_trial() -> Self {
        Self { id: random::bytes::<16>().into(), label: "keyward trial key (safe to delete)".into() }
    }
}

#[derive(Clone)]
pub struct EnvelopeKey {
    pub name: ObjectName,
    /// A throwaway key that it wrapped, and that therefore no other key unwraps.
    pub check: Vec<u8>,
}

/// A master key under an envelope key.
#[derive(Clone)]
pub struct Blob {
    pub envelope: EnvelopeKey,
    pub bytes: Vec<u8>,
}

#[derive(Clone)]
pub struct MasterKey {
    pub name: ObjectName,
    pub blob: Option<Blob>,
    /// Zeros that it encrypted.
    pub check: Wrapped,
    pub nonce_mode: NonceMode,
}

impl TokenSession {
    pub fn wrap(&self, master: &MasterKey, aad: &[u8], key: &DataKey) -> Result<Wrapped> {
        self.encrypt(self.ready(master)?, master.nonce_mode, aad, key.expose())
    }

    /// `None` if the wrap is damaged, or belongs to other associated data.
    pub fn unwrap(&self, master: &MasterKey, aad: &[u8], wrapped: &Wrapped) -> Result<Option<DataKey>> {
        let opened = self.decrypt_or_blame(self.ready(master)?, master.nonce_mode, aad, wrapped)?;
        Ok(opened.and_then(|bytes| DataKey::from_slice(&bytes)))
    }

    /// A real operation that spends no nonce.
    pub fn probe(&self, master: &MasterKey) -> Result<()> {
        self.decrypt(self.ready(master)?, MASTER_CHECK_AAD, &master.check).map(drop)
    }

    /// Prefers a session object unwrapped from the blob, which tokens use several times faster.
    fn ready(&self, master: &MasterKey) -> Result<ObjectHandle> {
        let known = || self.common.ready.read().get(&master.name.id).copied();
        if let Some(handle) = known() {
            return Ok(handle);
        }
        let _objects = self.common.objects.lock();
        if let Some(handle) = known() {
            return Ok(handle);
        }
        let handle = match self.unwrap_master(master, None) {
            Ok(Some(copy)) => copy,
            _ => match self.find(&master.name)? {
                Some(object) if self.is_master(object, master)? => object,
                Some(_) => return Err(impostor(&master.name)),
                None => self.insist_on_blob(master)?.ok_or_else(|| missing(&master.name))?,
            },
        };
        // Callers wait for this after every reconnect, so it makes only the test that needs no other key,
        // and a failure to make it does not stop them. `test_master` makes both.
        drop(self.test_reading(&master.name, handle));
        self.common.ready.write().insert(master.name.id.clone(), handle);
        Ok(handle)
    }

    /// As a session object, or under a name as a token object. `None` without its envelope key.
    pub(super) fn unwrap_master(
        &self,
        master: &MasterKey,
        name: Option<&ObjectName>,
    ) -> Result<Option<ObjectHandle>> {
        let Some(blob) = &master.blob else { return Ok(None) };
        let Some(envelope) = self.find(&blob.envelope.name)? else { return Ok(None) };
        let template = templates::protected(Use::Master, name, vec![]);
        let copy = self.temporary(self.unwrap_key(envelope, &blob.bytes, &template)?);
        Ok(self.is_master(*copy, master)?.then(|| copy.keep()))
    }

    /// A replica's own token has only the envelope key. One failed unwrap must not pass for a lost master.
    fn insist_on_blob(&self, master: &MasterKey) -> Result<Option<ObjectHandle>> {
        let Some(blob) = &master.blob else { return Ok(None) };
        if self.find(&blob.envelope.name)?.is_none() {
            return Ok(None);
        }
        match self.unwrap_master(master, None) {
            Err(error) if error.code == Code::TokenUnfit => self.unwrap_master(master, Some(&master.name)),
            // The blob is to blame only if the token unwraps another.
            Err(_) => self.envelope(&blob.envelope).map(|_| self.unwrap_master(master, None).unwrap_or(None)),
            found => found,
        }
    }

    fn is_master(&self, handle: ObjectHandle, master: &MasterKey) -> Result<bool> {
        Ok(self.decrypt_or_blame(handle, master.nonce_mode, MASTER_CHECK_AAD, &master.check)?.is_some())
    }

    pub fn holds(&self, name: &ObjectName) -> Result<bool> {
        let _objects = self.common.objects.lock();
        Ok(self.find(name)?.is_some())
    }

    pub fn verify_envelope(&self, envelope: &EnvelopeKey) -> Result<()> {
        let _objects = self.common.objects.lock();
        self.envelope(envelope).map(drop)
    }

    fn envelope(&self, envelope: &EnvelopeKey) -> Result<ObjectHandle> {
        let handle = self.find(&envelope.name)?.ok_or_else(|| missing(&envelope.name))?;
        // Some tokens make a token object for each unwrap, so a key is checked once for each connection.
        if self.common.ready.read().get(&envelope.name.id) == Some(&handle) {
            return Ok(handle);
        }
        let unwrapped = match self.unwrap_temporarily(handle, &envelope.check) {
            Ok(key) => key,
            Err(_) => {
                // The key is to blame only if it unwraps what it wraps now, and still not the check.
                self.unwrap_temporarily(handle, &self.wrap_new_key(handle)?)?;
                self.unwrap_temporarily(handle, &envelope.check).map_err(|_| impostor(&envelope.name))?
            }
        };
        if unwrapped.is_token_object() {
            self.common.ready.write().insert(envelope.name.id.clone(), handle);
        }
        Ok(handle)
    }

    pub fn create_envelope(
        &self,
        name: &ObjectName,
        kind: EnvelopeKind,
        imported: Option<&ImportedKey>,
    ) -> Result<EnvelopeKey> {
        let _objects = self.common.objects.lock();
        let handle = match self.adopt_envelope(name, kind, imported.is_some())? {
            Some(handle) => handle,
            None => self.new_envelope_object(Some(name), kind, imported)?,
        };
        let check = self.wrap_new_key(handle)?;
        // An adopted object may date from a try with another key.
        if let Some(key) = imported
            && !self.unwraps(&check, key)?
        {
            refuse!(
                Invalid,
                "an earlier try began with another envelope key; run the command again with that key"
            );
        }
        Ok(EnvelopeKey { name: name.clone(), check })
    }

    /// Whether `key` is the one that made this check value. It creates no token object.
    pub fn is_envelope(&self, envelope: &EnvelopeKey, key: &ImportedKey) -> Result<bool> {
        let _objects = self.common.objects.lock();
        self.unwraps(&envelope.check, key)
    }

    /// The copy is not locked, since some tokens have no protected session objects. Only this process
    /// sees it, and that has the key's bytes already.
    fn unwraps(&self, check: &[u8], key: &ImportedKey) -> Result<bool> {
        let given = self.temporary(self.new_envelope_object(None, EnvelopeKind::Rewrappable, Some(key))?);
        let unwraps = |blob: &[u8]| {
            self.unwrap_key(*given, blob, &templates::wrappable()).map(|key| drop(self.temporary(key)))
        };
        if unwraps(check).is_ok() {
            return Ok(true);
        }
        // The key is to blame only if it unwraps what it wraps now, and still not the check.
        unwraps(&self.wrap_new_key(*given)?)?;
        Ok(unwraps(check).is_ok())
    }

    pub(super) fn new_envelope_object(
        &self,
        name: Option<&ObjectName>,
        kind: EnvelopeKind,
        imported: Option<&ImportedKey>,
    ) -> Result<ObjectHandle> {
        let mut extra = match kind {
            // Under another mechanism, such as AES-CBC, unwrapping would decrypt blobs piece by piece.
            EnvelopeKind::Locked => vec![
                templates::unwrap_only_as_protected(),
                Attribute::AllowedMechanisms(vec![self.wrap_mechanism().mechanism_type()]),
            ],
            EnvelopeKind::Rewrappable => Vec::new(),
        };
        extra.extend(imported.map(|key| Attribute::Value(key.expose().to_vec())));
        let template = templates::protected(Use::Envelope, name, extra);
        match imported {
            Some(_) => self.session.create_object(&template).trying_to("import the envelope key"),
            None => self.generate(&template),
        }
    }

    /// A master is born as a session object, since a non-extractable key cannot be wrapped.
    pub fn new_master_blob(&self, envelope: &EnvelopeKey) -> Result<Vec<u8>> {
        let _objects = self.common.objects.lock();
        self.wrap_new_key(self.envelope(envelope)?)
    }

    pub(super) fn wrap_new_key(&self, envelope: ObjectHandle) -> Result<Vec<u8>> {
        let key = self.temporary(self.generate(&templates::wrappable())?);
        self.wrap_key(envelope, *key)
    }

    /// Unwraps the blob as the master's token object, and returns its check value.
    pub fn create_master(&self, name: &ObjectName, blob: &Blob, nonce_mode: NonceMode) -> Result<Wrapped> {
        let _objects = self.common.objects.lock();
        let envelope = self.envelope(&blob.envelope)?;
        // An object with this id may be from an earlier try, or planted by someone who has the PIN.
        // Only the blob is known to be the master, so the object is made from it again.
        if let Some(earlier) = self.find(name)? {
            self.common.ready.write().remove(&name.id);
            self.destroy(earlier)?;
        }
        let template = templates::protected(Use::Master, Some(name), vec![]);
        let handle = self.unwrap_key(envelope, &blob.bytes, &template)?;
        self.round_trip(handle, nonce_mode)?;
        self.encrypt(handle, nonce_mode, MASTER_CHECK_AAD, &[0; 32])
    }

    /// The envelope key that an earlier try made. Two kinds of object are removed instead: one that
    /// we cannot have made, and one with no value, which SoftHSM2 leaves if it is killed in mid-write.
    fn adopt_envelope(
        &self,
        name: &ObjectName,
        kind: EnvelopeKind,
        is_imported: bool,
    ) -> Result<Option<ObjectHandle>> {
        let Some(object) = self.find(name)? else { return Ok(None) };
        for _ in 0..2 {
            // The caller compares an imported key with the bytes that it was given.
            if self.wrap_new_key(object).is_ok() && (is_imported || self.was_generated_protected(object)?) {
                return Ok(Some(object));
            }
            // The object is to blame only if the token works with another key.
            self.wrap_new_key(*self.trial_envelope(kind, None)?)?;
        }
        self.destroy(object)?;
        Ok(None)
    }

    /// Whether the token made this key itself, and has never let it be read or used as a plain cipher.
    fn was_generated_protected(&self, key: ObjectHandle) -> Result<bool> {
        let expected = [
            Attribute::Local(true),
            Attribute::AlwaysSensitive(true),
            Attribute::NeverExtractable(true),
            Attribute::Encrypt(false),
            Attribute::Decrypt(false),
            Attribute::Derive(false),
        ];
        let types: Vec<_> = expected.iter().map(Attribute::attribute_type).collect();
        let found = self.session.get_attributes(key, &types).trying_to("describe a key")?;
        Ok(found.iter().all(|attribute| expected.contains(attribute)))
    }

    /// A throwaway envelope key. With a name it is a token object.
    pub(super) fn trial_envelope(
        &self,
        kind: EnvelopeKind,
        name: Option<&ObjectName>,
    ) -> Result<Temporary<'_>> {
        Ok(self.temporary(self.new_envelope_object(name, kind, None)?))
    }

    /// Moves a master from a rewrappable envelope key to another, without its leaving the token.
    pub fn rewrap_master(&self, master: &MasterKey, blob: &Blob, to: &EnvelopeKey) -> Result<Vec<u8>> {
        let _objects = self.common.objects.lock();
        let key = self.temporary(self.unwrap_key(
            self.envelope(&blob.envelope)?,
            &blob.bytes,
            &templates::wrappable(),
        )?);
        let to = self.envelope(to)?;
        let bytes = self.wrap_key(to, *key)?;
        match self
            .unwrap_key(to, &bytes, &templates::protected(Use::Master, None, vec![]))
            .map(|copy| self.temporary(copy))
        {
            Ok(copy) if !self.is_master(*copy, master)? => Err(impostor(&master.name)),
            Err(error) if error.code != Code::TokenUnfit => Err(error),
            _ => Ok(bytes),
        }
    }

    pub fn destroy_key(&self, name: &ObjectName) -> Result<()> {
        let _objects = self.common.objects.lock();
        let in_use = self.common.ready.write().remove(&name.id);
        let object = self.find(name)?;
        for handle in in_use.filter(|handle| Some(*handle) != object).into_iter().chain(object) {
            self.destroy(handle)?;
        }
        if self.find(name)?.is_some() {
            refuse!(
                TokenUnfit,
                "the token still holds {} after destroying it; remove it with the vendor's tools",
                name.label
            );
        }
        Ok(())
    }
}

fn missing(name: &ObjectName) -> Error {
    Code::WrongToken.with_message(format!(
        "the token does not hold the key {}: it is the wrong token or an empty one, or this user may not read its files; \
         nothing was created. Point the config at the right token, or if that is lost run `keyward recover`",
        name.label
    ))
}

fn impostor(name: &ObjectName) -> Error {
    Code::WrongToken.with_message(format!(
        "the token's object with the id of {} is another key (its check value differs); point the config at the right token",
        name.label
    ))
}
