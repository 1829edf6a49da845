//! The ciphers that key files are encrypted with, old ones included.

use std::sync::LazyLock;

use openssl::cipher::Cipher;
use openssl::cipher_ctx::CipherCtx;
use openssl::lib_ctx::LibCtx;
use openssl::provider::Provider;
use zeroize::Zeroizing;

use crate::support::error::{Code, Error, Result, refuse};

/// OpenSSL's names. The list keeps out modes that need more than a key and an IV.
const SUPPORTED_CIPHERS: &str = "AES-128-CBC AES-192-CBC AES-256-CBC AES-128-CFB AES-192-CFB AES-256-CFB \
                     AES-128-OFB AES-192-OFB AES-256-OFB ARIA-128-CBC ARIA-192-CBC ARIA-256-CBC \
                     CAMELLIA-128-CBC CAMELLIA-192-CBC CAMELLIA-256-CBC DES-EDE3-CBC DES-EDE-CBC \
                     DES-CBC RC2-CBC RC2-64-CBC RC2-40-CBC RC4 RC4-40 BF-CBC CAST5-CBC SEED-CBC";

/// The legacy provider gets a library context of its own, so that RC2 and DES do not become available
/// to TLS, or to a PKCS#11 module that shares this OpenSSL.
static LEGACY: LazyLock<Option<(Provider, LibCtx)>> = LazyLock::new(|| {
    let context = LibCtx::new().ok()?;
    Some((Provider::load(Some(&context), "legacy").ok()?, context))
});

pub fn by_name(name: &str) -> Result<Cipher> {
    let name = SUPPORTED_CIPHERS.split(' ').find(|known| *known == name).ok_or_else(unsupported)?;
    let legacy = || Cipher::fetch(Some(&LEGACY.as_ref()?.1), name, None).ok();
    match Cipher::fetch(None, name, None).ok().or_else(legacy) {
        Some(cipher) => Ok(cipher),
        None => refuse!(
            BadKey,
            "the file is encrypted with {name}, which needs OpenSSL's legacy provider; install that on the \
             broker's host, or export the file again with AES"
        ),
    }
}

/// `None` if the padding is wrong, as it is with most wrong keys.
pub fn decrypt(cipher: &Cipher, key: &[u8], iv: &[u8], ciphertext: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    if key.len() != cipher.key_length() || iv.len() != cipher.iv_length() {
        return None;
    }
    let mut context = CipherCtx::new().ok()?;
    context.decrypt_init(Some(cipher), Some(key), Some(iv).filter(|iv| !iv.is_empty())).ok()?;
    let mut plaintext = Zeroizing::new(Vec::with_capacity(ciphertext.len() + 2 * cipher.block_size()));
    context.cipher_update_vec(ciphertext, &mut plaintext).ok()?;
    context.cipher_final_vec(&mut plaintext).ok()?;
    Some(plaintext)
}

pub fn unsupported() -> Error {
    Code::BadKey.with_message(
        "the file's encryption is damaged or of a kind that is not supported; export it again with AES-CBC, \
         such as by `openssl pkcs8 -topk8 -v2 aes-256-cbc`",
    )
}
