//! The private files that hold the wrapping keys of auto and TOTP unlock slots.

use std::fs::{self, File, OpenOptions};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::key::{FORMAT, parse_versioned};
use super::slot::{Id, WrappingKey};
use super::totp::TotpState;
use crate::crypto::secret::{SecretKey, SecretText, reveal, secret_text};
use crate::support::encoding::{from_base64, to_base64};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::{files, permissions, text};

secret_text! {
    /// A wrapping key in base64.
    WrappingKeyText
}

/// The folder of secret files. Several tables may share it.
#[derive(Clone)]
pub struct SecretFiles(pub PathBuf);

#[derive(Serialize, Deserialize)]
pub(super) struct SecretFile {
    format: u32,
    table: Id,
    #[serde(serialize_with = "reveal")]
    wrapping_key: WrappingKeyText,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub totp: Option<TotpState>,
}

impl SecretFile {
    pub fn wrapping_key(&self) -> Option<WrappingKey> {
        WrappingKey::from_slice(&Zeroizing::new(from_base64(self.wrapping_key.expose())?))
    }
}

/// Proof that the folder is locked for writing, against other threads and other processes.
pub(super) struct WriteLock {
    _held: File,
}

impl SecretFiles {
    pub(super) fn create(&self, table: Id, key: &WrappingKey, totp: Option<TotpState>) -> Result<Id> {
        files::create_durable_folder(&self.0)?;
        let file = Id::random();
        let wrapping_key = WrappingKeyText::new(to_base64(key.expose()));
        self.write(&self.lock()?, file, &SecretFile { format: FORMAT, table, wrapping_key, totp })?;
        Ok(file)
    }

    pub(super) fn has(&self, table: Id, file: Id) -> bool {
        !matches!(self.path(table, file).try_exists(), Ok(false))
    }

    pub(super) fn read(&self, table: Id, file: Id) -> Result<SecretFile> {
        let path = self.path(table, file);
        if !self.has(table, file) {
            refuse!(
                SecretFileUnusable,
                "the secret file {} is missing; put it back, or open by another unlock slot",
                path.display()
            );
        }
        if let Some(exposure) = permissions::exposure(&path) {
            refuse!(
                SecretFileUnusable,
                "the secret file {exposure}; chmod it to 600, or to 640 with one of this process's groups, and rekey if anyone may have read it"
            );
        }
        parse(&path)?.filter(|contents| contents.table == table).ok_or_else(|| self.damaged(table, file))
    }

    pub(super) fn write(&self, _lock: &WriteLock, file: Id, contents: &SecretFile) -> Result<()> {
        let json = Zeroizing::new(serde_json::to_string_pretty(contents).map_err(Error::internal)? + "\n");
        permissions::rewrite_secret(&self.path(contents.table, file), json.as_bytes()).map_err(unusable)
    }

    pub(super) fn lock(&self) -> Result<WriteLock> {
        if !files::is_writable(&self.0) {
            refuse!(
                SecretFileUnusable,
                "{} is read-only, so no secret file can change and no TOTP code can be marked as used; make it writable",
                self.0.display()
            );
        }
        let path = self.0.join(".lock");
        let opened = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path);
        let cannot_lock = |cause| unusable(files::failure("lock", &path, cause));
        let file = opened.map_err(cannot_lock)?;
        file.lock().map_err(cannot_lock)?;
        Ok(WriteLock { _held: file })
    }

    /// Also deletes this table's temporary files that a crash left behind, because each holds a wrapping
    /// key.
    pub(super) fn delete(&self, table: Id, unused: &[Id]) -> Result<()> {
        let is_ours = |draft: &PathBuf| matches!(parse(draft), Ok(Some(contents)) if contents.table == table);
        let to_delete = || -> Vec<_> {
            let present =
                unused.iter().filter(|&&file| self.has(table, file)).map(|&file| self.path(table, file));
            present.chain(files::temp_files_in(&self.0).into_iter().filter(is_ours)).collect()
        };
        // Check before locking, so that a read-only folder with nothing to delete is not an error.
        if to_delete().is_empty() {
            return Ok(());
        }
        let _lock = self.lock()?;
        for path in to_delete() {
            let link_target = path.canonicalize().ok().filter(|_| path.is_symlink());
            match fs::remove_file(&path) {
                Err(cause) if cause.kind() != ErrorKind::NotFound => {
                    return Err(unusable(files::failure("delete", &path, cause)));
                }
                _ => {}
            }
            // The target is outside our folder, so it is not ours to delete.
            if let Some(target) = link_target {
                tracing::warn!(
                    "only the link to the secret file {} was deleted; delete it too",
                    target.display()
                );
            }
        }
        files::sync_folder(&self.0)
    }

    pub(super) fn damaged(&self, table: Id, file: Id) -> Error {
        Code::SecretFileUnusable.with_message(format!(
            "the secret file {} is damaged; put a good copy back, or open by another unlock slot",
            self.path(table, file).display()
        ))
    }

    fn path(&self, table: Id, file: Id) -> PathBuf {
        self.0.join(format!("{table}-{file}.json"))
    }
}

fn parse(path: &Path) -> Result<Option<SecretFile>> {
    parse_versioned(&text::decode(&files::read(path).map_err(unusable)?), &path.display().to_string())
}

fn unusable(error: Error) -> Error {
    Code::SecretFileUnusable.with_message(error.message)
}
