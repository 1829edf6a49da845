//! How hard the rewrap works: flat out on a quiet broker, and in sips between the calls of a busy one.

use std::time::{Duration, Instant};

use super::rewrap::BATCH;
use crate::support::metrics::METRICS;

/// Audit events wait behind a batch's write, so this is about as long as one of their own writes.
const BATCH_WHEN_BUSY: i64 = 16;
const REST_PER_WORK: u32 = 4;
const MAX_REST: Duration = Duration::from_millis(100);
/// Health checks and a progress bar stay below this.
const BUSY_AT_CALLS_PER_SECOND: f64 = 100.0;
const LOOK_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Pace {
    is_busy: bool,
    /// When it last looked, and the calls that had been made by then.
    looked: (Instant, u64),
    working_since: Instant,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            is_busy: false,
            looked: (Instant::now(), METRICS.totals().calls),
            working_since: Instant::now(),
        }
    }

    pub fn batch(&self) -> i64 {
        if self.is_busy { BATCH_WHEN_BUSY } else { BATCH }
    }

    pub fn rest(&mut self) {
        if self.is_busy {
            std::thread::sleep((self.working_since.elapsed() * REST_PER_WORK).min(MAX_REST));
        }
        let (then, before) = self.looked;
        let now = Instant::now();
        if now - then >= LOOK_EVERY {
            self.looked = (now, METRICS.totals().calls);
            self.is_busy =
                (self.looked.1 - before) as f64 >= BUSY_AT_CALLS_PER_SECOND * (now - then).as_secs_f64();
        }
        self.working_since = now;
    }
}
