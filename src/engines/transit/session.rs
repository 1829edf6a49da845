//! One call's use of one key: which versions it may use, each opened once.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Transit;
use super::fields::Number;
use super::material::record_id;
use crate::audit::Call;
use crate::custody::{OpenRecord, raced};
use crate::store::TransitKeyRow;
use crate::support::error::{Code, Error, Result, refuse};

/// Each try has found its version spent and seen the key rotate.
const MAX_ROTATIONS_IN_A_TRY: usize = 64;

pub(super) struct Session<'a> {
    transit: &'a Transit,
    call: &'a Call,
    pub key: Arc<TransitKeyRow>,
    is_fresh: bool,
    opened: BTreeMap<i64, Arc<OpenRecord>>,
}

impl<'a> Session<'a> {
    pub fn begin(transit: &'a Transit, call: &'a Call, name: &str) -> Result<Self> {
        Ok(Self { transit, call, key: transit.load(name)?, is_fresh: false, opened: BTreeMap::new() })
    }

    /// For an encryption, whose nonce it counts. A key whose budget has run out rotates first.
    pub fn for_encrypting(&mut self, asked: Option<Number>) -> Result<(i64, Arc<OpenRecord>)> {
        for _ in 0..MAX_ROTATIONS_IN_A_TRY {
            let (version, opened) = self.for_making(asked)?;
            if self.transit.spend_nonce(&self.key, version, &opened.identity.id)? {
                return Ok((version, opened));
            }
            if asked.is_some_and(|asked| asked.0 != 0) {
                refuse!(
                    BadVersion,
                    "version {version} has used up its nonce budget, or comes from a backup; leave key_version out"
                );
            }
            self.transit.rotate_if_unchanged(&self.key, "nonce budget")?;
            self.refresh()?;
        }
        Err(raced())
    }

    /// For something new: the latest version, or an allowed one that the caller asks for.
    pub fn for_making(&mut self, asked: Option<Number>) -> Result<(i64, Arc<OpenRecord>)> {
        let version =
            asked.map(|asked| asked.0).filter(|version| *version != 0).unwrap_or(self.key.latest_version);
        let least = self.key.min_encryption_version.max(self.key.min_decryption_version);
        if version < least {
            refuse!(
                BadVersion,
                "version {version} is below the key's minimum of {least}; leave key_version out"
            );
        }
        self.open(version).map(|opened| (version, opened))
    }

    /// For something that was made earlier.
    pub fn for_reading(&mut self, version: i64) -> Result<Arc<OpenRecord>> {
        let least = self.key.min_decryption_version;
        if version < least {
            refuse!(
                BadVersion,
                "version {version} is disallowed by policy (too old): the key's min_decryption_version is {least}; lower that to read this"
            );
        }
        self.open(version)
    }

    fn open(&mut self, version: i64) -> Result<Arc<OpenRecord>> {
        if let Some(opened) = self.opened.get(&version) {
            return Ok(opened.clone());
        }
        // Another replica may have rotated the key a moment ago.
        if version > self.key.latest_version && !self.is_fresh {
            self.refresh()?;
        }
        if version > self.key.latest_version {
            return Err(no_such_version(version));
        }
        let cache_ttl = self.key.cache_ttl.0;
        let Some(opened) = self.transit.custody.open(&record_id(&self.key.id, version), cache_ttl)? else {
            if self.transit.db.read(|tx| tx.transit_version(&self.key.id, version))?.is_some() {
                refuse!(
                    RecordDamaged,
                    "version {version} of the key is gone from the database; have a security officer restore a backup"
                );
            }
            return Err(no_such_version(version));
        };
        self.call.note("key_version", version);
        self.opened.insert(version, opened.clone());
        Ok(opened)
    }

    fn refresh(&mut self) -> Result<()> {
        let key = self.transit.reload(&self.key.name)?;
        // Or a rewrap could decrypt under one key, and encrypt under one that its caller has put in its place.
        if key.id != self.key.id {
            return Err(raced());
        }
        (self.key, self.is_fresh) = (key, true);
        Ok(())
    }
}

fn no_such_version(version: i64) -> Error {
    Code::BadVersion
        .with_message(format!("the key has no version {version}; check that this is the right key"))
}
