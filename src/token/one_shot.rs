//! `C_Encrypt`, `C_Decrypt` and `C_WrapKey` in one call each. `cryptoki` first asks for the output's
//! size, which costs a network HSM a round trip, and which NSS answers only roughly.

#![allow(unsafe_code)]

use std::path::Path;

use cryptoki::context::Function;
use cryptoki::error::{Error, Rv};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::ObjectHandle;
use cryptoki::session::Session;
use cryptoki_sys::{CK_C_Encrypt, CK_C_WrapKey, CK_FUNCTION_LIST, CK_MECHANISM, CK_ULONG};
use zeroize::Zeroizing;

/// Extra space in output buffers: for a tag, an appended nonce, and tokens that ask for whole spare blocks.
const SPARE_OUTPUT_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct OneShot {
    encrypt: CK_C_Encrypt,
    decrypt: CK_C_Encrypt,
    wrap_key: CK_C_WrapKey,
}

impl OneShot {
    /// Never unloads the library: these function pointers need it, and so does any thread that hangs in it.
    pub fn load(path: &Path) -> Result<Self, Error> {
        // SAFETY: loading runs the library's initialisers, which is what naming a module asks for.
        let library = std::mem::ManuallyDrop::new(
            unsafe { cryptoki_sys::Pkcs11::new(path) }.map_err(Error::LibraryLoading)?,
        );
        let get_list =
            *library.C_GetFunctionList.as_ref().map_err(|_| Error::MissingSymbol("C_GetFunctionList"))?;
        let mut list: *mut CK_FUNCTION_LIST = std::ptr::null_mut();
        // SAFETY: the standard allows this call before `C_Initialize`, and it writes only `list`.
        Rv::from(unsafe { get_list(&mut list) }).into_result(Function::GetFunctionList)?;
        // SAFETY: on success `list` points to a table that lives as long as the library.
        let list = unsafe { list.as_ref() }.ok_or(Error::NullFunctionPointer)?;
        Ok(Self { encrypt: list.C_Encrypt, decrypt: list.C_Decrypt, wrap_key: list.C_WrapKey })
    }

    /// Call `encrypt_init` first.
    pub fn encrypt(self, session: &Session, input: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        call(self.encrypt, Function::Encrypt, session, input)
    }

    /// Call `decrypt_init` first.
    pub fn decrypt(self, session: &Session, input: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        call(self.decrypt, Function::Decrypt, session, input)
    }

    /// `key` must be a 256-bit key, which the output buffer is sized for.
    pub fn wrap_key(
        self,
        session: &Session,
        mechanism: &Mechanism,
        wrapping: ObjectHandle,
        key: ObjectHandle,
    ) -> Result<Vec<u8>, Error> {
        let function = self.wrap_key.ok_or(Error::NullFunctionPointer)?;
        let mut mechanism = CK_MECHANISM::from(mechanism);
        let mut output = vec![0; 32 + SPARE_OUTPUT_BYTES];
        let mut length: CK_ULONG = output.len().try_into()?;
        // SAFETY: `length` is the buffer's, and the mechanism's parameters are borrowed for the call.
        let answer = unsafe {
            function(
                session.handle(),
                &mut mechanism,
                wrapping.handle(),
                key.handle(),
                output.as_mut_ptr(),
                &mut length,
            )
        };
        Rv::from(answer).into_result(Function::WrapKey)?;
        output.truncate(length.try_into()?);
        Ok(output)
    }
}

fn call(
    function: CK_C_Encrypt,
    name: Function,
    session: &Session,
    input: &[u8],
) -> Result<Zeroizing<Vec<u8>>, Error> {
    let function = function.ok_or(Error::NullFunctionPointer)?;
    let mut output = Zeroizing::new(vec![0; input.len() + SPARE_OUTPUT_BYTES]);
    let input_length: CK_ULONG = input.len().try_into()?;
    let mut length: CK_ULONG = output.len().try_into()?;
    // SAFETY: each pointer comes with the length of its buffer, and the token only reads the input.
    let answer = unsafe {
        function(session.handle(), input.as_ptr().cast_mut(), input_length, output.as_mut_ptr(), &mut length)
    };
    Rv::from(answer).into_result(name)?;
    output.truncate(length.try_into()?);
    Ok(output)
}
