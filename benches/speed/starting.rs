//! Startup time, and the latency of the first signatures after it.

use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::json;

use crate::load::{Load, medians, rounds};
use crate::report::Report;
use crate::report::Target::{self, AtLeast, Under};
use crate::servers::{KEYWARD, Server, text};
use crate::{floors, median};

const STARTS: usize = 9;

pub fn run(report: &mut Report) {
    let job = || {
        let mut command = Command::new(KEYWARD);
        let status = command
            .args(["dev", "--", KEYWARD, "status"])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status();
        assert!(status.is_ok_and(|status| status.success()));
    };
    let jobs = (0..STARTS).map(|_| milliseconds(job) / 1000.0).collect();
    report.ratio("`keyward dev -- keyward status`, start to end", median(jobs), " s", Under(2.0));

    let mut broker = Server::keyward();
    broker.set_up("/v1/signing/bench", &json!({"alg": "RS256"}));
    let claims = json!({"claims": {"sub": "alice"}, "expires_in": 900});
    let sign = |broker: &Server| {
        milliseconds(|| drop(text(&broker.post("/v1/signing/bench/sign", &claims), "/token")))
    };
    let mut after_restart = |_| {
        broker.restart();
        sign(&broker)
    };
    let first = (0..STARTS).map(&mut after_restart).collect();
    report.ratio("First RS256 signature after a start, over HTTP", median(first), " ms", Under(4.0));
    let load = Load::post("RS256 JWT", &broker, "/v1/signing/bench/sign", &claims, "/token");
    let warm = medians(&(0..rounds()).map(|_| load.run_on(1, 1)).collect::<Vec<_>>());
    report.ratio("A warm RS256 signature, over HTTP", warm.median_ms, " ms", Under(1.0));
    report.ratio("A bare RSA-2048 signature", 1000.0 / floors::rs256_rate(), " ms", Target::None);
    let hits = broker.metric("keyward_key_cache_hits_total");
    let misses = broker.metric("keyward_key_cache_misses_total");
    report.ratio(
        "Key cache hits, from the start through those",
        100.0 * hits / (hits + misses),
        "%",
        AtLeast(95.0),
    );
}

fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}
