//! This node's recent request rate and token latency.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;
use utoipa::ToSchema;

use crate::support::metrics::{METRICS, Totals};
use crate::support::time::Time;

pub(super) const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);
/// A quarter of an hour.
const MAX_SAMPLES: usize = 180;

#[derive(Serialize, ToSchema)]
pub struct Samples {
    /// Oldest first, five seconds apart.
    pub samples: Vec<Sample>,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
pub struct Sample {
    pub time: Time,
    pub calls_per_second: f64,
    /// The mean. Null if the token did nothing.
    pub token_latency_seconds: Option<f64>,
}

#[derive(Default)]
pub(super) struct Activity {
    last: Mutex<Option<(Instant, Totals)>>,
    samples: Mutex<VecDeque<Sample>>,
}

impl Activity {
    pub fn sample(&self) {
        let now = METRICS.totals();
        let Some((then, before)) = self.last.lock().replace((Instant::now(), now)) else { return };
        let mut samples = self.samples.lock();
        if samples.len() == MAX_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(Sample {
            time: Time::now(),
            calls_per_second: (now.calls - before.calls) as f64 / then.elapsed().as_secs_f64(),
            token_latency_seconds: (now.token_time - before.token_time)
                .checked_div((now.token_jobs - before.token_jobs) as u32)
                .map(|mean| mean.as_secs_f64()),
        });
    }

    pub fn samples(&self) -> Samples {
        Samples { samples: self.samples.lock().iter().copied().collect() }
    }
}
