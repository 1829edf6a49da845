//! The module that calls are forwarded to.

use std::env;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;
use std::{mem, ptr};

use cryptoki_sys::*;
use libloading::Library;

/// Calls a function of the real module.
macro_rules! real {
    ($name:ident($($argument:expr),*)) => {
        $crate::real::FUNCTIONS.$name.expect("the real module has every function")($($argument),*)
    };
}
pub(crate) use real;

pub static FUNCTIONS: LazyLock<CK_FUNCTION_LIST> = LazyLock::new(|| {
    stay_loaded();
    let path = env::var_os("FAULT_PROXY_TARGET").expect("FAULT_PROXY_TARGET names the real module");
    // SAFETY: the target is a PKCS#11 module, so the symbol has this type. It is never unloaded.
    unsafe {
        let library = Library::new(&path).expect("FAULT_PROXY_TARGET can be loaded");
        let get_list = library
            .get::<unsafe extern "C" fn(*mut *mut CK_FUNCTION_LIST) -> CK_RV>("C_GetFunctionList")
            .expect("FAULT_PROXY_TARGET is a PKCS#11 module");
        let mut list = ptr::null_mut();
        assert_eq!(get_list(&mut list), CKR_OK);
        mem::forget(library);
        *list
    }
});

/// A client that unloads and reloads the proxy would otherwise reset its counts.
fn stay_loaded() {
    unsafe extern "C" {
        /// `Dl_info` is four pointers, and the first is the file's name.
        fn dladdr(address: *const c_void, info: *mut [*const c_char; 4]) -> c_int;
    }
    let mut info = [ptr::null(); 4];
    // SAFETY: on success the name is a C string, and loading a loaded library runs none of its code.
    unsafe {
        assert_ne!(dladdr(stay_loaded as *const c_void, &mut info), 0);
        let path = OsStr::from_bytes(CStr::from_ptr(info[0]).to_bytes());
        mem::forget(Library::new(path).expect("the proxy is already loaded"));
    }
}

/// Reads an attribute of up to 256 bytes, whatever faults are set.
pub fn attribute(
    session: CK_SESSION_HANDLE,
    object: CK_OBJECT_HANDLE,
    kind: CK_ATTRIBUTE_TYPE,
) -> Option<Vec<u8>> {
    let mut value = vec![0u8; 256];
    let mut query =
        CK_ATTRIBUTE { type_: kind, pValue: value.as_mut_ptr().cast(), ulValueLen: value.len() as CK_ULONG };
    // SAFETY: one attribute, whose buffer has the stated length.
    let rv = unsafe { real!(C_GetAttributeValue(session, object, &mut query, 1)) };
    value.truncate(query.ulValueLen as usize);
    (rv == CKR_OK).then_some(value)
}

/// A C array as a slice. Clients pass null for an empty one.
pub unsafe fn as_slice<'a, T>(first: *mut T, count: CK_ULONG) -> &'a mut [T] {
    if first.is_null() {
        return &mut [];
    }
    // SAFETY: the caller promises `count` items at `first`.
    unsafe { std::slice::from_raw_parts_mut(first, count as usize) }
}
