//! Simulates a token that leaks keys. SoftHSM2 does not leak them, so the bytes returned are fake.

use cryptoki_sys::*;

use crate::faults::Keys;
use crate::real;

pub const FAKE_KEY: [u8; 32] = [0x5a; 32];

pub fn affects(keys: Option<Keys>, session: CK_SESSION_HANDLE, key: CK_OBJECT_HANDLE) -> bool {
    let is = |flag| real::attribute(session, key, flag).is_some_and(|value| value != [CK_FALSE]);
    keys.is_some_and(|keys| match keys {
        _ if is(CKA_LOCAL) => false,
        Keys::Unwrapped => is(CKA_ENCRYPT),
        Keys::UnwrappedTokenObjects => is(CKA_ENCRYPT) && is(CKA_TOKEN),
        Keys::Imported => is(CKA_UNWRAP),
    })
}

/// Answers a call that returns bytes, or with a null buffer only their length.
pub unsafe fn write_fake_key(buffer: *mut u8, length: &mut CK_ULONG) -> CK_RV {
    if !buffer.is_null() {
        if (*length as usize) < FAKE_KEY.len() {
            return CKR_BUFFER_TOO_SMALL;
        }
        // SAFETY: the buffer has just been seen to be long enough.
        unsafe { buffer.copy_from(FAKE_KEY.as_ptr(), FAKE_KEY.len()) };
    }
    *length = FAKE_KEY.len() as CK_ULONG;
    CKR_OK
}
