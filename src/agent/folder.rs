//! A device's folder, which holds its id and its secret key. A new key is always saved before the broker
//! learns its public key. The device may become the only holder of what is sealed to that key, so losing
//! the key in a crash would lose those private keys too.

use std::fs::File;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::crypto::sealed_box::BoxSecretKey;
use crate::crypto::secret::{SecretKey, SecretText, reveal, reveal_optional, secret_text};
use crate::support::encoding::{from_base64, to_base64};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::files;

const FORMAT: u32 = 1;

secret_text! {
    /// An X25519 secret key in base64.
    StoredKey
}

impl StoredKey {
    pub fn random() -> Self {
        Self::new(to_base64(BoxSecretKey::random().expose()))
    }

    pub fn key(&self) -> Result<BoxSecretKey> {
        let key = from_base64(self.expose()).and_then(|bytes| BoxSecretKey::from_slice(&bytes));
        key.ok_or_else(|| {
            Code::Failed
                .with_message("the key in device.json is damaged; put a copy back, or enrol in a new folder")
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct DeviceIdentity {
    pub format: u32,
    pub address: String,
    /// Null until the broker has answered the enrolment.
    pub device_id: Option<String>,
    #[serde(serialize_with = "reveal")]
    pub secret_key: StoredKey,
    /// The new key of an unfinished rotation. The next login shows whether the broker switched to it.
    #[serde(default, serialize_with = "reveal_optional")]
    pub next_secret_key: Option<StoredKey>,
}

pub struct DeviceFolder(pub PathBuf);

impl DeviceFolder {
    /// Keeps other keyward commands out of the folder until it is dropped.
    pub(super) fn lock(&self) -> Result<File> {
        if !self.0.is_dir() {
            return Err(self.not_enrolled());
        }
        let folder = files::open(&self.0)?;
        folder.lock().map_err(|cause| files::failure("lock", &self.0, cause))?;
        Ok(folder)
    }

    pub(super) fn identity(&self) -> Result<DeviceIdentity> {
        self.stored_identity()?
            .filter(|identity| identity.device_id.is_some())
            .ok_or_else(|| self.not_enrolled())
    }

    /// Saves the key to enrol with. The key of an unanswered enrolment is reused, because the broker may
    /// have accepted it.
    pub(super) fn prepare_enrollment(&self, address: &str) -> Result<DeviceIdentity> {
        let secret_key = match self.stored_identity()? {
            Some(DeviceIdentity { device_id: Some(id), .. }) => refuse!(
                Failed,
                "{} already holds the device {id}, whose key is never overwritten; choose another --dir",
                self.0.display()
            ),
            Some(unanswered) => unanswered.secret_key,
            None => StoredKey::random(),
        };
        let identity = DeviceIdentity {
            format: FORMAT,
            address: address.into(),
            device_id: None,
            secret_key,
            next_secret_key: None,
        };
        self.save(&identity)?;
        Ok(identity)
    }

    pub(super) fn save(&self, identity: &DeviceIdentity) -> Result<()> {
        files::write_json(&self.file("device.json"), identity)
    }

    pub(super) fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.join(name)
    }

    fn stored_identity(&self) -> Result<Option<DeviceIdentity>> {
        files::read_json(&self.file("device.json"), FORMAT)
    }

    fn not_enrolled(&self) -> Error {
        Code::Failed.with_message(format!(
            "{} holds no enrolled device; run `keyward device enroll --dir` with it first",
            self.0.display()
        ))
    }
}
