//! An imported key's `createdAt`. It decides which key signs, and systems write it in different units.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::support::error::{Result, refuse};
use crate::support::time::Time;

/// Allows for a clock that is ahead, and for local time written as UTC.
const MAX_AHEAD: Duration = Duration::from_secs(86_400);

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "expected milliseconds since 1970, or a time such as 2030-01-31T12:00:00Z")]
pub(super) enum CreatedAt {
    Number(f64),
    Text(String),
}

impl CreatedAt {
    pub fn time(&self, now: Time) -> Result<Time> {
        let time = match self {
            Self::Number(count) => Some(from_count(*count)),
            Self::Text(text) => {
                let count = text.trim().parse().ok().filter(|count: &f64| count.is_finite());
                count.map(from_count).or_else(|| text.parse().ok())
            }
        };
        match time {
            Some(time) if time <= now.plus(MAX_AHEAD) => Ok(time.max(Time::EPOCH)),
            _ => refuse!(
                BadImport,
                "its createdAt is not a time in the past; give milliseconds since 1970, or a time with its \
                 zone such as 2024-01-31T12:00:00Z"
            ),
        }
    }
}

/// The size tells the unit: from 1973 to the year 5138, the four ranges do not overlap.
fn from_count(count: f64) -> Time {
    let millis = match count {
        ..1e11 => count * 1e3,
        1e11..1e14 => count,
        1e14..1e17 => count / 1e3,
        _ => count / 1e6,
    };
    Time::from_millis(millis.round() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str) -> Option<i64> {
        let written: CreatedAt = serde_json::from_str(json).unwrap();
        written.time(Time::from_seconds(1_800_000_000)).ok().map(Time::millis)
    }

    #[test]
    fn every_unit_gives_the_same_time() {
        for json in [
            "1700000000.123",
            "1700000000123",
            "1700000000123000",
            "1700000000123000000",
            r#""1700000000123""#,
            r#""2023-11-14T23:13:20.123+01:00""#,
        ] {
            assert_eq!(read(json), Some(1_700_000_000_123), "{json}");
        }
        assert_eq!(read("-1"), Some(0));
    }

    #[test]
    fn what_is_no_time_in_the_past_is_refused() {
        for json in ["20231114221320", "1900000000", "1e300", r#""NaN""#, r#""01/02/2024""#] {
            assert_eq!(read(json), None, "{json}");
        }
    }
}
