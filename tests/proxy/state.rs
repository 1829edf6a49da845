//! What is alive on the real token, mirrored in the files `sessions` and `session_objects`.

use std::collections::BTreeMap;
use std::{fs, process};

use cryptoki_sys::*;
use parking_lot::{Mutex, MutexGuard};

use crate::control::DIR;

static LEDGER: Mutex<Ledger> = Mutex::new(Ledger {
    initialized: false,
    needs_finalize: false,
    sessions: BTreeMap::new(),
    published: None,
});

pub struct Ledger {
    pub initialized: bool,
    pub needs_finalize: bool,
    pub sessions: BTreeMap<CK_SESSION_HANDLE, Session>,
    published: Option<[usize; 2]>,
}

#[derive(Default)]
pub struct Session {
    pub slot: CK_SLOT_ID,
    pub objects: Vec<SessionObject>,
    /// Set by each `C_EncryptInit` that succeeds.
    pub nonce_to_append: Option<[u8; 16]>,
}

pub struct SessionObject {
    pub handle: CK_OBJECT_HANDLE,
    pub private: bool,
}

pub fn lock() -> MutexGuard<'static, Ledger> {
    LEDGER.lock()
}

/// Makes a change and has the files show it before the client's call returns.
pub fn update<T>(change: impl FnOnce(&mut Ledger) -> T) -> T {
    let mut ledger = lock();
    let result = change(&mut ledger);
    let counts = [ledger.sessions.len(), ledger.sessions.values().map(|session| session.objects.len()).sum()];
    if ledger.published.replace(counts) != Some(counts) {
        publish("sessions", counts[0]);
        publish("session_objects", counts[1]);
    }
    result
}

fn publish(name: &str, count: usize) {
    let draft = DIR.join(format!(".{name}.{}", process::id()));
    // A test may remove the folder while its process is still closing sessions.
    let _ = fs::write(&draft, count.to_string()).and_then(|()| fs::rename(&draft, DIR.join(name)));
}
