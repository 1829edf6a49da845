//! Random bytes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::call::{Answer, VaultCall};
use super::fields::Number;
use crate::crypto::secret::{KeyText, SecretText, reveal};
use crate::operations::transit;
use crate::support::encoding::to_base64;
use crate::support::error::{Result, refuse};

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

/// The path may have a source, a count, or a source and then a count.
pub async fn random(
    call: VaultCall<'_, transit::Random>,
    body: RandomRequest,
) -> Result<Answer<RandomBytes>> {
    let (source, count) = match (call.parameter("source"), call.parameter("bytes")) {
        (count, "") if count.parse::<i64>().is_ok() => ("", count),
        source_and_count => source_and_count,
    };
    let is_known = |source: &str| matches!(source, "" | "platform" | "all");
    if !is_known(source) || !body.source.as_deref().is_none_or(is_known) {
        refuse!(Invalid, "the source is unknown; give platform or all");
    }
    let count = match count {
        "" => body.bytes.map_or(32, |bytes| bytes.0),
        // What is no number is refused as out of range.
        text => text.parse().unwrap_or(0),
    };
    let bytes = call.run(count).await?;
    let text = match body.format.as_deref().unwrap_or("base64") {
        "base64" => to_base64(&bytes),
        "hex" => hex::encode(&bytes),
        _ => refuse!(Invalid, "the format is unknown; give base64 or hex"),
    };
    Ok(Answer::ok(RandomBytes { random_bytes: KeyText::new(text) }))
}
