//! One change of the envelope or master keys at a time, among all threads and replicas.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use parking_lot::{ReentrantMutex, ReentrantMutexGuard};

use super::Custody;
use super::keyring::Keyring;
use crate::store::{Change, Durability, KeyState, Lock, Tx};
use crate::support::error::{Result, refuse};

const MAX_WAIT: Duration = Duration::from_secs(30);

pub(super) type Ceremonies = ReentrantMutex<RefCell<UnderWay>>;

#[derive(Default)]
pub(super) struct UnderWay {
    /// The outermost first.
    locks: Vec<Lock>,
    /// A node can lose its lock unawares, so each commit checks that the keys still stand so.
    left: Standing,
}

/// All that a ceremony changes: each key's version and state, and its check value or its blob.
type Standing = [Vec<(i64, KeyState, Option<Vec<u8>>)>; 2];

fn standing(keyring: &Keyring) -> Standing {
    [
        keyring.envelopes.values().map(|row| (row.version, row.state, row.check_value.clone())).collect(),
        keyring.masters.values().map(|row| (row.version, row.state, row.wrapped_key.clone())).collect(),
    ]
}

pub(super) struct Ceremony<'a>(ReentrantMutexGuard<'a, RefCell<UnderWay>>);

impl Drop for Ceremony<'_> {
    fn drop(&mut self) {
        self.0.borrow_mut().locks.pop();
    }
}

impl Custody {
    pub(super) fn begin_ceremony(&self) -> Result<Ceremony<'_>> {
        let start = Instant::now();
        let _in_turn = self.ceremonies.lock();
        loop {
            if let Some(ceremony) = self.try_ceremony()? {
                return Ok(ceremony);
            }
            if start.elapsed() > MAX_WAIT {
                refuse!(Busy, "another replica is changing the keys; try again shortly");
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Keeps officers' ceremonies out while a job decides whether to start its own, and runs it.
    pub fn when_no_ceremony(&self, job: impl FnOnce() -> Result<()>) -> Result<()> {
        self.try_ceremony()?.map_or(Ok(()), |_ceremony| job())
    }

    fn try_ceremony(&self) -> Result<Option<Ceremony<'_>>> {
        let Some(under_way) = self.ceremonies.try_lock() else { return Ok(None) };
        let Some(lock) = self.db.try_lock("keys")? else { return Ok(None) };
        under_way.borrow_mut().locks.push(lock);
        let ceremony = Ceremony(under_way);
        // The last one may have been another replica's.
        self.reload_keyring()?;
        if ceremony.0.borrow().locks.len() == 1 {
            ceremony.0.borrow_mut().left = standing(&self.keyring());
        }
        Ok(Some(ceremony))
    }

    pub(super) fn commit_keys(&self, change: impl FnOnce(&mut Tx) -> Result<()>) -> Result<()> {
        let under_way = self.ceremonies.lock();
        let now = |tx: &mut Tx| Keyring::load(tx, &self.token).map(|keyring| standing(&keyring));
        let left = self.db.write(Durability::Disk, |tx| {
            let UnderWay { locks, left } = &*under_way.borrow();
            // `init` and `recover` have the store to themselves, and take no lock.
            let contested = self.db.is_shared() && !locks.is_empty();
            if contested && (!locks.iter().all(Lock::is_held) || now(tx)? != *left) {
                refuse!(StoreUnavailable, "the database was away during this change of keys, which will be finished by itself or by trying again");
            }
            tx.announce(Change::Keys);
            change(tx)?;
            if contested { now(tx) } else { Ok(Standing::default()) }
        })?;
        under_way.borrow_mut().left = left;
        self.reload_keyring()
    }
}
