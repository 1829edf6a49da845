//! The limits that the API promises, wherever a value comes in.

use super::error::{Result, refuse};

pub const MAX_PLAINTEXT: usize = 16 << 20;
/// Of a body that carries a plaintext or a ciphertext, so that whatever encrypts also decrypts.
pub const MAX_DATA_BODY_LEN: usize = 32 << 20;
pub const MAX_BODY_LEN: usize = 1 << 20;
pub const MAX_BATCH_ITEMS: usize = 10_000;
pub const MAX_RECIPIENTS: usize = 100;
pub const DEEPEST_JSON: usize = 64;
pub const MAX_KDF_ROUNDS: u64 = 5_000_000;
pub const MAX_NAME_LEN: usize = 128;

pub fn is_name(name: &str, also: &[u8]) -> bool {
    name.len() <= MAX_NAME_LEN
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte) || also.contains(&byte))
}

/// `what` is like "a policy's id".
pub fn check_name(what: &str, name: &str) -> Result<()> {
    if !is_name(name, b"") {
        refuse!(
            Invalid,
            "{what} is 1 to {MAX_NAME_LEN} of letters, digits and ._-, starting with a letter or digit; choose another"
        );
    }
    Ok(())
}

pub fn check_plaintext(length: usize) -> Result<()> {
    if length > MAX_PLAINTEXT {
        refuse!(
            TooLarge,
            "the plaintext is over the limit of 16 MiB; encrypt a large file with `keyward transit encrypt`"
        );
    }
    Ok(())
}
