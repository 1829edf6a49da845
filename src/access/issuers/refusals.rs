//! Logging why a JWT was refused. A workload often discards the reply, so the log is all that an operator has.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use governor::{DefaultDirectRateLimiter, Quota};
use serde_json::Value;

use super::{parse, quotable};
use crate::support::error::Error;

/// Anyone can send a JWT, and must not be able to fill the disk that way.
const LOG_QUOTA: Quota =
    Quota::per_second(NonZeroU32::new(1).unwrap()).allow_burst(NonZeroU32::new(100).unwrap());

pub(super) struct RefusalLog {
    limit: DefaultDirectRateLimiter,
    /// Refusals since the last line.
    not_logged: AtomicU64,
}

impl RefusalLog {
    pub fn new() -> Self {
        Self { limit: DefaultDirectRateLimiter::direct(LOG_QUOTA), not_logged: AtomicU64::new(0) }
    }

    /// Logs a few fields, and never the JWT: one that is refused here may be valid elsewhere, or later.
    pub fn record(&self, jwt: &str, subject: Option<&str>, error: &Error) {
        if self.limit.check().is_err() {
            self.not_logged.fetch_add(1, Relaxed);
            return;
        }
        let parsed = parse(jwt).ok();
        let header = parsed.as_ref().map(|(jwt, _)| &jwt.header);
        let claim = |name| match parsed.as_ref()?.1.get(name)? {
            Value::String(text) => Some(quotable(&text)),
            other => Some(quotable(&other.to_string())),
        };
        tracing::warn!(
            iss = claim("iss"),
            aud = claim("aud"),
            alg = header.map(|header| quotable(&header.alg)),
            kid = header.and_then(|header| header.kid.as_deref()).map(quotable),
            subject = subject.map(quotable),
            not_logged = Some(self.not_logged.swap(0, Relaxed)).filter(|count| *count > 0),
            "{error}"
        );
    }
}
