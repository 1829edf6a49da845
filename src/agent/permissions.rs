//! Who may read the files that a sync writes. A new file takes the permissions of the one that it replaces,
//! so that a renewal does not lock a service out of its key.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{Access, AtFlags, Stat, XattrFlags, accessat, fremovexattr, fsetxattr, lgetxattr};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};

use super::acl::{self, Acl};
use crate::support::error::Result;
use crate::support::files;

const SELINUX_LABEL: &str = "security.selinux";
/// Linux's limit for the value of an extended attribute.
const MAX_ATTRIBUTE_LEN: usize = 1 << 16;

/// What `--owner`, `--group` and `--mode` ask for.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Ownership {
    pub owner: Option<u32>,
    pub group: Option<u32>,
    /// The key file's.
    pub mode: Option<u32>,
}

impl Ownership {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Takes from `earlier` what is not set here.
    pub(super) fn or(self, earlier: Self) -> Self {
        Self {
            owner: self.owner.or(earlier.owner),
            group: self.group.or(earlier.group),
            mode: self.mode.or(earlier.mode),
        }
    }

    /// Leaves out what is the same in `earlier`.
    pub(super) fn changed_from(self, earlier: Self) -> Self {
        Self {
            owner: self.owner.filter(|_| self.owner != earlier.owner),
            group: self.group.filter(|_| self.group != earlier.group),
            mode: self.mode.filter(|_| self.mode != earlier.mode),
        }
    }

    /// Whether a key file with this mode is more open to all users than was asked for.
    pub(super) fn is_exposed(self, mode: u32) -> bool {
        mode & 0o007 & !self.mode.unwrap_or(0) != 0
    }

    fn names_someone(self) -> bool {
        self.owner.is_some() || self.group.is_some()
    }

    /// Creates the output folder and its parents if they are missing. They are owner-only, unless another
    /// user has to pass through them.
    pub(super) fn create_output_folder(self, out: &Path) -> Result<()> {
        let is_new = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
        let new: Vec<_> = out.ancestors().take_while(is_new).collect();
        files::create_durable_folder(out)?;
        // If the key's mode lets everyone read it, the closed folder is all that protects it.
        if self.names_someone() && self.mode.unwrap_or(0) & 0o007 == 0 {
            for folder in new {
                let opened = add_mode(&files::open(folder)?, 0o011);
                opened.map_err(|cause| files::failure("set the mode of", folder, cause))?;
            }
        }
        Ok(())
    }

    /// Whether the mode of `folder` keeps out the owner or the group that was asked for.
    pub(super) fn cannot_enter(self, folder: &fs::Metadata) -> bool {
        let owner_can = self.owner == Some(folder.uid());
        let group_can = folder.mode() & 0o010 != 0 && self.group.is_none_or(|group| group == folder.gid());
        self.names_someone() && !owner_can && !group_can && folder.mode() & 0o001 == 0
    }

    /// Sets the owner and group of a certificate's folder, and opens it to those who may read the key.
    pub(super) fn apply_to_folder(self, folder: &File) -> io::Result<()> {
        if self.group.is_some() {
            fchown(folder, None, self.group).map_err(flag_refused)?;
        }
        let key_mode = self.mode.unwrap_or(if self.group.is_some() { 0o640 } else { 0o600 });
        let readers = key_mode & 0o044;
        add_mode(folder, readers | (readers >> 2))?;
        if self.owner.is_some() {
            let before = folder.metadata()?.uid();
            fchown(folder, self.owner, None).map_err(flag_refused)?;
            // An agent that has CAP_CHOWN but is not root needs to own the folder to renew the files in it.
            if accessat(folder, ".", Access::WRITE_OK, AtFlags::EACCESS) == Err(Errno::ACCESS) {
                fchown(folder, Some(before), None)?;
                add_mode(folder, 0o001)?;
            }
        }
        Ok(())
    }
}

/// The permissions to give a new file.
pub struct Permissions {
    owner: Option<u32>,
    group: Option<u32>,
    pub mode: u32,
    /// `None` for a first file, which keeps what it inherits from its folder.
    attributes: Option<Attributes>,
    /// Flags have to take effect as they are, so no ACL may stand in for them.
    flags: Ownership,
}

struct Attributes {
    acl: Option<Vec<u8>>,
    label: Option<Vec<u8>>,
}

impl Permissions {
    pub fn new(mode: u32) -> Self {
        Self { owner: None, group: None, mode, attributes: None, flags: Ownership::default() }
    }

