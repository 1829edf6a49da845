//! Tokens that pick the AES-GCM nonce themselves.

use cryptoki_sys::*;

use crate::faults::{Faults, NonceMode};
use crate::real::{as_slice, real};
use crate::state;

const WRITTEN_LENGTH: usize = 12;

pub unsafe fn encrypt_init(
    faults: &Faults,
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    key: CK_OBJECT_HANDLE,
) -> CK_RV {
    let mut nonce_to_append = None;
    // SAFETY: the client's pointers, or copies that outlive the call, in which SoftHSM copies the nonce.
    // A client of a token that writes nonces passes a writable one.
    let rv = unsafe {
        match (faults.nonce, gcm_parameters(mechanism)) {
            (NonceMode::Caller, _) | (_, None) => real!(C_EncryptInit(session, mechanism, key)),
            (NonceMode::TokenWrites | NonceMode::TokenOverwrites, Some(gcm)) => {
                let nonce = as_slice(gcm.pIv, gcm.ulIvLen);
                let must_be_zero = faults.nonce == NonceMode::TokenWrites;
                if nonce.len() != WRITTEN_LENGTH || (must_be_zero && nonce != [0; WRITTEN_LENGTH]) {
                    return CKR_MECHANISM_PARAM_INVALID;
                }
                nonce.copy_from_slice(&random::<WRITTEN_LENGTH>());
                real!(C_EncryptInit(session, mechanism, key))
            }
            (NonceMode::TokenAppends, Some(gcm)) => {
                if gcm.ulIvLen != 0 {
                    return CKR_MECHANISM_PARAM_INVALID;
                }
                let nonce = nonce_to_append.insert(random());
                let length = nonce.len() as CK_ULONG;
                let mut gcm =
                    CK_GCM_PARAMS { pIv: nonce.as_mut_ptr(), ulIvLen: length, ulIvBits: 8 * length, ..gcm };
                let mut mechanism = CK_MECHANISM { pParameter: (&raw mut gcm).cast(), ..*mechanism };
                real!(C_EncryptInit(session, &mut mechanism, key))
            }
        }
    };
    if rv == CKR_OK
        && let Some(session) = state::lock().sessions.get_mut(&session)
    {
        session.nonce_to_append = nonce_to_append;
    }
    rv
}

pub unsafe fn encrypt(
    _: &Faults,
    session: CK_SESSION_HANDLE,
    input: *mut u8,
    input_length: CK_ULONG,
    output: *mut u8,
    length: *mut CK_ULONG,
) -> CK_RV {
    // SAFETY: the client's pointers, unchanged.
    unsafe {
        append_nonce(session, output, length, || {
            real!(C_Encrypt(session, input, input_length, output, length))
        })
    }
}

pub unsafe fn encrypt_final(
    _: &Faults,
    session: CK_SESSION_HANDLE,
    output: *mut u8,
    length: *mut CK_ULONG,
) -> CK_RV {
    // SAFETY: the client's pointers, unchanged.
    unsafe { append_nonce(session, output, length, || real!(C_EncryptFinal(session, output, length))) }
}

pub unsafe fn decrypt_init(
    faults: &Faults,
    session: CK_SESSION_HANDLE,
    mechanism: *mut CK_MECHANISM,
    key: CK_OBJECT_HANDLE,
) -> CK_RV {
    // SAFETY: the client's mechanism, unchanged.
    unsafe {
        if faults.nonce == NonceMode::TokenAppends
            && gcm_parameters(mechanism).is_some_and(|gcm| gcm.ulIvBits != 8 * gcm.ulIvLen)
        {
            return CKR_MECHANISM_PARAM_INVALID;
        }
        real!(C_DecryptInit(session, mechanism, key))
    }
}

unsafe fn append_nonce(
    session: CK_SESSION_HANDLE,
    output: *mut u8,
    length: *mut CK_ULONG,
    finish: impl FnOnce() -> CK_RV,
) -> CK_RV {
    let nonce = state::lock().sessions.get(&session).and_then(|session| session.nonce_to_append);
    let Some(nonce) = nonce else { return finish() };
    // SAFETY: `output` is null or has `*length` bytes, and the real module is kept out of the last 16.
    unsafe {
        *length = (*length).saturating_sub(nonce.len() as CK_ULONG);
        let rv = finish();
        if rv == CKR_OK && !output.is_null() {
            output.add(*length as usize).copy_from(nonce.as_ptr(), nonce.len());
        }
        *length += nonce.len() as CK_ULONG;
        rv
    }
}

/// Anything malformed is left for the real module to refuse.
unsafe fn gcm_parameters(mechanism: *mut CK_MECHANISM) -> Option<CK_GCM_PARAMS> {
    // SAFETY: both pointers are checked for null, and the parameter for its type and size.
    unsafe {
        let mechanism = mechanism.as_ref().filter(|mechanism| {
            mechanism.mechanism == CKM_AES_GCM
                && mechanism.ulParameterLen as usize == size_of::<CK_GCM_PARAMS>()
        })?;
        mechanism.pParameter.cast::<CK_GCM_PARAMS>().as_ref().copied()
    }
}

fn random<const LENGTH: usize>() -> [u8; LENGTH] {
    let mut bytes = [0; LENGTH];
    getrandom::fill(&mut bytes).expect("the system has randomness");
    bytes
}
