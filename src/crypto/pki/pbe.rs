//! Encryption under a passphrase: PBES1, PBES2, PKCS#12's own schemes and traditional PEM.

use openssl::cipher::Cipher;
use zeroize::Zeroizing;

use super::ber::Value;
use super::cipher::{self, unsupported};
use super::item::{Der, Item};
use super::kdf::{Hash, Kdf, KdfBudget, KdfPurpose, Method};
use super::key::damaged;
use super::pem::DekInfo;
use crate::crypto::secret::{Passphrase, SecretText};
use crate::support::error::{Code, Error, Result, refuse};

/// `keytool` asks for a separate key password only if it is told that the file is a JKS.
pub const TWO_PASSWORDS_HINT: &str = "convert it with `openssl pkcs12 -twopass -legacy -nodes -in FILE -out both.pem`, \
                                      or if Java wrote it with `keytool -importkeystore -srckeystore FILE \
                                      -srcstoretype JKS -destkeystore key.p12`. Each asks for both";

/// Adds an encrypted key's derivation to the budget. Every key is counted before the first is decrypted, so
/// that a file that is too expensive is refused before any work is done.
pub fn charge_for_key(item: &Item, budget: &mut KdfBudget) -> Result<()> {
    let encrypted = match item {
        Item::EncryptedKey(der) => Encrypted::pkcs8(der),
        Item::TraditionalEncryptedKey(info, bytes) => Encrypted::traditional(info, bytes),
        _ => return Ok(()),
    };
    // A key that cannot be parsed costs nothing, and is reported when it is needed.
    encrypted.map_or(Ok(()), |encrypted| budget.charge(&encrypted.kdf))
}

pub struct Encrypted {
    pub kdf: Kdf,
    cipher: Cipher,
    /// `None` if it is derived along with the key.
    iv: Option<Vec<u8>>,
    ciphertext: Der,
}

impl Encrypted {
    pub fn pkcs8(der: &[u8]) -> Result<Self> {
        match Value::whole(der).and_then(Value::sequence).as_deref() {
            Some([algorithm, ciphertext]) => Self::new(*algorithm, ciphertext.octets().ok_or_else(damaged)?),
            _ => Err(damaged()),
        }
    }

    pub fn traditional(info: &DekInfo, ciphertext: &Der) -> Result<Self> {
        let method = Method::Pbkdf1 { hash: Hash::named("MD5").ok_or_else(unsupported)?, rounds: 1 };
        let kdf = Kdf { method, salt: info.iv.iter().copied().take(8).collect() };
        Self::checked(kdf, &info.cipher, Some(info.iv.clone()), ciphertext.clone())
    }

    pub fn new(algorithm: Value, ciphertext: Der) -> Result<Self> {
        let (name, parameters) = algorithm.named().ok_or_else(damaged)?;
        let parameters = parameters.and_then(Value::sequence).ok_or_else(unsupported)?;
        let (kdf, cipher, iv) = match (name, &parameters[..]) {
            ("PBES2", [kdf, cipher]) => pbes2(*kdf, *cipher),
            (_, [salt, rounds]) => legacy_scheme(name, *salt, *rounds),
            _ => None,
        }
        .ok_or_else(unsupported)?;
        Self::checked(kdf, cipher, iv, ciphertext)
    }

    /// Checks the lengths, so that a truncated file is reported as damaged and not as a wrong passphrase.
    fn checked(kdf: Kdf, cipher: &str, iv: Option<Vec<u8>>, ciphertext: Der) -> Result<Self> {
        let cipher = cipher::by_name(cipher)?;
        let iv_fits = iv.as_ref().is_none_or(|iv| iv.len() == cipher.iv_length());
        if !iv_fits || ciphertext.is_empty() || !ciphertext.len().is_multiple_of(cipher.block_size()) {
            return Err(damaged());
        }
        Ok(Self { kdf, cipher, iv, ciphertext })
    }

    fn open_with(&self, password: &[u8]) -> Result<Option<Der>> {
        let key_length = self.cipher.key_length();
        let iv_length = self.cipher.iv_length();
        let derive = |purpose, length| self.kdf.derive(password, purpose, length);
        let (key, iv) = match (&self.iv, self.kdf.method) {
            (Some(iv), _) => (derive(KdfPurpose::Key, key_length)?, iv.clone()),
            (None, Method::Pkcs12 { .. }) => {
                (derive(KdfPurpose::Key, key_length)?, derive(KdfPurpose::Iv, iv_length)?.to_vec())
            }
            (None, _) => {
                let mut key = derive(KdfPurpose::Key, key_length + iv_length)?;
                let iv = key.split_off(key_length);
                (key, iv)
            }
        };
        // One wrong passphrase in 256 yields valid padding, but almost none yields valid ASN.1 as well.
        let plaintext = cipher::decrypt(&self.cipher, &key, &iv, &self.ciphertext);
        Ok(plaintext.filter(|plaintext| Value::whole(plaintext).and_then(Value::sequence).is_some()))
    }
}

