//! Makes OpenSSL wipe whatever it frees. Its DER readers and writers, for example, leave copies of private
//! keys in freed memory, where they would remain after the broker is sealed.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};

type Allocate = unsafe extern "C" fn(usize, *const c_char, c_int) -> *mut c_void;
type Reallocate = unsafe extern "C" fn(*mut c_void, usize, *const c_char, c_int) -> *mut c_void;
type Free = unsafe extern "C" fn(*mut c_void, *const c_char, c_int);

unsafe extern "C" {
    fn CRYPTO_set_mem_functions(allocate: Allocate, reallocate: Reallocate, free: Free) -> c_int;
}

/// Call it first: it has no effect once OpenSSL has allocated anything. Blocks still come straight from
/// `malloc`, so it is harmless if a PKCS#11 module passes one to `free` itself.
pub fn wipe_on_free() {
    // SAFETY: the three behave as `malloc`, `realloc` and `free` do, and no other thread exists yet.
    unsafe { CRYPTO_set_mem_functions(allocate, reallocate, free) };
}

unsafe extern "C" fn allocate(size: usize, _: *const c_char, _: c_int) -> *mut c_void {
    // SAFETY: `malloc` has no preconditions.
    unsafe { libc::malloc(size) }
}

unsafe extern "C" fn reallocate(
    old: *mut c_void,
    size: usize,
    file: *const c_char,
    line: c_int,
) -> *mut c_void {
    // SAFETY: `old` is null or a live block of `malloc`'s, and no more is copied than either block holds.
    unsafe {
        let new = if size == 0 { std::ptr::null_mut() } else { libc::malloc(size) };
        if !new.is_null() && !old.is_null() {
            libc::memcpy(new, old, size.min(libc::malloc_usable_size(old)));
        }
        if !new.is_null() || size == 0 {
            free(old, file, line);
        }
        new
    }
}

unsafe extern "C" fn free(block: *mut c_void, _: *const c_char, _: c_int) {
    if !block.is_null() {
        // SAFETY: `block` is a live block of `malloc`'s, all of whose usable bytes are ours to write.
        unsafe {
            libc::explicit_bzero(block, libc::malloc_usable_size(block));
            libc::free(block);
        }
    }
}
