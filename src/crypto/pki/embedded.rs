//! Files that are encoded inside a text: bare base64 or hex, a Kubernetes Secret, a line of an env file.

use zeroize::Zeroizing;

use super::item::Der;
use crate::support::encoding::from_base64;

/// Base64 is wrapped at 60 characters or more, and the smallest key takes 64.
const MIN_LINE_LEN: usize = 60;

/// Removes the copy of a Secret that `kubectl apply` keeps in an annotation, which may hold an older key.
pub fn remove_last_applied(text: Zeroizing<String>) -> Zeroizing<String> {
    let mut parts = text.split("kubectl.kubernetes.io/last-applied-configuration");
    let mut kept = Zeroizing::new(String::with_capacity(text.len()));
    kept.extend(parts.next());
    for part in parts {
        // The copy is one line of JSON, though its strings may hold line breaks.
        let after_copy = part.split_once('{').and_then(|(_, copy)| copy.split_once("}\n"));
        kept.push_str(after_copy.map_or(part, |(_, rest)| rest));
    }
    kept
}

/// DER in hex, as `xxd -p`, a database or a debugger prints it.
pub fn from_hex(text: &str) -> Option<Der> {
    let text = Some(text.trim().trim_start_matches("0x")).filter(|text| text.starts_with("30"))?;
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len()));
    digits.extend(text.bytes().filter(|byte| !byte.is_ascii_whitespace() && *byte != b':'));
    let mut der = Zeroizing::new(vec![0; digits.len() / 2]);
    hex::decode_to_slice(&*digits, &mut der).ok()?;
    Some(der)
}

/// Every long run of base64 in the text, decoded. A run may be wrapped and indented.
pub fn base64_values(mut text: &str) -> Vec<Der> {
    let mut values = Vec::new();
    while let Some(start) = text.find(is_base64) {
        let (run, rest) = text[start..].split_at(run_length(&text[start..]));
        if run.len() >= MIN_LINE_LEN {
            values.extend(decode(run));
        }
        text = rest;
    }
    values
}

fn run_length(text: &str) -> usize {
    let mut line_length = word_length(text);
    let mut length = line_length;
    while line_length >= MIN_LINE_LEN {
        let next = text[length..].trim_start();
        line_length = word_length(next);
        // A word with more after it on its line, such as `kind:`, starts something else.
        let after = next[line_length..].trim_start_matches(['=', '"', '\'', ',', '%', ' ', '\t']);
        if line_length == 0 || !(after.is_empty() || after.starts_with('\n')) {
            break;
        }
        length = text.len() - next.len() + line_length;
    }
    length
}

fn word_length(text: &str) -> usize {
    text.find(|character| !is_base64(character)).unwrap_or(text.len())
}

fn is_base64(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '+' | '/' | '-' | '_')
}

/// A run that was cut short gives what is there, so that the damage is found and reported.
fn decode(run: &str) -> Option<Der> {
    let mut joined = Zeroizing::new(String::with_capacity(run.len()));
    joined.extend(run.split_whitespace());
    from_base64(&joined).or_else(|| from_base64(&joined[..joined.len() / 4 * 4])).map(Zeroizing::new)
}
