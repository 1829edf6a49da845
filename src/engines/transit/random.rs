//! Random bytes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::fields::Number;
use crate::access::Owner;
use crate::audit::Call;
use crate::crypto::secret::{KeyText, Plaintext, SecretText, reveal};
use crate::support::encoding::to_base64;
use crate::support::error::{Result, refuse};

const MAX_BYTES: i64 = 128 << 10;

#[derive(Deserialize, ToSchema)]
pub struct RandomRequest {
    /// 32 unless given, and at most 131072.
    bytes: Option<Number>,
    /// `base64`, which is the default, or `hex`.
    format: Option<String>,
    /// `platform` or `all`. Both are the operating system's generator.
    source: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct RandomBytes {
    #[serde(serialize_with = "reveal")]
    random_bytes: KeyText,
}

/// `in_path` is a source, a count, or a source and then a count.
pub fn random(call: &Call, _: &Owner, in_path: [&str; 2], request: &RandomRequest) -> Result<RandomBytes> {
    let (source, count) = match in_path {
        [count, ""] if count.parse::<i64>().is_ok() => ("", count),
        [source, count] => (source, count),
    };
    if [source, request.source.as_deref().unwrap_or_default()]
        .iter()
        .any(|source| !matches!(*source, "" | "platform" | "all"))
    {
        refuse!(Invalid, "the source is unknown; give platform or all");
    }
    let count =
        if count.is_empty() { Some(request.bytes.map_or(32, |bytes| bytes.0)) } else { count.parse().ok() };
    let Some(count @ 1..=MAX_BYTES) = count else {
        refuse!(Invalid, "bytes is out of range; give 1 to {MAX_BYTES}")
    };
    let mut bytes = Plaintext::new(vec![0; count as usize]);
    crate::crypto::random::fill(&mut bytes);
    call.note("bytes", count);
    match request.format.as_deref().unwrap_or("base64") {
        "base64" => Ok(RandomBytes { random_bytes: KeyText::new(to_base64(&bytes)) }),
        "hex" => Ok(RandomBytes { random_bytes: KeyText::new(hex::encode(&bytes)) }),
        _ => refuse!(Invalid, "the format is unknown; give base64 or hex"),
    }
}
