//! Writing a key and its chain under the output folder, as a pair that changes in one step.

use std::fmt::Write;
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
/// No folder name starts with a dot, so this is never a certificate's.
const STAGING: &str = ".keyward-staging";
const MAX_FOLDER_NAME: usize = 200;

/// One harmless path component, and a different one for each name: what would steer a path, a
/// command line or a terminal is percent-encoded.
pub fn folder_name(name: &str) -> String {
    let mut folder = String::new();
    for (index, character) in name.char_indices() {
        if matches!(character, '/' | '\\' | '%')
            || text::steers_display(character)
            || (index == 0 && matches!(character, '.' | '-'))
        {
            character
                .encode_utf8(&mut [0; 4])
                .bytes()
                .for_each(|byte| write!(folder, "%{byte:02X}").unwrap_or_default());
        } else {
            folder.push(character);
        }
    }
    if folder.is_empty() || folder.len() > MAX_FOLDER_NAME {
        folder = format!(
            "{}%%{}",
            text::truncated(&folder, MAX_FOLDER_NAME),
            hex::encode(&Sha256::digest(name)[..16])
        );
    }
    folder
}

pub struct Target {
    out: PathBuf,
    pub path: PathBuf,
}

impl Target {
    pub fn new(out: &Path, name: &str) -> Self {
        Self { out: out.into(), path: out.join(folder_name(name)) }
    }

    /// Of the pair that is there now. `None` unless both are plain files and only the owner may
    /// write the key or, outside its group, read it.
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

    /// Looks before it opens, since a link may lead anywhere and a pipe would never answer.
    fn read(&self, name: &str, forbidden_mode: u32) -> Option<Zeroizing<Vec<u8>>> {
        let path = self.path.join(name);
        let found = fs::symlink_metadata(&path).ok().filter(|_| self.is_real_folder())?;
        (found.is_file() && found.permissions().mode() & forbidden_mode == 0)
            .then(|| files::read(&path).ok())?
    }

    /// Fills a new folder and swaps it in. Other files in the old one are carried over, and so is
    /// a different key, under another name, unless `ours` says that keyward wrote it.
    pub fn install(&self, key_pem: &[u8], chain_pem: &[u8], ours: bool) -> Result<()> {
        let staging = self.out.join(STAGING);
        clear_staging(&self.out)?;
        fs::create_dir(&staging).map_err(|cause| files::failure("create", &staging, cause))?;
        files::write_private(&staging.join(KEY_FILE), key_pem)?;
        files::write_private(&staging.join(CHAIN_FILE), chain_pem)?;
        let readable = fs::set_permissions(staging.join(CHAIN_FILE), fs::Permissions::from_mode(0o644));
        readable.map_err(|cause| files::failure("write", &staging, cause))?;
        if self.is_real_folder() {
            let foreign_key = !ours && !self.has_key(&key_digest(key_pem));
            carry_over(&self.path, &staging, foreign_key)
                .map_err(|cause| files::failure("keep the other files of", &self.path, cause))?;
        } else if self.path.is_file() && !self.path.is_symlink() {
            return Err(files::failure("make a folder of", &self.path, ErrorKind::AlreadyExists.into()));
        }
        files::sync_folder(&staging)?;
        // A link in the way is replaced, never followed.
        let swapped = match renameat_with(CWD, &staging, CWD, &self.path, RenameFlags::EXCHANGE) {
            Err(_) if fs::symlink_metadata(&self.path).is_err() => fs::rename(&staging, &self.path),
            other => other.map_err(Into::into),
        };
        swapped.map_err(|cause| files::failure("swap in", &self.path, cause))?;
        files::sync_folder(&self.out)?;
        remove(&staging)
    }

    /// Leaves the folder if other files are in it.
    pub fn uninstall(&self) -> Result<()> {
        if self.is_real_folder() {
            [KEY_FILE, CHAIN_FILE].into_iter().try_for_each(|name| remove(&self.path.join(name)))?;
            let _ = fs::remove_dir(&self.path);
        }
        Ok(())
    }

    fn is_real_folder(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|found| found.is_dir())
    }
}

/// A crash just after a swap leaves the previous key there.
pub fn clear_staging(out: &Path) -> Result<()> {
    remove(&out.join(STAGING))
}

pub fn key_digest(key_pem: &[u8]) -> String {
    hex::encode(Sha256::digest(key_pem))
}

pub fn pair_digest(key_pem: &[u8], chain_pem: &[u8]) -> String {
    hex::encode(Sha256::new_with_prefix(key_pem).chain_update(chain_pem).finalize())
}

/// By hard link, so that until the swap the old folder is still whole.
fn carry_over(old: &Path, new: &Path, keep_pair: bool) -> std::io::Result<()> {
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
    fs::read_dir(from)?.try_for_each(|entry| {
        entry.and_then(|entry| link_tree(&entry.path(), &to.join(entry.file_name())))
    })?;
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
