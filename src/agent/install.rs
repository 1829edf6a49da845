//! Writes a private key and its chain to a certificate's folder, in the layout of a Kubernetes secret volume:
//!
//! ```text
//! privkey.pem   -> ..data/privkey.pem
//! fullchain.pem -> ..data/fullchain.pem
//! ..data        -> ..keyward-ID
//! ..keyward-ID/    one version of the two files
//! ```
//!
//! One rename of `..data` replaces both files, so a crash never leaves a key beside the wrong chain. The
//! folder itself stays, because a container may have it mounted.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, RenameFlags, Stat, renameat_with};
use rustix::process::geteuid;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::dir::Dir;
use super::folder_name::folder_name;
use super::permissions::{Ownership, Permissions, open_to_all};
use crate::support::error::{Code, Error, Result};
use crate::support::files;
use crate::support::time::Time;

const KEY_FILE: &str = "privkey.pem";
const CHAIN_FILE: &str = "fullchain.pem";
const DATA_LINK: &str = "..data";
/// Starts the name of each version, and of [`NEW_LINK`].
const OWN_PREFIX: &str = "..keyward-";
const NEW_LINK: &str = "..keyward-link";
/// [`folder_name`] never starts with a dot, so this cannot collide with a certificate's folder.
const STAGING_FOLDER: &str = ".keyward-staging";

/// The folder of one certificate, under the output folder.
pub struct Target {
    out: PathBuf,
    pub path: PathBuf,
}

/// What a certificate's folder holds now.
#[derive(Default)]
pub struct OnDisk {
    /// Whether anything has the key's name, even if it is no regular file.
    pub has_key: bool,
    pub has_chain: bool,
    pub key_mode: u32,
    /// The [`key_digest`], if the key can be read.
    pub key_digest: Option<String>,
    /// The [`pair_digest`], if both files can be read.
    pub digest: Option<String>,
    /// The key file's inode, size and time of modification. They identify a key that we may not read.
    pub key_stamp: Option<String>,
}

pub struct Update<'a> {
    pub key_pem: &'a [u8],
    pub chain_pem: &'a [u8],
    /// Whether keyward wrote the key that is there now. Any other may be the only copy, so it is kept.
    pub key_is_ours: bool,
    /// For a file or folder that does not exist yet.
    pub ownership: Ownership,
    /// The part of `ownership` that is new, and so also applies to what exists.
    pub new_ownership: Ownership,
}

impl Target {
    pub fn new(out: &Path, name: &str) -> Self {
        Self { out: out.into(), path: out.join(folder_name(name)) }
    }

    pub fn inspect(&self) -> Result<OnDisk> {
        let found = self.open()?.map(|folder| folder.inspect()).transpose();
        Ok(found.map_err(|cause| self.failure("read", cause))?.unwrap_or_default())
    }

    /// Returns warnings for the operator. Call [`Self::remove_old_versions`] afterwards, also on failure.
    pub fn install(&self, update: &Update) -> Result<Vec<String>> {
        let out = fs::metadata(&self.out).map_err(|cause| files::failure("read", &self.out, cause))?;
        let installed = match self.open()? {
            Some(folder) => folder.renew(update, &out),
            None => self.create(update, &out).map(|()| Vec::new()),
        };
        let mut warnings = installed.map_err(|cause| self.failure("write", cause))?;
        if update.new_ownership.cannot_enter(&out) {
            warnings.push(format!(
                "the mode of {} keeps --owner or --group out; unless they mount this folder, run chmod o+x on it",
                self.out.display()
            ));
        }
        Ok(warnings)
    }

    /// Builds the folder under another name, so that it appears complete or not at all.
    fn create(&self, update: &Update, out: &fs::Metadata) -> io::Result<()> {
        if self.path.exists() && !self.path.is_symlink() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let staging = self.out.join(STAGING_FOLDER);
        remove(&staging)?;
        fs::create_dir(&staging)?;
        let folder = Folder { dir: Dir::open(&staging)?.ok_or(ErrorKind::NotFound)?, current: None };
        if folder.dir.create_link(NEW_LINK, Path::new(DATA_LINK)).is_ok() {
            folder.renew(update, out)?;
        } else {
            // A file system without symbolic links can still take a first pair, as plain files.
            write_file(&folder.dir, KEY_FILE, update.key_pem, &first_permissions(KEY_FILE, update))?;
            write_file(&folder.dir, CHAIN_FILE, update.chain_pem, &first_permissions(CHAIN_FILE, update))?;
        }
        update.ownership.apply_to_folder(&folder.dir.file)?;
        folder.dir.sync()?;
        // A link in the folder's place is replaced, never followed. A plain rename cannot do that.
        if !self.path.is_symlink()
            || renameat_with(CWD, &staging, CWD, &self.path, RenameFlags::EXCHANGE).is_err()
        {
            if self.path.is_symlink() {
                fs::remove_file(&self.path)?;
            }
            fs::rename(&staging, &self.path)?;
        }
        fs::File::open(&self.out)?.sync_all()
    }