    pub fn of(path: &Path, stat: &Stat) -> io::Result<Self> {
        let acl = attribute(path, acl::ATTRIBUTE)?;
        let label = attribute(path, SELINUX_LABEL).unwrap_or_default();
        Ok(Self {
            owner: Some(stat.st_uid),
            group: Some(stat.st_gid),
            attributes: Some(Attributes { acl, label }),
            ..Self::new(stat.st_mode & 0o777)
        })
    }

    pub fn override_with(&mut self, flags: Ownership) {
        self.owner = flags.owner.or(self.owner);
        self.group = flags.group.or(self.group);
        if flags.group.is_some() {
            self.mode |= 0o040;
        }
        self.mode = flags.mode.unwrap_or(self.mode);
        self.flags = flags;
    }

    /// Takes access away from others. The group keeps its access only if someone chose that group.
    pub fn close_to_others(&mut self) {
        let has_acl = self.attributes.as_ref().is_some_and(|found| found.acl.is_some());
        let is_shared = has_acl || self.group != Some(getegid().as_raw());
        self.mode &= if is_shared { 0o660 } else { 0o600 };
    }

    /// Returns false if this process may not give the file its owner or group. An ACL then gives them the
    /// access that they had.
    pub fn apply(&self, file: &File) -> io::Result<bool> {
        let created = file.metadata()?;
        let mut lost_group = self.group.filter(|group| *group != created.gid());
        let mut lost_owner = self.owner.filter(|owner| *owner != created.uid());
        if lost_group.is_some() {
            match fchown(file, None, lost_group) {
                Ok(()) => lost_group = None,
                Err(cause) if self.flags.group.is_some() => return Err(flag_refused(cause)),
                Err(_) => {}
            }
        }
        let old_acl = self.attributes.as_ref().and_then(|found| found.acl.as_deref());
        if let Some(attributes) = &self.attributes {
            set_acl(file, old_acl)?;
            if let Some(label) = &attributes.label {
                // The policy may forbid this. The file then has the label of its folder, like any new file.
                let _ = fsetxattr(file, SELINUX_LABEL, label, XattrFlags::empty());
            }
        }
        file.set_permissions(fs::Permissions::from_mode(self.mode))?;
        // The owner comes last, because only a file's owner may make the changes above.
        if lost_owner.is_some() {
            match fchown(file, lost_owner, None) {
                Ok(()) => lost_owner = None,
                Err(cause) if self.flags.owner.is_some() => return Err(flag_refused(cause)),
                Err(_) => {}
            }
        }
        // Root can read any file, and everyone can read a public one.
        let lost_owner = lost_owner.filter(|owner| *owner != 0);
        let lost_group = lost_group.filter(|_| self.mode & 0o070 != 0);
        if self.mode & 0o004 != 0 || (lost_owner.is_none() && lost_group.is_none()) {
            return Ok(true);
        }
        let mut acl = Acl::new(self.mode, old_acl);
        if let Some(owner) = lost_owner {
            acl.add_former_owner(owner);
        }
        if let Some(group) = lost_group {
            acl.add_former_group(group);
        }
        set_acl(file, Some(&acl.to_attribute())).map_err(|cause| {
            io::Error::other(format!(
                "user {} can keep its owner and group neither by chown nor by an ACL ({cause}), so the old \
                 files stay; add that user to the file's group, or run the sync as root",
                geteuid().as_raw()
            ))
        })?;
        Ok(false)
    }
}

/// Lets everyone pass through a directory, so that the permissions of its parent and of its files decide.
pub fn open_to_all(directory: &File) -> io::Result<()> {
    set_acl(directory, None)?;
    add_mode(directory, 0o055)
}

fn add_mode(file: &File, bits: u32) -> io::Result<()> {
    let mode = file.metadata()?.mode();
    if mode & bits == bits {
        return Ok(());
    }
    file.set_permissions(fs::Permissions::from_mode(mode | bits))
}

/// `None` removes the ACL that a new file has from its folder's default ACL.
fn set_acl(file: &File, value: Option<&[u8]>) -> io::Result<()> {
    match value {
        Some(value) => Ok(fsetxattr(file, acl::ATTRIBUTE, value, XattrFlags::empty())?),
        None => match fremovexattr(file, acl::ATTRIBUTE) {
            Err(Errno::NODATA | Errno::NOTSUP) => Ok(()),
            removed => Ok(removed?),
        },
    }
}

/// Goes by path, because that works on a file that this process may not open.
fn attribute(path: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
    let mut value = vec![0; MAX_ATTRIBUTE_LEN];
    match lgetxattr(path, name, &mut value[..]) {
        Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
        length => Ok(Some(value[..length?].to_vec())),
    }
}

fn flag_refused(cause: io::Error) -> io::Error {
    io::Error::other(format!(
        "cannot apply --owner or --group ({cause}); run the sync as root, or give only a --group that its \
         user is in"
    ))
}
