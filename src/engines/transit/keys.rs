//! Creating, reading, configuring and deleting a key.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::fields::{Flag, Number, Period, is_set};
use super::material::record_id;
use super::rotation::destroy_versions;
use super::{Answer, NO_SUCH_KEY, Transit, authorise, key_named, unsupported};
use crate::access::{Action, Owner, Resource};
use crate::audit::Call;
use crate::crypto::random;
use crate::custody::retry_on_race;
use crate::store::{Change, Derivation, TransitKeyRow, Tx, visible_page};
use crate::support::error::{Code, Result, refuse};
use crate::support::page::{MAX_PAGE_LIMIT, Page};
use crate::support::text;
use crate::support::time::{Span, Time};

const KEY_TYPE: &str = "aes256-gcm96";
const MIN_PERIOD: Span = Span::seconds(3600);

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct NewTransitKey {
    /// Only `aes256-gcm96`.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// Each `context` gets a key of its own.
    pub derived: Option<Flag>,
    /// An hour or more; 0 is never.
    pub auto_rotate_period: Option<Period>,
    /// How long a version stays in memory. With 0, the token unwraps it for every call.
    pub cache_ttl: Option<Period>,
    /// Refused, unless it is false.
    pub convergent_encryption: Option<Flag>,
    /// Refused, unless it is false.
    pub exportable: Option<Flag>,
    /// Refused, unless it is false.
    pub allow_plaintext_backup: Option<Flag>,
    /// Refused, unless it is 0.
    pub key_size: Option<Number>,
}

