//! Writes a private key and its chain to the output folder. The two are replaced atomically, so a crash
//! never leaves a key beside the wrong chain.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::support::error::Result;
use crate::support::time::Time;
use crate::support::{files, text};

const KEY_FILE: &str = "privkey.pem";
const CHAIN_FILE: &str = "fullchain.pem";
/// [`folder_name`] never starts with a dot, so this cannot collide with a certificate's folder.
const STAGING_FOLDER: &str = ".keyward-staging";
const MAX_FOLDER_NAME_LEN: usize = 200;

/// Maps each certificate name to a distinct, safe path component. Characters that are special in a path, on
/// a command line or to a terminal are percent-encoded.
pub fn folder_name(name: &str) -> String {
    let mut folder = String::new();
    for (index, character) in name.char_indices() {
        if matches!(character, '/' | '\\' | '%')
            || text::is_display_control(character)
            || (index == 0 && matches!(character, '.' | '-'))
        {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                folder.push_str(&format!("%{byte:02X}"));
            }
        } else {
            folder.push(character);
        }
    }
    if folder.is_empty() || folder.len() > MAX_FOLDER_NAME_LEN {
        folder = format!(
            "{}%%{}",
            text::truncated(&folder, MAX_FOLDER_NAME_LEN),
            hex::encode(&Sha256::digest(name)[..16])
        );
    }
    folder
}

/// The folder of one certificate, under the output folder.
pub struct Target {
    out: PathBuf,
    pub path: PathBuf,
}

impl Target {
    pub fn new(out: &Path, name: &str) -> Self {
        Self { out: out.into(), path: out.join(folder_name(name)) }
    }

    /// The digest of the installed key and chain. `None` unless both are regular files and the key's mode
    /// gives its group no write access and others no access.
    pub fn digest(&self) -> Option<String> {
        Some(pair_digest(&self.read(KEY_FILE, 0o027)?, &self.read(CHAIN_FILE, 0)?))
    }

    /// Whether the key that is there now has this [`key_digest`].
    pub fn has_key(&self, digest: &str) -> bool {
        self.read(KEY_FILE, 0).is_some_and(|found| key_digest(&found) == digest)
    }

    pub fn has_any_key(&self) -> bool {
        self.is_real_folder() && fs::symlink_metadata(self.path.join(KEY_FILE)).is_ok()
    }

    /// Checks the file type before opening, because a symlink may point anywhere and a pipe would block.
    fn read(&self, name: &str, forbidden_mode: u32) -> Option<Zeroizing<Vec<u8>>> {
        let path = self.path.join(name);
        let found = fs::symlink_metadata(&path).ok().filter(|_| self.is_real_folder())?;
        if !found.is_file() || found.permissions().mode() & forbidden_mode != 0 {
            return None;
        }
        files::read(&path).ok()
    }

    /// Builds a staging folder and atomically exchanges it with the current one. Other files in the current
    /// folder are kept. So is a different key, under a new name, unless `key_is_ours` says that keyward
    /// wrote it: it may be the only copy.
    pub fn install(&self, key_pem: &[u8], chain_pem: &[u8], key_is_ours: bool) -> Result<()> {
        let staging = self.out.join(STAGING_FOLDER);
        clear_staging(&self.out)?;
        fs::create_dir(&staging).map_err(|cause| files::failure("create", &staging, cause))?;
        files::write_private(&staging.join(KEY_FILE), key_pem)?;
        files::write_private(&staging.join(CHAIN_FILE), chain_pem)?;
        let readable = fs::set_permissions(staging.join(CHAIN_FILE), fs::Permissions::from_mode(0o644));
        readable.map_err(|cause| files::failure("write", &staging, cause))?;
        if self.is_real_folder() {
            let foreign_key = !key_is_ours && !self.has_key(&key_digest(key_pem));
            link_other_files(&self.path, &staging, foreign_key)
                .map_err(|cause| files::failure("keep the other files of", &self.path, cause))?;
        } else if self.path.is_file() && !self.path.is_symlink() {
            return Err(files::failure("make a folder of", &self.path, ErrorKind::AlreadyExists.into()));
        }
        // Sync before the exchange, or a power failure could leave the new folder without its files.
        files::sync_folder(&staging)?;
        // The exchange replaces a symlink and never follows it. A first install has nothing to exchange
        // with.
        let swapped = match renameat_with(CWD, &staging, CWD, &self.path, RenameFlags::EXCHANGE) {
            Err(_) if fs::symlink_metadata(&self.path).is_err() => fs::rename(&staging, &self.path),
            other => other.map_err(Into::into),
        };
        swapped.map_err(|cause| files::failure("swap in", &self.path, cause))?;
        // The staging path now holds the old folder. Make the exchange durable before deleting that.
        files::sync_folder(&self.out)?;
        remove(&staging)
    }

