//! What a sync has written to one output folder. It is stored in the device's folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::DeviceFolder;
use super::folder_name::folder_name;
use super::install::OnDisk;
use super::permissions::Ownership;
use crate::support::error::Result;
use crate::support::files;

const FORMAT: u32 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SyncState {
    format: u32,
    /// By name.
    pub installed: BTreeMap<String, Installed>,
    /// Folders that have changed since the `--on-change` command last succeeded.
    #[serde(rename = "untold")]
    pub unnotified: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Installed {
    /// Identifies the broker's version of the certificate, so that an unchanged one is not fetched again.
    /// Its first word is the certificate's id.
    pub edition: String,
    pub digest: String,
    /// A key file is overwritten or removed only if it has this digest, which shows that keyward wrote it.
    pub key_digest: String,
    /// Stands in for the digests once the key has been given to another user and cannot be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_stamp: Option<String>,
    /// The flags that have been applied. They are not applied again, so a later `chmod` lasts.
    #[serde(default, skip_serializing_if = "Ownership::is_empty")]
    pub ownership: Ownership,
}

impl SyncState {
    pub fn load(folder: &DeviceFolder, out: &Path) -> Result<Self> {
        let stored = files::read_json(&path(folder, out)?, FORMAT)?;
        Ok(stored.unwrap_or(Self { format: FORMAT, ..Self::default() }))
    }

    pub fn save(&self, folder: &DeviceFolder, out: &Path) -> Result<()> {
        files::write_json(&path(folder, out)?, self)
    }

    /// Unmarks the folders that were marked in `earlier`, except those that have changed again since.
    pub fn mark_notified(&mut self, earlier: &Self) {
        let names = self.installed.keys().chain(earlier.installed.keys());
        let changed_again = names.filter(|name| self.files_of(name) != earlier.files_of(name));
        let changed_again: BTreeSet<_> = changed_again.map(|name| folder_name(name)).collect();
        self.unnotified
            .retain(|folder| !earlier.unnotified.contains(folder) || changed_again.contains(folder));
    }

    fn files_of(&self, name: &str) -> Option<(&str, Option<&str>)> {
        self.installed.get(name).map(|known| (known.digest.as_str(), known.key_stamp.as_deref()))
    }
}

impl Installed {
    pub fn certificate_id(&self) -> &str {
        self.edition.split(' ').next().unwrap_or_default()
    }

    pub fn wrote_key(&self, found: &OnDisk) -> bool {
        match &found.key_digest {
            Some(digest) => *digest == self.key_digest,
            None => found.key_stamp.is_some() && found.key_stamp == self.key_stamp,
        }
    }

    pub fn wrote_pair(&self, found: &OnDisk) -> bool {
        match &found.digest {
            Some(digest) => *digest == self.digest,
            None => found.has_chain && self.wrote_key(found),
        }
    }
}

fn path(folder: &DeviceFolder, out: &Path) -> Result<PathBuf> {
    let out = out.canonicalize().map_err(|cause| files::failure("find", out, cause))?;
    let digest = Sha256::digest(out.as_os_str().as_encoded_bytes());
    Ok(folder.file(format!("synced-{}.json", hex::encode(&digest[..8]))))
}