/// What is left out stays as it is.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct KeyConfig {
    pub min_decryption_version: Option<Number>,
    /// 0 lets a caller ask for any version that decrypts.
    pub min_encryption_version: Option<Number>,
    pub deletion_allowed: Option<Flag>,
    pub auto_rotate_period: Option<Period>,
    pub cache_ttl: Option<Period>,
    /// Refused, unless it is false.
    pub exportable: Option<Flag>,
    /// Refused, unless it is false.
    pub allow_plaintext_backup: Option<Flag>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct TransitKeyView {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// Each version that decrypts, with when it was made, in seconds since 1970.
    #[schema(value_type = BTreeMap<String, i64>)]
    pub keys: BTreeMap<i64, i64>,
    pub latest_version: i64,
    pub min_available_version: i64,
    pub min_decryption_version: i64,
    pub min_encryption_version: i64,
    pub deletion_allowed: bool,
    pub auto_rotate_period: i64,
    pub cache_ttl: i64,
    pub derived: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    kdf: Option<Derivation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    convergent_encryption: Option<bool>,
    allow_plaintext_backup: bool,
    exportable: bool,
    imported_key: bool,
    soft_deleted: bool,
    supports_decryption: bool,
    supports_derivation: bool,
    supports_encryption: bool,
    supports_signing: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyList {
    pub keys: Vec<String>,
    /// Only where `limit` ended the list early.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
}

impl Transit {
    /// A key that exists is left as it is.
    pub fn create(
        &self,
        call: &Call,
        caller: &Owner,
        name: &str,
        new: &NewTransitKey,
    ) -> Result<Answer<TransitKeyView>> {
        authorise(call, caller, Action::Write, name)?;
        let mut answer = Answer::ok(self.add_key(call, name, new)?);
        let differs = |asked: Option<Period>, is: i64| asked.is_some_and(|asked| asked.0.as_seconds() != is);
        let key = &answer.data;
        if is_set(new.derived) != key.derived
            || differs(new.cache_ttl, key.cache_ttl)
            || differs(new.auto_rotate_period, key.auto_rotate_period)
        {
            answer.warnings.push("the key already exists with other settings, and was left as it is".into());
        }
        Ok(answer)
    }

    pub(super) fn add_key(&self, call: &Call, name: &str, new: &NewTransitKey) -> Result<TransitKeyView> {
        check_type(new.kind.as_deref())?;
        if is_set(new.convergent_encryption) {
            return Err(unsupported("convergent_encryption"));
        }
        if new.key_size.is_some_and(|size| size.0 != 0) {
            return Err(unsupported("key_size"));
        }
        let NewTransitKey { auto_rotate_period, cache_ttl, exportable, allow_plaintext_backup, .. } = *new;
        let config = KeyConfig {
            auto_rotate_period,
            cache_ttl,
            exportable,
            allow_plaintext_backup,
            ..KeyConfig::default()
        };
        let key = config.applied_to(self.new_key(name, is_set(new.derived).then_some(Derivation::Hkdf)))?;
        let existing = |tx: &mut Tx| tx.transit_key(name)?.map(|key| view(tx, key)).transpose();
        if let Some(existing) = self.db.read(existing)? {
            return Ok(existing);
        }
        retry_on_race(|| {
            let first = self.random_version(&key.id, 1)?;
            call.commit(&self.db, |tx| {
                if let Some(existing) = existing(tx)? {
                    return Ok(existing);
                }
                call.note("created", true);
                tx.insert(&key).and_then(|()| first.store(tx))?;
                view(tx, key.clone())
            })
        })
    }

    pub(super) fn new_key(&self, name: &str, derivation: Option<Derivation>) -> TransitKeyRow {
        TransitKeyRow {
            name: name.into(),
            id: random::id(),
            derivation,
            latest_version: 1,
            min_decryption_version: 1,
            min_encryption_version: 0,
            min_available_version: 0,
            deletion_allowed: false,
            auto_rotate_period: Span::seconds(0),
            cache_ttl: self.default_cache_ttl.whole_seconds(),
            rotated_at: Time::now(),
        }
    }

    pub fn read(&self, call: &Call, caller: &Owner, name: &str) -> Result<TransitKeyView> {
        authorise(call, caller, Action::Read, name)?;
        self.db.read(|tx| {
            let key =
                tx.transit_key(name)?.ok_or_else(|| Code::TransitKeyNotFound.with_message(NO_SUCH_KEY))?;
            view(tx, key)
        })
    }

    /// Those that the caller may read. Without a limit, all of them, as these clients do not page.
    pub fn list(&self, caller: &Owner, page: &Page) -> Result<KeyList> {
        let readable = |key: &TransitKeyRow| caller.may(Action::Read, Resource::Transit(&key.name));
        let mut list = KeyList { keys: Vec::new(), next_cursor: Some(page.after().into()) };
        while list.next_cursor.is_some() && (list.keys.is_empty() || page.limit.is_none()) {
            let next = Page { limit: page.limit.or(Some(MAX_PAGE_LIMIT)), cursor: list.next_cursor };
            let found =
                self.db.read(|tx| visible_page(tx, &next, Tx::transit_keys, |key| &key.name, readable))?;
            list.keys.extend(found.items.into_iter().map(|key| key.name));
            list.next_cursor = found.next_cursor;
        }
        if list.keys.is_empty() {
            refuse!(
                TransitKeyNotFound,
                "there is no transit key that you may read; `keyward transit create` makes one"
            );
        }
        Ok(list)
    }

    pub fn configure(
        &self,
        call: &Call,
        caller: &Owner,
        name: &str,
        config: &KeyConfig,
    ) -> Result<Answer<TransitKeyView>> {
        authorise(call, caller, Action::Write, name)?;
        let mut answer = Answer::ok(call.commit(&self.db, |tx| {
            let old = key_named(tx, name)?;
            let key = config.applied_to(old.clone())?;
            // A version leaves memory when it may no longer decrypt, or stay so long.
            for row in tx.transit_versions(&key.id)? {
                let shut_out =
                    (old.min_decryption_version..key.min_decryption_version).contains(&row.version);
                if shut_out || key.cache_ttl < old.cache_ttl {
                    tx.announce(Change::Record(record_id(&key.id, row.version)));
                }
            }
            call.note("min_decryption_version", key.min_decryption_version)
                .note("min_encryption_version", key.min_encryption_version)
                .note("deletion_allowed", key.deletion_allowed)
                .note("auto_rotate_period", key.auto_rotate_period.as_seconds())
                .note("cache_ttl", key.cache_ttl.as_seconds());
            save(tx, &key).and_then(|()| view(tx, key))
        })?);
        if config.min_decryption_version.is_some_and(|version| version.0 == 0) {
            answer.warnings.push("versions start at 1, so min_decryption_version is 1".into());
        }
        Ok(answer)
    }

    pub fn delete(&self, call: &Call, caller: &Owner, name: &str) -> Result<()> {
        authorise(call, caller, Action::Write, name)?;
        call.commit(&self.db, |tx| {
            let key = key_named(tx, name)?;
            if !key.deletion_allowed {
                refuse!(DeletionNotAllowed, "deletion is not allowed for this key, since nothing that it encrypted would open again; set deletion_allowed in its config first");
            }
            tx.announce(Change::TransitKey(name.into()));
            destroy_versions(tx, &key, i64::MAX).and_then(|()| tx.delete(&key))
        })
    }
}

impl KeyConfig {
    fn applied_to(&self, key: TransitKeyRow) -> Result<TransitKeyRow> {
        for (flag, name) in
            [(self.exportable, "exportable"), (self.allow_plaintext_backup, "allow_plaintext_backup")]
        {
            if is_set(flag) {
                return Err(unsupported(&format!("{name}, since no transit key leaves it")));
            }
        }
        let seconds =
            |period: Option<Period>, old| period.map_or(old, |period| Span::whole_seconds(period.0));
        let key = TransitKeyRow {
            min_decryption_version: self
                .min_decryption_version
                .map_or(key.min_decryption_version, |least| if least.0 == 0 { 1 } else { least.0 }),
            min_encryption_version: self
                .min_encryption_version
                .map_or(key.min_encryption_version, |least| least.0),
            deletion_allowed: self.deletion_allowed.map_or(key.deletion_allowed, |flag| flag.0),
            auto_rotate_period: seconds(self.auto_rotate_period, key.auto_rotate_period),
            cache_ttl: seconds(self.cache_ttl, key.cache_ttl),
            ..key
        };
        check_settings(&key).map(|()| key)
    }
}

pub(super) fn check_settings(key: &TransitKeyRow) -> Result<()> {
    let to_decrypt = key.min_decryption_version;
    let to_encrypt = key.min_encryption_version;
    let oldest = key.min_available_version;
    let latest = key.latest_version;
    if oldest < 0 || !(oldest.max(1)..=latest).contains(&to_decrypt) {
        refuse!(BadVersion, "min_decryption_version is out of range; give {} to {latest}", oldest.max(1));
    }
    if !(to_decrypt..=latest).contains(&to_encrypt) && (to_encrypt, oldest) != (0, 0) {
        refuse!(
            BadVersion,
            "min_encryption_version is out of range; give {to_decrypt}, which is min_decryption_version, to {latest}"
        );
    }
    if !key.auto_rotate_period.0.is_zero() && key.auto_rotate_period < MIN_PERIOD {
        refuse!(Invalid, "auto_rotate_period is under an hour; give an hour or more, or 0 for never");
    }
    Ok(())
}

pub(super) fn check_type(kind: Option<&str>) -> Result<()> {
    match kind {
        None | Some("" | KEY_TYPE) => Ok(()),
        Some(other) => Err(unsupported(&format!(
            "the key type {:?}, only {KEY_TYPE}",
            text::truncated(text::redact_api_token(other), 24)
        ))),
    }
}

pub(super) fn save(tx: &mut Tx, key: &TransitKeyRow) -> Result<()> {
    tx.announce(Change::TransitKey(key.name.clone()));
    tx.save(key)
}

pub(super) fn view(tx: &mut Tx, key: TransitKeyRow) -> Result<TransitKeyView> {
    let decrypting =
        tx.transit_versions(&key.id)?.into_iter().filter(|row| row.version >= key.min_decryption_version);
    Ok(TransitKeyView {
        kind: KEY_TYPE.into(),
        keys: decrypting.map(|row| (row.version, row.created_at.seconds())).collect(),
        latest_version: key.latest_version,
        min_available_version: key.min_available_version,
        min_decryption_version: key.min_decryption_version,
        min_encryption_version: key.min_encryption_version,
        deletion_allowed: key.deletion_allowed,
        auto_rotate_period: key.auto_rotate_period.as_seconds(),
        cache_ttl: key.cache_ttl.as_seconds(),
        derived: key.derivation.is_some(),
        kdf: key.derivation,
        convergent_encryption: key.derivation.map(|_| false),
        supports_decryption: true,
        supports_derivation: true,
        supports_encryption: true,
        name: key.name,
        ..TransitKeyView::default()
    })
}
