//! Base64. We write the standard form, and read the common variants too.

use std::fmt;
use std::ops::Deref;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::{PAD, STANDARD_NO_PAD};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;
use zeroize::Zeroizing;

/// The shortest line at which common encoders wrap base64. Ruby's wraps at 60, and most at 64 or 76.
const MIN_WRAPPED_LINE_LEN: usize = 60;

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static STANDARD: LazyLock<base64::engine::Simd> = LazyLock::new(|| base64::engine::Simd::standard(PAD));
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
static STANDARD: LazyLock<base64::engine::GeneralPurpose> =
    LazyLock::new(|| base64::engine::GeneralPurpose::new(&base64::alphabet::STANDARD, PAD));

pub fn to_base64(bytes: &[u8]) -> String {
    base64_between("", bytes, "")
}

pub fn base64_between(prefix: &str, bytes: &[u8], suffix: &str) -> String {
    let end = prefix.len() + bytes.len().div_ceil(3) * 4;
    let mut text = vec![0; end + suffix.len()];
    text[..prefix.len()].copy_from_slice(prefix.as_bytes());
    STANDARD.encode_slice(bytes, &mut text[prefix.len()..end]).expect("the buffer has the exact size");
    text[end..].copy_from_slice(suffix.as_bytes());
    String::from_utf8(text).expect("base64 is ASCII")
}

/// Accepts only standard, padded base64, for formats in which each value has one encoding.
pub fn from_strict_base64(text: &str) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

/// Reads a JSON string through `parse`, without copying it (it may be megabytes) or quoting it in an error.
pub fn parse_text<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: fn(&str) -> T,
) -> Result<T, D::Error> {
    struct Text<T>(fn(&str) -> T);

    impl<T> de::Visitor<'_> for Text<T> {
        type Value = T;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str("a string")
        }

        fn visit_str<E>(self, text: &str) -> Result<T, E> {
            Ok(self.0(text))
        }
    }
    deserializer.deserialize_str(Text(parse))
}

/// Also accepts the URL-safe alphabet, missing padding and wrapped lines.
pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    from_strict_base64(text).or_else(|| {
        let mut plain = Zeroizing::new(Vec::with_capacity(text.len()));
        plain.extend(text.bytes().filter(|byte| !byte.is_ascii_whitespace()).map(|byte| match byte {
            b'-' => b'+',
            b'_' => b'/',
            other => other,
        }));
        while plain.pop_if(|last| *last == b'=').is_some() {}
        STANDARD_NO_PAD.decode(&*plain).ok()
    })
}

/// Like `from_base64`, for a caller's own data. No later check would catch a misreading of that, so this
/// refuses text that was probably never encoded, such as `correct horse`.
pub fn from_payload_base64(text: &str) -> Option<Vec<u8>> {
    from_strict_base64(text).or_else(|| looks_encoded(text).then(|| from_base64(text))?)
}

pub fn has_url_safe_digits(text: &str) -> bool {
    memchr::memchr2(b'-', b'_', text.as_bytes()).is_some()
}

fn looks_encoded(text: &str) -> bool {
    let mixes_alphabets = has_url_safe_digits(text) && text.contains(['+', '/']);
    let has_digits = text.bytes().any(|byte| byte != b'=' && !byte.is_ascii_whitespace());
    let is_empty = text.trim_matches(['\r', '\n']).is_empty();
    // A shell or YAML may join wrapped lines with spaces, so a space may follow what was a whole line.
    let has_words = text.split(['\r', '\n']).any(|line| {
        line.split_ascii_whitespace().rev().skip(1).any(|word| word.len() < MIN_WRAPPED_LINE_LEN)
    });
    is_empty || (has_digits && !has_words && !mixes_alphabets)
}

/// Bytes that are no secret, as a base64 string in JSON.
#[derive(Clone, Debug, PartialEq, Eq, ToSchema)]
#[schema(value_type = String, content_encoding = "base64")]
pub struct Base64(pub Vec<u8>);

impl Deref for Base64 {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for Base64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&to_base64(&self.0))
    }
}

impl<'de> Deserialize<'de> for Base64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_text(deserializer, from_base64)?.map(Self).ok_or_else(|| de::Error::custom("not base64"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_decodes_alike() {
        for spelling in ["+/+/AA==", "-_-_AA==", "+/+/AA", "+/+/\r\n AA==\n"] {
            assert_eq!(from_base64(spelling), Some(vec![0xfb, 0xff, 0xbf, 0]));
        }
        assert_eq!(from_base64("A"), None);
        assert_eq!(from_base64("AA*A"), None);
    }

    #[test]
    fn a_payload_may_be_wrapped_but_may_not_be_words() {
        let line = "+/+/".repeat(16);
        let bytes = [[0xfb, 0xff, 0xbf].repeat(16), vec![0]].concat();
        for gap in ["", "\n", "\r\n", " \n\t", " "] {
            for end in ["AA==", "AA", "AA==\n", "AA== "] {
                assert_eq!(from_payload_base64(&format!(" {line}{gap}{end}")).as_ref(), Some(&bytes));
            }
        }
        assert_eq!(from_payload_base64("-_-_"), Some(vec![0xfb, 0xff, 0xbf]));
        assert_eq!(from_payload_base64("\n"), Some(Vec::new()));
        for text in ["correct horse", "correct\thorse", "4111 1111 1111 1111", "src/my-file1", " ", "===="] {
            assert!(from_base64(text).is_some() && from_payload_base64(text).is_none(), "{text}");
        }
    }
}
