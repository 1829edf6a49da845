//! PEM blocks, found in any text however it was saved, quoted or pasted.

use zeroize::Zeroizing;

use super::ber::Value;
use crate::support::encoding::{from_base64, to_base64};
use crate::support::text::{self, Utf16};

pub struct Block {
    /// In capitals, without spaces.
    pub label: String,
    /// `None` if the block is damaged or cut short.
    pub body: Option<Body>,
}

pub struct Body {
    pub bytes: Zeroizing<Vec<u8>>,
    pub encryption: Option<DekInfo>,
}

/// The header of a traditional encrypted key.
pub struct DekInfo {
    pub cipher: String,
    pub iv: Vec<u8>,
}

pub fn write(label: &str, der: &[u8]) -> Zeroizing<String> {
    // Allocated at full size, because growing would leave a copy of the key in freed memory.
    let mut pem = Zeroizing::new(String::with_capacity(2 * (der.len() + label.len()) + 64));
    pem.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(48) {
        pem.extend([Zeroizing::new(to_base64(line)).as_str(), "\n"]);
    }
    pem.extend(["-----END ", label, "-----\n"]);
    pem
}

/// The file's ASCII, with the escapes of a JSON or shell string, a URL or XML undone.
pub fn plain_text(file: &[u8]) -> Zeroizing<String> {
    // Appending to a UTF-16 file from another shell mixes the two encodings.
    let mixed = Utf16::detect(file).is_some() && file.windows(6).any(|window| window == b"-BEGIN");
    let decoded =
        if mixed { Zeroizing::new(String::from_utf8_lossy(file).into()) } else { text::decode(file) };
    let mut plain = Zeroizing::new(String::with_capacity(decoded.len()));
    let mut escaped = false;
    let mut rest = decoded.as_str();
    while let Some((character, after)) = numeric_escape(rest).or_else(|| first_character(rest)) {
        rest = after;
        if character == '\0' {
            continue;
        }
        match character {
            '\\' => {}
            'n' | 'r' | 't' if escaped => plain.push('\n'),
            // Word processors turn two dashes into one long one.
            '\u{2010}'..='\u{2015}' => plain.push_str("--"),
            _ if character.is_ascii() => plain.push(character),
            _ => plain.push(' '),
        }
        escaped = character == '\\';
    }
    plain
}

fn first_character(text: &str) -> Option<(char, &str)> {
    let mut characters = text.chars();
    Some((characters.next()?, characters.as_str()))
}

/// The character that a leading `\u002B`, `%2B`, `&#x2B;` or `&#43;` stands for, and the text after it.
fn numeric_escape(text: &str) -> Option<(char, &str)> {
    let (radix, (digits, rest)) = match text.as_bytes() {
        [b'\\', b'u', ..] => (16, text[2..].split_at_checked(4)?),
        [b'%', ..] => (16, text[1..].split_at_checked(2)?),
        [b'&', b'#', b'x', ..] => (16, split_at_semicolon(&text[3..])?),
        [b'&', b'#', ..] => (10, split_at_semicolon(&text[2..])?),
        _ => return None,
    };
    Some((char::from_u32(u32::from_str_radix(digits, radix).ok()?)?, rest))
}

/// Looks only a few bytes ahead, which keeps the work linear.
fn split_at_semicolon(text: &str) -> Option<(&str, &str)> {
    let at = text.bytes().take(5).position(|byte| byte == b';')?;
    Some((&text[..at], &text[at + 1..]))
}

/// Looks for markers anywhere, not only at the start of a line, since the lines may have been joined.
pub fn blocks(text: &str) -> Vec<Block> {
    let mut blocks = Vec::new();
    let mut commented_out = false;
    for (index, section) in text.split("--BEGIN").enumerate() {
        let mut parts = section.split("--END");
        let mut before_end = parts.next().unwrap_or_default();
        if index > 0 {
            let (label, inside) = split_label(before_end);
            let end = parts.next();
            let body = end.and_then(|_| read_body(inside));
            if body.is_some() || (looks_encoded(inside) && !commented_out) {
                blocks.push(Block { label, body });
            }
            before_end = end.unwrap_or_default();
        }
        // A block that lost its first line must not drop out of a chain unnoticed.
        for end in parts {
            if looks_encoded(before_end) {
                blocks.push(Block { label: split_label(end).0, body: None });
            }
            before_end = end;
        }
        commented_out = section.trim_end_matches(['-', ' ', '\t']).ends_with('#');
    }
    blocks
}

fn split_label(after_marker: &str) -> (String, &str) {
    let (label, rest) = after_marker.split_once("--").unwrap_or((after_marker, ""));
    let letters = label.chars().filter(char::is_ascii_alphanumeric).take(40);
    (letters.map(|letter| letter.to_ascii_uppercase()).collect(), rest.trim_matches('-'))
}

/// Distinguishes a damaged block from prose that mentions a marker.
fn looks_encoded(text: &str) -> bool {
    let mut runs =
        text.split(|character: char| !character.is_ascii_alphanumeric() && !"+/".contains(character));
    runs.any(|run| run.len() >= 48 || run.starts_with("MII"))
}

fn read_body(inside: &str) -> Option<Body> {
    let (encryption, encoded) = match inside.split_once("DEK-Info:") {
        Some((_, header)) => read_dek_info(header).map(|(info, rest)| (Some(info), rest))?,
        None => (None, inside),
    };
    let is_header = |line: &&str| line.contains(':');
    let is_quoting = |character: &char| character.is_whitespace() || ">\"',|".contains(*character);
    let mut base64 = Zeroizing::new(String::with_capacity(encoded.len()));
    let lines = encoded.lines().filter(|line| !is_header(line));
    base64.extend(lines.flat_map(str::chars).filter(|character| !is_quoting(character)));
    let bytes = Zeroizing::new(from_base64(&base64)?);
    // A few words of prose are valid base64 too.
    (bytes.len() >= 48 || Value::whole(&bytes).is_some()).then_some(Body { bytes, encryption })
}

fn read_dek_info(header: &str) -> Option<(DekInfo, &str)> {
    let (cipher, rest) = header.split_once(',')?;
    let rest = rest.trim_start();
    let cipher = cipher.trim().to_ascii_uppercase();
    // The IV's length must be known, since the body follows at once if the line breaks were removed.
    let has_16_byte_blocks = ["AES", "ARIA", "CAMELLIA", "SEED"].iter().any(|name| cipher.starts_with(name));
    let (iv, rest) = rest.split_at_checked(if has_16_byte_blocks { 32 } else { 16 })?;
    Some((DekInfo { cipher, iv: hex::decode(iv).ok()? }, rest))
}
