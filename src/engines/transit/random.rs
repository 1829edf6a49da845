//! Random bytes.

use crate::access::Owner;
use crate::audit::Call;
use crate::crypto::secret::Plaintext;
use crate::support::error::{Result, refuse};

const MAX_BYTES: i64 = 128 << 10;

pub fn random(call: &Call, _: &Owner, count: i64) -> Result<Plaintext> {
    if !(1..=MAX_BYTES).contains(&count) {
        refuse!(Invalid, "bytes is out of range; give 1 to {MAX_BYTES}");
    }
    let mut bytes = Plaintext::new(vec![0; count as usize]);
    crate::crypto::random::fill(&mut bytes);
    call.note("bytes", count);
    Ok(bytes)
}