/// The derivation, the cipher's name, and the IV unless that is derived too.
type Scheme = (Kdf, &'static str, Option<Vec<u8>>);

fn pbes2(kdf: Value, cipher: Value) -> Option<Scheme> {
    let (name, iv) = match cipher.named()? {
        ("RC2-CBC", parameters) => {
            let [version, iv] = parameters?.sequence()?[..] else { return None };
            // RFC 8018, appendix B.2.3: the version stands for the effective key length.
            match version.number()? {
                160 => ("RC2-40-CBC", iv),
                120 => ("RC2-64-CBC", iv),
                58 => ("RC2-CBC", iv),
                _ => return None,
            }
        }
        (name, iv) => (name, iv?),
    };
    Some((Kdf::parse(kdf)?.0, name, Some(iv.octets()?.to_vec())))
}

fn legacy_scheme(name: &str, salt: Value, rounds: Value) -> Option<Scheme> {
    let rounds = rounds.number()?;
    let (hash, cipher) = name.strip_prefix("PBE-")?.split_once('-')?;
    let hash = Hash::named(hash)?;
    let pbkdf1 = Method::Pbkdf1 { hash, rounds };
    let pkcs12 = Method::Pkcs12 { hash, rounds };
    let (method, cipher) = match cipher {
        "DES" => (pbkdf1, "DES-CBC"),
        "RC2-64" => (pbkdf1, "RC2-64-CBC"),
        "3DES" => (pkcs12, "DES-EDE3-CBC"),
        "2DES" => (pkcs12, "DES-EDE-CBC"),
        "RC2-128" => (pkcs12, "RC2-CBC"),
        "RC2-40" => (pkcs12, "RC2-40-CBC"),
        "RC4-128" => (pkcs12, "RC4"),
        "RC4-40" => (pkcs12, "RC4-40"),
        _ => return None,
    };
    Some((Kdf { method, salt: salt.octets()?.to_vec() }, cipher, None))
}

/// Decrypts with the caller's passphrase. A missing passphrase is treated as an empty one.
#[derive(Clone, Copy)]
pub struct Decryptor<'a> {
    passphrase: &'a str,
    mac: Option<MacPassword>,
}

/// Which password a PKCS#12 file's MAC was found to have. Its contents may have another.
#[derive(Clone, Copy)]
pub enum MacPassword {
    Given,
    Empty,
}

impl<'a> Decryptor<'a> {
    pub fn new(passphrase: Option<&'a Passphrase>) -> Self {
        Self { passphrase: passphrase.map_or("", SecretText::expose), mac: None }
    }

    pub fn after_mac(self, mac: MacPassword) -> Self {
        Self { mac: Some(mac), ..self }
    }

    pub fn is_empty(self) -> bool {
        self.passphrase.is_empty()
    }

    pub fn decrypt(self, encrypted: &Encrypted) -> Result<Der> {
        let empty = Self::new(None);
        let attempts: &[Self] = match self.mac {
            _ if self.is_empty() => &[self],
            None => &[self],
            Some(MacPassword::Given) => &[self, empty],
            Some(MacPassword::Empty) => &[empty, self],
        };
        for password in attempts.iter().flat_map(|attempt| attempt.encodings(&encrypted.kdf)) {
            if let Some(plaintext) = encrypted.open_with(&password)? {
                return Ok(plaintext);
            }
        }
        if let Some(MacPassword::Given) = self.mac {
            refuse!(
                BadKey,
                "the PKCS#12 file has two passwords: this one passes its integrity check, and another \
                 encrypts the key; {TWO_PASSWORDS_HINT}"
            );
        }
        Err(self.passphrase_error())
    }

    /// The byte strings that the file's writer may have used for the passphrase: at most two, the standard
    /// first.
    pub fn encodings(self, kdf: &Kdf) -> Vec<Zeroizing<Vec<u8>>> {
        let (standard, other) = match kdf.method {
            // Writers disagree on whether an empty password keeps its terminator.
            Method::Pkcs12 { .. } if self.is_empty() => (vec![0, 0], Some(Vec::new())),
            // Before 1.1.0, OpenSSL widened each byte of UTF-8.
            Method::Pkcs12 { .. } => (
                self.bmp_string(self.passphrase.encode_utf16()),
                Some(self.bmp_string(self.passphrase.bytes().map(u16::from))),
            ),
            // On Windows, OpenSSL gets the passphrase in the system's code page, whose letters in Western
            // Europe and America match Latin-1.
            _ => (
                self.passphrase.into(),
                self.passphrase.chars().map(|letter| u8::try_from(letter).ok()).collect(),
            ),
        };
        let mut encodings: Vec<_> =
            [Some(standard), other].into_iter().flatten().map(Zeroizing::new).collect();
        encodings.dedup();
        encodings
    }

    /// Big-endian UTF-16 with a terminating zero, as PKCS#12 encodes a password.
    fn bmp_string(self, units: impl Iterator<Item = u16>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(2 * self.passphrase.len() + 2);
        bytes.extend(units.chain([0]).flat_map(u16::to_be_bytes));
        bytes
    }

    pub fn passphrase_error(self) -> Error {
        if self.is_empty() {
            Code::PassphraseRequired
                .with_message("the file is encrypted and the passphrase is missing; give its passphrase")
        } else {
            Code::WrongPassphrase.with_message(
                "the passphrase is wrong, or else the encrypted file is damaged; check the passphrase",
            )
        }
    }
}