    /// Removes the previous key, and whatever an interrupted install has left.
    pub fn remove_old_versions(&self) -> Result<()> {
        let Some(folder) = self.open()? else { return Ok(()) };
        folder.remove_old_versions().map_err(|cause| self.failure("remove old keys from", cause))
    }

    /// Leaves the folder if other files are in it.
    pub fn uninstall(&self) -> Result<()> {
        let Some(folder) = self.open()? else { return Ok(()) };
        folder.remove_pair().map_err(|cause| self.failure("remove the key from", cause))?;
        let _ = fs::remove_dir(&self.path);
        Ok(())
    }

    fn open(&self) -> Result<Option<Folder>> {
        Folder::open(&self.path).map_err(|cause| self.failure("read", cause))
    }

    fn failure(&self, verb: &str, cause: io::Error) -> Error {
        // An error with a message of ours already names the next step.
        match cause.get_ref() {
            Some(message) => Code::Failed.with_message(format!("{}: {message}", self.path.display())),
            None => files::failure(verb, &self.path, cause),
        }
    }
}

/// A certificate's folder, opened.
struct Folder {
    dir: Dir,
    /// The version that [`DATA_LINK`] points to.
    current: Option<Dir>,
}

/// Where the key or the chain really is: in the current version, or else in the folder itself.
struct Entry<'a> {
    dir: &'a Dir,
    name: &'a str,
    stat: Stat,
}

impl Folder {
    fn open(path: &Path) -> io::Result<Option<Self>> {
        let Some(dir) = Dir::open(path)? else { return Ok(None) };
        let current = match dir.link_target(DATA_LINK)? {
            Some(version) if is_own_name(&version) => dir.child(&version)?,
            _ => None,
        };
        Ok(Some(Self { dir, current }))
    }

    fn inspect(&self) -> io::Result<OnDisk> {
        let Some(key) = self.entry(KEY_FILE)? else { return Ok(OnDisk::default()) };
        let chain = self.entry(CHAIN_FILE)?.filter(Entry::is_file);
        let key_pem = key.read()?;
        let chain_pem = chain.as_ref().map(Entry::read).transpose()?.flatten();
        let Stat { st_ino, st_size, st_mtime, st_mtime_nsec, st_mode, .. } = key.stat;
        Ok(OnDisk {
            has_key: true,
            has_chain: chain.is_some(),
            key_mode: st_mode,
            key_digest: key_pem.as_ref().map(|key| key_digest(key)),
            digest: key_pem.zip(chain_pem).map(|(key, chain)| pair_digest(&key, &chain)),
            key_stamp: key.is_file().then(|| format!("{st_ino} {st_size} {st_mtime}.{st_mtime_nsec:09}")),
        })
    }

    fn renew(&self, update: &Update, out: &fs::Metadata) -> io::Result<Vec<String>> {
        let mut warnings = Vec::new();
        // Someone who can write here could plant a key file of their own, to become the next key's owner.
        let may_be_planted =
            !update.key_is_ours && (self.dir.file.metadata()?.mode() | out.mode()) & 0o022 != 0;
        let (version_name, version) = self.create_version()?;
        for (name, bytes) in [(KEY_FILE, update.key_pem), (CHAIN_FILE, update.chain_pem)] {
            let permissions = self.next_permissions(name, update, may_be_planted, &mut warnings)?;
            if !write_file(&version, name, bytes, &permissions)? {
                warnings.push(format!(
                    "this user cannot give {name} its old owner or group, so an ACL lets them in instead; if \
                     the service checks the file's owner or mode, run the sync as root"
                ));
            }
        }
        open_to_all(&version.file)?;
        version.sync()?;
        update.new_ownership.apply_to_folder(&self.dir.file)?;
        if !update.key_is_ours && self.inspect()?.key_digest != Some(key_digest(update.key_pem)) {
            self.keep_foreign_pair()?;
        }
        self.convert_to_links()?;
        self.set_link(DATA_LINK, &version_name)?;
        Ok(warnings)
    }

