//! A token that gives keys out. SoftHSM2 will not, so the bytes are stand-ins.

use cryptoki_sys::*;

use crate::faults::Keys;
use crate::real;

pub const STAND_IN: [u8; 32] = [0x5a; 32];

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
pub unsafe fn give_out(buffer: *mut u8, length: &mut CK_ULONG) -> CK_RV {
    if !buffer.is_null() {
        if (*length as usize) < STAND_IN.len() {
            return CKR_BUFFER_TOO_SMALL;
        }
        // SAFETY: the buffer has just been seen to be long enough.
        unsafe { buffer.copy_from(STAND_IN.as_ptr(), STAND_IN.len()) };
    }
    *length = STAND_IN.len() as CK_ULONG;
    CKR_OK
}
