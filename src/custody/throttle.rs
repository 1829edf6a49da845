//! Throttles the rewrap: full speed on an idle broker, and small batches with pauses on a busy one.

use std::time::{Duration, Instant};

use super::rewrap::BATCH_SIZE;
use crate::support::metrics::METRICS;

/// Audit events wait behind a batch's write, so this is about as long as one of their own writes.
const BATCH_SIZE_WHEN_BUSY: i64 = 16;
const PAUSE_TO_WORK_RATIO: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_millis(100);
/// Health checks and a progress bar stay below this.
const BUSY_AT_CALLS_PER_SECOND: f64 = 100.0;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Throttle {
    is_busy: bool,
    sampled_at: Instant,
    calls_at_sample: u64,
    working_since: Instant,
}

impl Throttle {
    pub fn new() -> Self {
        Self {
            is_busy: false,
            sampled_at: Instant::now(),
            calls_at_sample: METRICS.totals().calls,
            working_since: Instant::now(),
        }
    }

    pub fn batch_size(&self) -> i64 {
        if self.is_busy { BATCH_SIZE_WHEN_BUSY } else { BATCH_SIZE }
    }

    pub fn pause(&mut self) {
        if self.is_busy {
            std::thread::sleep((self.working_since.elapsed() * PAUSE_TO_WORK_RATIO).min(MAX_PAUSE));
        }
        let now = Instant::now();
        let elapsed = now - self.sampled_at;
        if elapsed >= SAMPLE_INTERVAL {
            let calls = METRICS.totals().calls;
            self.is_busy =
                (calls - self.calls_at_sample) as f64 >= BUSY_AT_CALLS_PER_SECOND * elapsed.as_secs_f64();
            self.sampled_at = now;
            self.calls_at_sample = calls;
        }
        self.working_since = now;
    }
}
