//! Syncs SQLite's write-ahead log from a background thread. SQLite still makes its own syncs, which block
//! every writer, but they are quick because most of the log is already on disk.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use crossbeam_channel::Sender;

use super::connection::unavailable;
use crate::support::error::Result;
use crate::support::{files, workers};

const COMMITS_PER_SYNC: u32 = 16;

pub(super) struct WriteBehind {
    /// The thread ends when this is dropped.
    sync_requests: Sender<()>,
    commits: AtomicU32,
    failed: Arc<AtomicBool>,
}

impl WriteBehind {
    pub fn start(database: &Path) -> Result<Self> {
        let real = database.canonicalize().map_err(|cause| files::failure("find", database, cause))?;
        // Closing a file drops the process's locks on it. SQLite keeps none on this one.
        let mut log = real.into_os_string();
        log.push("-wal");
        let (sync_requests, requests) = crossbeam_channel::bounded(1);
        let failed = Arc::new(AtomicBool::new(false));
        let noted = failed.clone();
        let sync = move |()| {
            if let Ok(Err(cause)) = File::open(&log).map(|log| log.sync_data()) {
                noted.store(true, Ordering::SeqCst);
                tracing::error!(
                    "the database's log could not be synced ({cause}); have an operator check its disk"
                );
            }
        };
        workers::spawn("write-behind", move || requests.iter().for_each(sync))?;
        Ok(Self { sync_requests, commits: AtomicU32::new(1), failed })
    }

    /// A failed sync may have left a hole, which the next one would not report, and a power cut would
    /// then lose every commit after it. So `empty_log` must succeed before anything more is written.
    pub fn require_intact_log(&self, empty_log: impl FnOnce() -> bool) -> Result<()> {
        if self.failed.load(Ordering::SeqCst) {
            if !empty_log() {
                return Err(unavailable("its log could not be synced"));
            }
            self.failed.store(false, Ordering::SeqCst);
        }
        Ok(())
    }

    pub fn count_commit(&self) {
        if self.commits.fetch_add(1, Ordering::Relaxed).is_multiple_of(COMMITS_PER_SYNC) {
            // A full channel already holds this request.
            let _ = self.sync_requests.try_send(());
        }
    }
}
