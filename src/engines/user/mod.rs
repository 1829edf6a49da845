//! The user engine: encrypting to people by name, with key pairs that never leave the broker.

mod envelope;
mod keys;
mod messages;
mod mounts;
mod rotation;

use std::sync::Arc;
use std::time::Duration;

#[cfg(any(test, fuzzing))]
pub use envelope::Envelope;
pub use keys::{Named, UserKey, UserList};
pub use messages::{Decrypt, Decrypted, Encrypt, ReEncrypt, Sealed};
pub use mounts::{MountConfig, MountKind, MountList, MountView, NewMount};
pub use rotation::{Dropped, KeyRotation};

use crate::custody::Custody;
use crate::store::Db;

pub struct Users {
    db: Db,
    custody: Arc<Custody>,
    cache_ttl: Duration,
}

impl Users {
    pub fn new(db: Db, custody: Arc<Custody>, cache_ttl: Duration) -> Self {
        Self { db, custody, cache_ttl }
    }
}
