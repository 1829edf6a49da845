//! The claims of a JSON Web Token, and the checks that RFC 7519 asks of them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use crate::support::json;
use crate::support::time::Time;

/// Each value stays as it was written, so that no number loses a digit.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[schema(value_type = Object)]
pub struct Claims(pub BTreeMap<String, Box<RawValue>>);

/// Why a token is not valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Flaw)]
pub enum JwtError {
    Malformed,
    UnknownKey,
    RevokedKey,
    WrongAlgorithm,
    BadSignature,
    Expired,
    NotYetValid,
    WrongIssuer,
    WrongAudience,
}

impl JwtError {
    pub fn description(self) -> &'static str {
        match self {
            Self::Malformed => "it is not a well-formed JWT",
            Self::UnknownKey => "its kid names no current key",
            Self::RevokedKey => "its key has been revoked",
            Self::WrongAlgorithm => "its alg is not that of its key",
            Self::BadSignature => "its signature does not check",
            Self::Expired => "it has expired",
            Self::NotYetValid => "it is not valid yet",
            Self::WrongIssuer => "it is from another issuer",
            Self::WrongAudience => "it is for another audience",
        }
    }
}

pub struct Expected<'a> {
    pub issuer: Option<&'a str>,
    pub audience: Option<&'a str>,
    /// The allowed clock skew.
    pub leeway: Duration,
}

impl Claims {
    pub fn parse(payload: &[u8]) -> Result<Self, JwtError> {
        serde_json::from_slice(payload)
            .ok()
            .filter(|_| !json::is_too_deep(payload))
            .ok_or(JwtError::Malformed)
    }

    /// Compact JSON. Nested values are kept as raw text, so their white space is removed here.
    pub fn to_json(&self) -> String {
        let mut json = serde_json::to_string(self).expect("claims are JSON");
        let mut in_string = false;
        let mut escaped = false;
        json.retain(|character| {
            in_string ^= character == '"' && !escaped;
            escaped = character == '\\' && !escaped;
            in_string || !character.is_ascii_whitespace()
        });
        json
    }

    /// `None` if it is absent or of another type.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.0.get(name)?.get()).ok()
    }

    pub fn time(&self, name: &str) -> Result<Option<Time>, JwtError> {
        let seconds = self.0.contains_key(name).then(|| self.get::<f64>(name).ok_or(JwtError::Malformed));
        Ok(seconds.transpose()?.map(|seconds| Time::from_millis((seconds * 1000.0) as i64)))
    }

    pub fn set_time(&mut self, name: &str, time: Time) {
        let seconds = serde_json::value::to_raw_value(&time.seconds());
        self.0.insert(name.into(), seconds.expect("a number is JSON"));
    }

    pub fn check(&self, expected: &Expected, now: Time) -> Result<(), JwtError> {
        let audiences =
            || self.get::<Vec<String>>("aud").unwrap_or_else(|| self.get("aud").into_iter().collect());
        // Both are read first, so that a malformed time is reported ahead of any other fault.
        let expires_at = self.time("exp")?;
        let not_before = self.time("nbf")?;
        if expires_at.is_some_and(|end| end.plus(expected.leeway) <= now) {
            return Err(JwtError::Expired);
        }
        if not_before.is_some_and(|start| start.minus(expected.leeway) > now) {
            return Err(JwtError::NotYetValid);
        }
        if expected.issuer.is_some_and(|issuer| self.get::<String>("iss").as_deref() != Some(issuer)) {
            return Err(JwtError::WrongIssuer);
        }
        if expected.audience.is_some_and(|ours| audiences().iter().all(|each| each != ours)) {
            return Err(JwtError::WrongAudience);
        }
        Ok(())
    }
}
