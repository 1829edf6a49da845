//! The key file and the table of unlock slots, and the order of writes that keeps them consistent.
//!
//! Two files cannot be replaced atomically. So when both change, the new table is written first with the new
//! encrypted key inside it, and that rename is the commit. Then the key file is written, and the table is
//! written again without the key. After a crash at any point, the two files still open.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::koi::KoiFiles;
use crate::support::encoding::Base64;
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::files::{self, AtomicFile};
use crate::support::text;

use crate::unlock::{Protected, SlotTable};

pub const KEY_FILE: &str = "ca-key.enc";
pub const TABLE_FILE: &str = "unlock-slots.json";
pub const CERTIFICATE_FILE: &str = "ca-cert.pem";

pub enum Stored {
    Ours(Pair),
    Koi(KoiFiles),
}

pub struct Pair {
    pub table: SlotTable,
    pub key: Protected,
    /// The key was read from inside the table, and has not yet been written to its own file.
    pub unfinished: bool,
}

#[derive(Serialize, Deserialize)]
struct PendingKey {
    key: Protected,
    /// SHA-256 of the key file that this key is to replace, so that a different key file is never
    /// overwritten.
    replaces: Option<Base64>,
}

/// Holds the folder's lock while it lives.
pub struct Folder {
    pub path: PathBuf,
    pub writable: bool,
    _lock: File,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = files::open(path)?;
        let writable = files::is_writable(path);
        if writable {
            lock.lock().map_err(|cause| files::failure("lock", path, cause))?;
        } else {
            // Read-only media may have no locks, and reading without one harms nothing.
            let _ = lock.lock_shared();
        }
        Ok(Self { path: path.into(), writable, _lock: lock })
    }

    pub fn has(&self, name: &str) -> bool {
        self.path.join(name).symlink_metadata().is_ok()
    }

    pub fn require_writable(&self) -> Result<()> {
        if !self.writable {
            refuse!(Failed, "{} is read-only; make it writable, or work on a copy", self.path.display());
        }
        Ok(())
    }

    pub fn read(&self) -> Result<Stored> {
        let table = self.json(TABLE_FILE)?;
        // Koi's table has a `version`, where ours has a `format`.
        if let Some(table) = table.as_ref().filter(|table| table.get("version").is_none()) {
            return self.read_ours(table).map(Stored::Ours);
        }
        let Some(key) = self.json(KEY_FILE)? else {
            if table.is_none() {
                refuse!(
                    Failed,
                    "{} has no {KEY_FILE}; check --dir, or make one with `keyward keyfile protect`",
                    self.path.display()
                );
            }
            return Err(self.file_error(KEY_FILE, "is missing"));
        };
        match (key.get("format"), &table) {
            (None, _) => KoiFiles::parse(&key, table.as_ref())
                .map(Stored::Koi)
                .map_err(|error| error.context(self.path.display())),
            (Some(_), None) => Err(self.file_error(TABLE_FILE, "is missing")),
            (Some(_), Some(_)) => {
                Err(self.file_error(TABLE_FILE, "is Koi's, from before the key was migrated"))
            }
        }
    }

    fn read_ours(&self, json: &Value) -> Result<Pair> {
        let table = SlotTable::try_from(json.clone())
            .map_err(|error| error.context(self.path.join(TABLE_FILE).display()))?;
        let Some(pending) = json.get("pending_key") else {
            return Ok(Pair { table, key: self.read_key()?, unfinished: false });
        };
        let damaged = || self.file_error(TABLE_FILE, "is damaged");
        // Parse the key on its own first, to check its format.
        Protected::from_json(&pending["key"], &self.path.join(TABLE_FILE).display().to_string())?
            .ok_or_else(damaged)?;
        let pending = PendingKey::deserialize(pending).map_err(|_| damaged())?;
        let digest = self.key_digest()?;
        if digest.is_some()
            && digest != pending.replaces
            && !self.read_key().is_ok_and(|key| key == pending.key)
        {
            refuse!(
                UnlockDamaged,
                "{} holds a key from an interrupted change, and {KEY_FILE} was damaged or replaced since; move {KEY_FILE} aside to use the table's key",
                self.path.join(TABLE_FILE).display()
            );
        }
        Ok(Pair { table, key: pending.key, unfinished: true })
    }

    fn read_key(&self) -> Result<Protected> {
        let json = self.json(KEY_FILE)?.ok_or_else(|| self.file_error(KEY_FILE, "is missing"))?;
        Protected::from_json(&json, &self.path.join(KEY_FILE).display().to_string())?
            .ok_or_else(|| self.file_error(KEY_FILE, "is damaged, or older than the table"))
    }

    pub fn write_table(&self, table: &SlotTable) -> Result<()> {
        files::write_json(&self.path.join(TABLE_FILE), table)
    }

    /// Commits a change to both files. [`Self::finish`] must follow, now or in a later run.
    pub fn begin(&self, table: SlotTable, key: Protected) -> Result<Pair> {
        #[derive(Serialize)]
        struct Both<'a> {
            #[serde(flatten)]
            table: &'a SlotTable,
            pending_key: PendingKey,
        }
        let pending_key = PendingKey { key: key.clone(), replaces: self.key_digest()? };
        files::write_json(&self.path.join(TABLE_FILE), &Both { table: &table, pending_key })?;
        Ok(Pair { table, key, unfinished: true })
    }

    /// Moves a pending key to its own file. Also deletes temporary files that a crash left behind, because
    /// each is an old copy of the key or the table.
    pub fn finish(&self, pair: &mut Pair) -> Result<()> {
        if pair.unfinished {
            files::write_json(&self.path.join(KEY_FILE), &pair.key)?;
            self.write_table(&pair.table)?;
            pair.unfinished = false;
        }
        for draft in files::temp_files_in(&self.path) {
            fs::remove_file(&draft).map_err(|cause| files::failure("delete", &draft, cause))?;
        }
        Ok(())
    }

    pub fn write_certificate(&self, pem: &str) -> Result<()> {
        let path = self.path.join(CERTIFICATE_FILE);
        let mut draft = AtomicFile::beside(&path)?;
        draft.write_all(pem.as_bytes()).map_err(|cause| files::failure("write", &path, cause))?;
        draft.persist_if_absent()
    }

    pub fn bytes(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.has(name).then(|| Ok(files::read(&self.path.join(name))?.to_vec())).transpose()
    }

    fn key_digest(&self) -> Result<Option<Base64>> {
        Ok(self.bytes(KEY_FILE)?.map(|bytes| Base64(Sha256::digest(bytes).to_vec())))
    }

    fn json(&self, name: &str) -> Result<Option<Value>> {
        let Some(bytes) = self.bytes(name)? else { return Ok(None) };
        serde_json::from_str(&text::decode(&bytes))
            .map(Some)
            .map_err(|error| self.file_error(name, &format!("is damaged: bad JSON at line {}", error.line())))
    }

    fn file_error(&self, name: &str, what: &str) -> Error {
        Code::UnlockDamaged
            .with_message(format!("{} {what}; put a good copy back", self.path.join(name).display()))
    }
}