    fn next_permissions(
        &self,
        name: &str,
        update: &Update,
        may_be_planted: bool,
        warnings: &mut Vec<String>,
    ) -> io::Result<Permissions> {
        let Some(old) = self.entry(name)?.filter(Entry::is_file) else {
            return Ok(first_permissions(name, update));
        };
        if may_be_planted && ![0, geteuid().as_raw()].contains(&old.stat.st_uid) {
            warnings.push(format!(
                "the new {name} does not get the old one's owner, group and mode, because others may have put \
                 that file here; set them again"
            ));
            return Ok(first_permissions(name, update));
        }
        let mut permissions = old.permissions()?;
        let flags = flags_for(name, update.new_ownership);
        if name == KEY_FILE && flags.mode.is_none() && update.ownership.is_exposed(permissions.mode) {
            permissions.close_to_others();
            warnings.push(format!(
                "{name} was open to all users, and no longer is; give the service a group, or pass --mode 644"
            ));
        }
        permissions.override_with(flags);
        Ok(permissions)
    }

    fn keep_foreign_pair(&self) -> io::Result<()> {
        for name in [KEY_FILE, CHAIN_FILE] {
            // `set_link` moves a directory aside.
            if let Some(entry) = self.entry(name)?.filter(|entry| entry.file_type() != FileType::Directory) {
                entry.duplicate(&self.dir, &replaced_name(name), Path::new(""), &Permissions::new(0o600))?;
            }
        }
        self.dir.sync()
    }

    /// Makes both names links through [`DATA_LINK`], without changing what a reader finds under them at any
    /// moment. They are plain files if keyward 0.1.0 or an operator wrote them.
    fn convert_to_links(&self) -> io::Result<()> {
        if self.is_linked(KEY_FILE)? && self.is_linked(CHAIN_FILE)? {
            return Ok(());
        }
        let (snapshot_name, snapshot) = self.create_version()?;
        for name in [KEY_FILE, CHAIN_FILE] {
            if let Some(entry) = self.entry(name)?.filter(|entry| entry.file_type() != FileType::Directory) {
                entry.duplicate(&snapshot, name, Path::new(".."), &entry.permissions()?)?;
            }
        }
        open_to_all(&snapshot.file)?;
        snapshot.sync()?;
        self.set_link(DATA_LINK, &snapshot_name)?;
        self.set_link(KEY_FILE, &Path::new(DATA_LINK).join(KEY_FILE))?;
        self.set_link(CHAIN_FILE, &Path::new(DATA_LINK).join(CHAIN_FILE))
    }

    /// Replaces `name` atomically, and durably before this returns.
    fn set_link(&self, name: &str, target: &Path) -> io::Result<()> {
        remove(&self.dir.path.join(NEW_LINK))?;
        self.dir.create_link(NEW_LINK, target).map_err(|cause| match cause.raw_os_error() {
            Some(libc::EPERM | libc::EOPNOTSUPP | libc::ENOSYS) => io::Error::other(format!(
                "cannot make a symbolic link ({cause}); choose an --out on a file system that has them"
            )),
            _ => cause,
        })?;
        if self.dir.file_type(name)? == Some(FileType::Directory) {
            self.dir.rename(name, &replaced_name(name))?;
        }
        // Sync first, or after a power failure the link could exist without its target.
        self.dir.sync()?;
        self.dir.rename(NEW_LINK, name)?;
        self.dir.sync()
    }

    fn create_version(&self) -> io::Result<(PathBuf, Dir)> {
        let name = PathBuf::from(format!("{OWN_PREFIX}{}", uuid::Uuid::now_v7().simple()));
        let version = self.dir.create_child(&name)?;
        Ok((name, version))
    }

    fn remove_pair(&self) -> io::Result<()> {
        let linked = self.dir.link_target(DATA_LINK)?.is_some_and(|version| is_own_name(&version));
        if linked {
            remove(&self.dir.path.join(DATA_LINK))?;
        }
        remove(&self.dir.path.join(KEY_FILE))?;
        remove(&self.dir.path.join(CHAIN_FILE))?;
        self.remove_old_versions()
    }

