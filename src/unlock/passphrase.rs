//! Passphrase unlock slots: Argon2id gives the wrapping key.

use super::slot::WrappingKey;
use crate::crypto::password::{Cost, normalised};
use crate::crypto::secret::{Passphrase, SecretText};
use crate::support::error::{Result, refuse};

/// RFC 9106's choice where memory is limited.
pub const COST: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
/// Kept low because a wrong passphrase costs one Argon2 run for each passphrase unlock slot.
pub const MAX_SLOTS: usize = 8;
const MAX_MEMORY_KIB: u32 = 256 << 10;
const MAX_WORK_KIB: u64 = 4 << 20;
const MAX_LANES: u32 = 16;
const MAX_BYTES: usize = 1024;
pub const GARBLED_MESSAGE: &str =
    "the passphrase has bytes that are neither UTF-8 nor UTF-16; save it as UTF-8";

pub fn check_new(passphrase: &Passphrase) -> Result<()> {
    if passphrase.expose().trim().is_empty() || passphrase.expose().len() > MAX_BYTES {
        refuse!(Invalid, "the passphrase is blank or over {MAX_BYTES} bytes; choose another");
    }
    if is_garbled(passphrase) {
        refuse!(Invalid, "{GARBLED_MESSAGE}");
    }
    Ok(())
}

/// Whether the passphrase was decoded from the wrong encoding. Each non-ASCII letter of a legacy code page
/// becomes U+FFFD, which would make the passphrase hard to type and easy to guess.
pub fn is_garbled(passphrase: &Passphrase) -> bool {
    passphrase.expose().contains(char::REPLACEMENT_CHARACTER)
}

pub fn wrapping_key(passphrase: &Passphrase, cost: Cost, salt: &[u8]) -> Result<WrappingKey> {
    cost.stretch(normalised(passphrase).as_bytes(), salt)
}

/// Whether trying a passphrase against all of these stays within our memory and time limits. The costs come
/// from a stored table, which could otherwise demand any amount.
pub fn is_within_limits(costs: &[Cost]) -> bool {
    let work = |cost: &Cost| u64::from(cost.memory_kib) * u64::from(cost.passes);
    costs.len() <= MAX_SLOTS
        && costs.iter().all(|cost| cost.memory_kib <= MAX_MEMORY_KIB && cost.lanes <= MAX_LANES)
        && costs.iter().map(work).sum::<u64>() <= MAX_WORK_KIB
}
