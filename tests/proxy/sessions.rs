//! Initialising the library, opening and closing sessions, and logging out.
//!
//! The state stays locked across these real calls, so that it records them in the same order as the token.

use std::ffi::c_void;

use cryptoki_sys::*;

use crate::faults::{Faults, NonceMode};
use crate::real::real;
use crate::slots::real_slot;
use crate::state::{self, Session, TokenState};

pub unsafe fn initialize(_: &Faults, arguments: *mut c_void) -> CK_RV {
    state::update(|state| {
        // SAFETY: the client's argument, unchanged.
        let rv = unsafe { real!(C_Initialize(arguments)) };
        state.initialized |= rv == CKR_OK;
        rv
    })
}

pub unsafe fn finalize(_: &Faults, reserved: *mut c_void) -> CK_RV {
    state::update(|state| {
        // SAFETY: the client's argument, unchanged.
        let rv = unsafe { real!(C_Finalize(reserved)) };
        if rv == CKR_OK {
            state.initialized = false;
            state.needs_finalize = false;
            state.sessions.clear();
        }
        rv
    })
}

pub unsafe fn open(
    faults: &Faults,
    slot: CK_SLOT_ID,
    flags: CK_FLAGS,
    application: *mut c_void,
    notify: CK_NOTIFY,
    session: *mut CK_SESSION_HANDLE,
) -> CK_RV {
    let read_write_only = matches!(faults.nonce, NonceMode::TokenWrites | NonceMode::TokenOverwrites);
    if read_write_only && flags & CKF_RW_SESSION == 0 {
        return CKR_FUNCTION_FAILED;
    }
    let slot = real_slot(faults, slot);
    state::update(|state| {
        if faults.session_limit.is_some_and(|limit| state.sessions.len() >= limit) {
            return CKR_SESSION_COUNT;
        }
        // SAFETY: the client's pointers, unchanged; a success has filled `session`.
        unsafe {
            let rv = real!(C_OpenSession(slot, flags, application, notify, session));
            if rv == CKR_OK {
                state.sessions.insert(*session, Session { slot, ..Session::default() });
            }
            rv
        }
    })
}

pub fn close(_: &Faults, session: CK_SESSION_HANDLE) -> CK_RV {
    state::update(|state| {
        // SAFETY: takes no pointers.
        let rv = unsafe { real!(C_CloseSession(session)) };
        if rv == CKR_OK {
            state.sessions.remove(&session);
        }
        rv
    })
}

pub fn close_all(faults: &Faults, slot: CK_SLOT_ID) -> CK_RV {
    state::update(|state| close_slot(state, real_slot(faults, slot)))
}

pub fn log_out(_: &Faults, session: CK_SESSION_HANDLE) -> CK_RV {
    state::update(|state| log_out_through(state, session))
}

pub fn restart_token(needs_reinitialize: bool) {
    state::update(|state| {
        for slot in state.sessions.values().map(|session| session.slot).collect::<Vec<_>>() {
            close_slot(state, slot);
        }
        state.needs_finalize |= needs_reinitialize && state.initialized;
    });
}

pub fn log_out_everywhere() {
    state::update(|state| {
        for session in state.sessions.keys().copied().collect::<Vec<_>>() {
            log_out_through(state, session);
        }
    });
}

fn close_slot(state: &mut TokenState, slot: CK_SLOT_ID) -> CK_RV {
    // SAFETY: takes no pointers.
    let rv = unsafe { real!(C_CloseAllSessions(slot)) };
    if rv == CKR_OK {
        state.sessions.retain(|_, session| session.slot != slot);
    }
    rv
}

fn log_out_through(state: &mut TokenState, session: CK_SESSION_HANDLE) -> CK_RV {
    // SAFETY: takes no pointers.
    let rv = unsafe { real!(C_Logout(session)) };
    if rv == CKR_OK {
        let slot = state.sessions.get(&session).map(|session| session.slot);
        for sibling in state.sessions.values_mut().filter(|sibling| Some(sibling.slot) == slot) {
            sibling.objects.retain(|object| !object.private);
        }
    }
    rv
}
