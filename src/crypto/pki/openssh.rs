//! OpenSSH's private key format (`PROTOCOL.key` in its sources). Only Ed25519 keys are read, because
//! `ssh-keygen` converts every other kind but not those.

use zeroize::Zeroizing;

use super::item::{DAMAGED_KEY, Item};

const CONVERT: &str = "the key is in OpenSSH format; convert a copy with `ssh-keygen -p -m PKCS8 -f COPY`";
const DECRYPT: &str = "the Ed25519 key is in OpenSSH's encrypted format; remove the passphrase from a copy \
                       with `ssh-keygen -p -N '' -f COPY`";
const SECURITY_KEY: &str =
    "the OpenSSH key is on a FIDO security key, and cannot leave it; make a new key in a file";

/// PKCS#8 v2 up to the seed (RFC 8410), and what stands between the seed and the public key.
const BEFORE_SEED: &[u8] = b"\x30\x51\x02\x01\x01\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const BEFORE_PUBLIC_KEY: &[u8] = b"\x81\x21\x00";

pub fn read(body: Option<&[u8]>) -> Item {
    body.and_then(parse).unwrap_or(Item::UnusableKey(DAMAGED_KEY))
}

fn parse(body: &[u8]) -> Option<Item> {
    let mut file = Reader(body.strip_prefix(b"openssh-key-v1\0")?);
    let cipher = file.string()?;
    let _kdf = file.string()?;
    let _kdf_options = file.string()?;
    let _key_count = file.take(4)?;
    let kind = Reader(file.string()?).string()?;
    match (kind, cipher) {
        (b"ssh-ed25519", b"none") => {}
        (b"ssh-ed25519", _) => return Some(Item::UnusableKey(DECRYPT)),
        ([b's', b'k', b'-', ..], _) => return Some(Item::UnusableKey(SECURITY_KEY)),
        _ => return Some(Item::UnusableKey(CONVERT)),
    }
    let mut private = Reader(file.string()?);
    let _check_numbers = private.take(8)?;
    let _kind = private.string()?;
    let _public_key = private.string()?;
    let (seed, public_key) = private.string().filter(|both| both.len() == 64)?.split_at(32);
    Some(Item::Key(Zeroizing::new([BEFORE_SEED, seed, BEFORE_PUBLIC_KEY, public_key].concat())))
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let length = u32::from_be_bytes(self.take(4)?.try_into().ok()?);
        self.take(length.try_into().ok()?)
    }
}
