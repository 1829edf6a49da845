//! keyward keeps private keys under keys that cannot leave a PKCS#11 token, and hands each only to
//! the device or person that may have it.
//!
//! It is used through its commands and its REST API. This library is the `keyward` binary's body,
//! and offers nothing else.

// Imports point down this list only.
#[cfg(any(test, fuzzing))]
#[path = "../tests/fuzz/mod.rs"]
mod fuzzing;

mod cli;

mod agent;

mod api;

mod operations;

mod broker;

mod engines;

mod access;

mod audit;

mod custody;
mod unlock;

mod store;
mod token;

mod crypto;

mod support;

/// Runs the command in the process's arguments, and exits. Call it before any other thread is started.
#[allow(unsafe_code)]
pub fn run() -> ! {
    #[cfg(target_os = "linux")]
    crypto::openssl_heap::wipe_on_free();
    let status = cli::run();
    // SAFETY: `_exit` has no preconditions. It skips the exit handlers of PKCS#11 modules and of
    // OpenSSL, which crash while any thread is still inside them; all our output has been flushed.
    unsafe { libc::_exit(status.into()) }
}
