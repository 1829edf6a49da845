//! The keys and certificates in one file, decrypted.

use super::item::{self, Item};
use super::kdf::KdfBudget;
use super::pbe::{self, Decryptor, Encrypted};
use super::{certificate, key, pkcs12};
use crate::crypto::asymmetric::PrivateKey;
use crate::crypto::secret::Passphrase;
use crate::support::error::{Code, Error, Result, refuse};

/// Each key costs arithmetic, and a comparison with every certificate.
const MAX_KEYS: usize = 32;

/// What the caller needs from a file. Damage to its other parts is ignored.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Keys,
    Certificates,
    Both,
}

#[derive(Default)]
pub struct Contents {
    /// Without duplicates.
    pub keys: Vec<PrivateKey>,
    /// Why another key in the file could not be read. It is reported unless one of `keys` is known to be the
    /// right one.
    pub key_error: Option<Error>,
    pub certificates: Vec<Vec<u8>>,
}

impl Contents {
    pub fn is_recognised(file: &[u8]) -> bool {
        !item::split(file).is_empty()
    }

    /// With `Both`, the certificates may be missing, since another file may supply them.
    pub fn read(file: &[u8], passphrase: Option<&Passphrase>, wanted: Wanted) -> Result<Self> {
        let mut decryptor = Decryptor::new(passphrase);
        let items = unpack(item::split(file), &mut decryptor, wanted)?;
        let mut contents = Self::default();
        if wanted != Wanted::Certificates {
            contents.read_keys(&items, &decryptor)?;
            if contents.keys.is_empty() {
                return Err(contents.key_error.unwrap_or_else(|| no_key(&items)));
            }
        }
        if wanted != Wanted::Keys {
            contents.certificates = certificates(&items)?;
        }
        if wanted == Wanted::Certificates && contents.certificates.is_empty() {
            return Err(no_certificate(&items));
        }
        Ok(contents)
    }

    fn read_keys(&mut self, items: &[Item], decryptor: &Decryptor) -> Result<()> {
        if items.iter().filter(|item| is_private_key(item)).count() > MAX_KEYS {
            refuse!(BadKey, "the key file holds more than {MAX_KEYS} private keys; give a file with one");
        }
        let mut curve = None;
        for item in items {
            let decrypted =
                |encrypted: Result<Encrypted>| key::parse(&decryptor.decrypt(&encrypted?)?, curve);
            let key = match item {
                Item::Key(der) => key::parse(der, curve),
                Item::EncryptedKey(der) => decrypted(Encrypted::pkcs8(der)),
                Item::TraditionalEncryptedKey(info, bytes) => decrypted(Encrypted::traditional(info, bytes)),
                Item::UnusableKey(reason) => Err(Code::BadKey.with_message(*reason)),
                Item::CurveParameters(der) => {
                    curve = Some(&der[..]);
                    continue;
                }
                _ => continue,
            };
            match key {
                Ok(key) if self.keys.iter().any(|known| known.has_public_key(key.openssl())) => {}
                Ok(key) => self.keys.push(key),
                Err(fault) => self.key_error = self.key_error.take().or(Some(fault)),
            }
        }
        Ok(())
    }
}

/// Replaces a PKCS#12 file by what it holds, and refuses keys that would take too long to decrypt.
fn unpack(outer: Vec<Item>, decryptor: &mut Decryptor, wanted: Wanted) -> Result<Vec<Item>> {
    let mut budget = KdfBudget::default();
    if wanted != Wanted::Certificates {
        for item in &outer {
            pbe::charge_for_key(item, &mut budget)?;
        }
    }
    let mut items = Vec::new();
    for item in outer {
        match item {
            Item::Pkcs12(der) => {
                items.extend(pkcs12::open(&der, decryptor, &mut budget)?);
                // Named in the error if the file turns out to hold nothing of use.
                items.push(Item::Other("a PKCS#12 keystore with no private key or certificate"));
            }
            other => items.push(other),
        }
    }
    Ok(items)
}

fn certificates(items: &[Item]) -> Result<Vec<Vec<u8>>> {
    let found = items.iter().filter_map(|item| match item {
        Item::Certificate(der) => Some(Ok(der.clone())),
        Item::DamagedCertificate => Some(Err(certificate::damaged())),
        _ => None,
    });
    found.collect()
}

fn no_key(items: &[Item]) -> Error {
    let holds = |kind: fn(&Item) -> bool| items.iter().any(kind);
    let message = if let Some(message) = container_message(items) {
        message
    } else if holds(|item| matches!(item, Item::SigningRequest)) {
        "the key file holds a certificate signing request (CSR), not a private key; give the private key \
         that the request was made with"
    } else if holds(|item| matches!(item, Item::PublicKey)) {
        "the key file holds a public key, not a private key; give the private key that goes with it"
    } else if holds(|item| matches!(item, Item::Certificate(_) | Item::DamagedCertificate)) {
        "the key file holds a certificate but no private key; give the private key, or export the \
         certificate again with its key"
    } else if let Some(name) = items.iter().find_map(Item::other_name) {
        &format!("the key file holds {name}; give the file with the private key")
    } else {
        "the key file holds no private key in a form that keyward knows, or is cut short; give the whole \
         contents of a PEM, DER or PKCS#12 key file"
    };
    Code::BadKey.with_message(message)
}

fn no_certificate(items: &[Item]) -> Error {
    let holds = |kind: fn(&Item) -> bool| items.iter().any(kind);
    let message = if let Some(message) = container_message(items) {
        message
    } else if holds(|item| matches!(item, Item::SigningRequest)) {
        "the certificate file holds a certificate signing request (CSR), not a certificate; give the \
         certificate that was issued for the request"
    } else if holds(|item| matches!(item, Item::PublicKey)) {
        "the certificate file holds a public key, not a certificate; give the certificate for that key"
    } else if holds(is_private_key) {
        "the certificate file holds a private key but no certificate; give the certificate"
    } else if let Some(name) = items.iter().find_map(Item::other_name) {
        &format!("the certificate file holds {name}; give the file with the certificate")
    } else {
        "the certificate file holds no certificate in a form that keyward knows, or is cut short; give the \
         whole contents of a PEM, DER or PKCS#7 certificate file"
    };
    Code::BadCertificate.with_message(message)
}

fn container_message(items: &[Item]) -> Option<&'static str> {
    items.iter().find_map(|item| match item {
        Item::Container(message) => Some(*message),
        _ => None,
    })
}

fn is_private_key(item: &Item) -> bool {
    matches!(
        item,
        Item::Key(_) | Item::EncryptedKey(_) | Item::TraditionalEncryptedKey(..) | Item::UnusableKey(_)
    )
}
