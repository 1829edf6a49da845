//! Key wrap under a vendor's mechanism number, and tokens that refuse to unwrap into a session.

use cryptoki_sys::*;

use crate::faults::Faults;
use crate::leaks;
use crate::objects::{Template, record};
use crate::real::real;

pub unsafe fn wrap(
    faults: &Faults,
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    wrapping_key: CK_OBJECT_HANDLE,
    key: CK_OBJECT_HANDLE,
    blob: *mut u8,
    length: *mut CK_ULONG,
) -> CK_RV {
    // SAFETY: the client's pointers, and a mechanism that outlives the call.
    unsafe {
        let Some(mut mechanism) = accept(faults, *mechanism) else { return CKR_MECHANISM_INVALID };
        if leaks::affects(faults.wrappable, session, key) {
            return leaks::give_out(blob, &mut *length);
        }
        real!(C_WrapKey(session, &mut mechanism, wrapping_key, key, blob, length))
    }
}

#[expect(clippy::too_many_arguments, reason = "PKCS#11 fixes them")]
pub unsafe fn unwrap(
    faults: &Faults,
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    wrapping_key: CK_OBJECT_HANDLE,
    blob: *mut u8,
    length: CK_ULONG,
    template: *mut CK_ATTRIBUTE,
    count: CK_ULONG,
    made: *mut CK_OBJECT_HANDLE,
) -> CK_RV {
    // SAFETY: the client's pointers, and a mechanism and template that outlive the call.
    unsafe {
        let Some(mut mechanism) = accept(faults, *mechanism) else { return CKR_MECHANISM_INVALID };
        let mut template = Template::translate(faults, template, count);
        if faults.no_session_objects && !template.is_set(CKA_TOKEN) && !template.is_set(CKA_EXTRACTABLE) {
            return CKR_TEMPLATE_INCONSISTENT;
        }
        let first = template.first();
        let count = template.count();
        let rv = real!(C_UnwrapKey(session, &mut mechanism, wrapping_key, blob, length, first, count, made));
        record(rv, session, made)
    }
}

fn accept(faults: &Faults, asked: CK_MECHANISM) -> Option<CK_MECHANISM> {
    let accepted = faults.wrap_mechanism.is_none_or(|vendor| vendor == asked.mechanism);
    accepted.then(|| CK_MECHANISM { mechanism: real_mechanism(faults, asked.mechanism), ..asked })
}

pub fn real_mechanism(faults: &Faults, shown: CK_MECHANISM_TYPE) -> CK_MECHANISM_TYPE {
    if faults.wrap_mechanism == Some(shown) { CKM_AES_KEY_WRAP } else { shown }
}

pub fn show_vendor_number(faults: &Faults, mechanisms: &mut [CK_MECHANISM_TYPE]) {
    for mechanism in mechanisms.iter_mut().filter(|mechanism| **mechanism == CKM_AES_KEY_WRAP) {
        *mechanism = faults.wrap_mechanism.unwrap_or(CKM_AES_KEY_WRAP);
    }
}
