//! Counts the threads that may be inside the PKCS#11 library, which must not be finalised under them.

use std::sync::Arc;
use std::time::{Duration, Instant};

/// Each thread that may call the library holds a clone, and drops it when it exits.
#[derive(Clone, Default)]
pub struct ThreadCount(Arc<()>);

impl ThreadCount {
    /// How many clones exist besides this one.
    pub fn others(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    /// Waits up to `limit` for the other clones to be dropped, and returns whether they were.
    pub fn wait_for_others(&self, limit: Duration) -> bool {
        let start = Instant::now();
        while self.others() > 0 && start.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.others() == 0
    }
}