    /// Leaves the folder if other files are in it.
    pub fn uninstall(&self) -> Result<()> {
        if self.is_real_folder() {
            remove(&self.path.join(KEY_FILE))?;
            remove(&self.path.join(CHAIN_FILE))?;
            let _ = fs::remove_dir(&self.path);
        }
        Ok(())
    }

    fn is_real_folder(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|found| found.is_dir())
    }
}

/// Removes the staging folder, in which a crash during an install may have left a private key.
pub fn clear_staging(out: &Path) -> Result<()> {
    remove(&out.join(STAGING_FOLDER))
}

pub fn key_digest(key_pem: &[u8]) -> String {
    hex::encode(Sha256::digest(key_pem))
}

pub fn pair_digest(key_pem: &[u8], chain_pem: &[u8]) -> String {
    hex::encode(Sha256::new_with_prefix(key_pem).chain_update(chain_pem).finalize())
}

/// Uses hard links and not renames, so that the old folder stays complete until the exchange.
fn link_other_files(old: &Path, new: &Path, keep_pair: bool) -> std::io::Result<()> {
    let replaced = format!(".replaced-{}", Time::now().millis());
    for entry in fs::read_dir(old)? {
        let mut name = entry?.file_name();
        let from = old.join(&name);
        if name == KEY_FILE || name == CHAIN_FILE {
            if !keep_pair {
                continue;
            }
            name.push(&replaced);
        }
        link_tree(&from, &new.join(name))?;
    }
    fs::set_permissions(new, fs::metadata(old)?.permissions())
}

fn link_tree(from: &Path, to: &Path) -> std::io::Result<()> {
    let found = fs::symlink_metadata(from)?;
    if !found.is_dir() {
        return fs::hard_link(from, to);
    }
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        link_tree(&entry.path(), &to.join(entry.file_name()))?;
    }
    fs::set_permissions(to, found.permissions())
}

fn remove(path: &Path) -> Result<()> {
    let removed = fs::symlink_metadata(path)
        .and_then(|found| if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) });
    match removed {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(files::failure("remove", path, cause)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::path::Component;

    use super::*;

    #[test]
    fn every_name_gives_one_plain_component_of_its_own() {
        assert_eq!(folder_name("*.example.com"), "*.example.com");
        assert_eq!(folder_name("../a"), "%2E.%2Fa");
        let pieces = ["..", ".", "/", "\\", "%", "%2F", "-", "\n", "\0", "é", "a", " ", &"x".repeat(120)];
        let mut rng = fastrand::Rng::with_seed(3);
        let mut seen = HashMap::new();
        for _ in 0..20_000 {
            let name: String = (0..rng.usize(..5)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            let folder = folder_name(&name);
            assert!(
                matches!(Path::new(&folder).components().collect::<Vec<_>>()[..], [Component::Normal(_)]),
                "{folder}"
            );
            assert!(
                folder.len() <= 255 && !folder.starts_with(['.', '-']) && !folder.contains(char::is_control)
            );
            assert_eq!(*seen.entry(folder).or_insert(name.clone()), name);
        }
    }
}