    fn remove_old_versions(&self) -> io::Result<()> {
        let current = self.dir.link_target(DATA_LINK)?;
        for entry in fs::read_dir(&self.dir.path)? {
            let name = PathBuf::from(entry?.file_name());
            if is_own_name(&name) && current.as_ref().is_none_or(|current| !current.ends_with(&name)) {
                // After a crash, the switch away from this version may not be on disk yet.
                self.dir.sync()?;
                remove(&self.dir.path.join(name))?;
            }
        }
        Ok(())
    }

    fn entry<'a>(&'a self, name: &'a str) -> io::Result<Option<Entry<'a>>> {
        let dir = if self.is_linked(name)? { self.current.as_ref() } else { Some(&self.dir) };
        let Some(dir) = dir else { return Ok(None) };
        Ok(dir.stat(name)?.map(|stat| Entry { dir, name, stat }))
    }

    fn is_linked(&self, name: &str) -> io::Result<bool> {
        Ok(self.dir.link_target(name)? == Some(Path::new(DATA_LINK).join(name)))
    }
}

impl Entry<'_> {
    fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    fn is_file(&self) -> bool {
        self.file_type() == FileType::RegularFile
    }

    fn permissions(&self) -> io::Result<Permissions> {
        Permissions::of(&self.dir.path.join(self.name), &self.stat)
    }

    /// `None` if it is no regular file, or this process may not read it.
    fn read(&self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        match self.is_file().then(|| self.dir.read(self.name)).transpose() {
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => Ok(None),
            read => read,
        }
    }

    /// Makes a hard link, or failing that a copy with `permissions`. `way_back` leads from `to` to the
    /// certificate's folder, which keeps a relative symbolic link pointing at the same file.
    fn duplicate(&self, to: &Dir, name: &str, way_back: &Path, permissions: &Permissions) -> io::Result<()> {
        if let Some(target) = self.dir.link_target(self.name)? {
            return to.create_link(name, &way_back.join(target));
        }
        let Err(cause) = self.dir.hard_link(self.name, to, name) else { return Ok(()) };
        let Some(bytes) = self.read()? else {
            return Err(io::Error::other(format!(
                "this user can neither read nor link {} ({cause}), which may be the only copy; let the user \
                 read it, or run the sync as root",
                self.name
            )));
        };
        write_file(to, name, &bytes, permissions).map(drop)
    }
}

/// Removes the staging folder, in which a failed or interrupted install may have left a private key.
pub fn clear_staging(out: &Path) -> Result<()> {
    let staging = out.join(STAGING_FOLDER);
    remove(&staging).map_err(|cause| files::failure("remove", &staging, cause))
}

pub fn key_digest(key_pem: &[u8]) -> String {
    hex::encode(Sha256::digest(key_pem))
}

pub fn pair_digest(key_pem: &[u8], chain_pem: &[u8]) -> String {
    hex::encode(Sha256::new_with_prefix(key_pem).chain_update(chain_pem).finalize())
}

fn first_permissions(name: &str, update: &Update) -> Permissions {
    let mut permissions = Permissions::new(if name == KEY_FILE { 0o600 } else { 0o644 });
    permissions.override_with(flags_for(name, update.ownership));
    permissions
}

/// `--mode` is for the key alone, because the chain is public.
fn flags_for(name: &str, flags: Ownership) -> Ownership {
    Ownership { mode: flags.mode.filter(|_| name == KEY_FILE), ..flags }
}

/// Returns what [`Permissions::apply`] does.
fn write_file(dir: &Dir, name: &str, bytes: &[u8], permissions: &Permissions) -> io::Result<bool> {
    let file = dir.create_file(name, bytes)?;
    let is_exact = permissions.apply(&file)?;
    file.sync_all()?;
    Ok(is_exact)
}

fn is_own_name(name: &Path) -> bool {
    name.to_str().is_some_and(|name| name.starts_with(OWN_PREFIX) && !name.contains('/'))
}

fn replaced_name(name: &str) -> String {
    format!("{name}.replaced-{}", Time::now().millis())
}

fn remove(path: &Path) -> io::Result<()> {
    let removed = fs::symlink_metadata(path)
        .and_then(|found| if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) });
    match removed {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
