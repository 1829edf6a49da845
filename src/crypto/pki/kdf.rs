//! Key derivation from a passphrase, and the limits on its cost, which the file's author chooses.

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::md::Md;
use openssl::md_ctx::MdCtx;
use openssl::pkcs5;
use pkcs12::kdf::{Pkcs12KeyType, derive_key};
use zeroize::Zeroizing;

use super::ber::{SEQUENCE, Value};
use crate::support::error::{Result, refuse};
use crate::support::limits::MAX_KDF_ROUNDS as MAX_ROUNDS;

const MAX_SCRYPT_MEMORY_BYTES: u64 = 1 << 30;
/// A PKCS#12 file derives three times: for its MAC, its certificates and its key.
const MAX_ROUNDS_PER_FILE: u64 = 3 * MAX_ROUNDS;
const MAX_DERIVATIONS: usize = 64;
/// scrypt hashes its salt again for every 32 bytes of its `p` blocks, which its rounds do not count.
const MAX_SCRYPT_SALT_LEN: usize = 1024;
const LOWER_COST_HINT: &str = "export the file again with a lower cost, or unencrypted";

const HASHES: [&str; 8] = ["MD5", "SHA1", "SHA224", "SHA256", "SHA384", "SHA512", "SHA512-224", "SHA512-256"];

#[derive(Clone, Copy)]
pub struct Hash {
    name: &'static str,
    pub digest: MessageDigest,
}

impl Hash {
    pub fn named(name: &str) -> Option<Self> {
        let name = HASHES.into_iter().find(|known| *known == name)?;
        Some(Self { name, digest: MessageDigest::from_name(name)? })
    }

    pub fn of_hmac(algorithm: Value) -> Option<Self> {
        Self::named(algorithm.named()?.0.strip_prefix("hmacWith")?)
    }

    /// Hashes `parts`, then that hash, and so on, `rounds` times in all.
    fn iterated(self, parts: &[&[u8]], rounds: u64) -> Result<Zeroizing<Vec<u8>>, ErrorStack> {
        // Fetched once, or OpenSSL would look the hash up in every round.
        let hash = Md::fetch(None, self.name, None)?;
        let mut context = MdCtx::new()?;
        let mut output = Zeroizing::new(vec![0; hash.size()]);
        context.digest_init(&hash)?;
        for part in parts {
            context.digest_update(part)?;
        }
        context.digest_final(&mut output)?;
        for _ in 1..rounds {
            context.digest_init(&hash)?;
            context.digest_update(&output)?;
            context.digest_final(&mut output)?;
        }
        Ok(output)
    }
}

pub struct Kdf {
    pub method: Method,
    pub salt: Vec<u8>,
}

#[derive(Clone, Copy)]
pub enum Method {
    /// PBKDF1, with OpenSSL's way of making more output for traditional PEM.
    Pbkdf1 {
        hash: Hash,
        rounds: u64,
    },
    Pbkdf2 {
        hash: Hash,
        rounds: u64,
    },
    Pkcs12 {
        hash: Hash,
        rounds: u64,
    },
    Scrypt {
        n: u64,
        r: u64,
        p: u64,
    },
}

/// The PKCS#12 derivation gives unrelated output for each purpose. The others ignore it.
#[derive(Clone, Copy)]
pub enum KdfPurpose {
    Key,
    Iv,
    Mac,
}

impl Kdf {
    /// The derivation in PBES2 or PBMAC1, and the key length if it states one.
    pub fn parse(algorithm: Value) -> Option<(Self, Option<u64>)> {
        let (name, parameters) = algorithm.named()?;
        let parameters = parameters?.sequence()?;
        let (method, optional) = match (name, parameters.get(1..)?) {
            ("PBKDF2", [rounds, optional @ ..]) => {
                let hmac = optional.iter().find_map(|field| field.tagged(SEQUENCE));
                let hash = hmac.map_or_else(|| Hash::named("SHA1"), Hash::of_hmac)?;
                (Method::Pbkdf2 { hash, rounds: rounds.number()? }, optional)
            }
            ("id-scrypt", [n, r, p, optional @ ..]) => {
                (Method::Scrypt { n: n.number()?, r: r.number()?, p: p.number()? }, optional)
            }
            _ => return None,
        };
        let key_length = optional.first().and_then(|length| length.number());
        Some((Self { method, salt: parameters[0].octets()?.to_vec() }, key_length))
    }

    /// Call only once a [`KdfBudget`] has accepted this derivation.
    pub fn derive(&self, password: &[u8], purpose: KdfPurpose, length: usize) -> Result<Zeroizing<Vec<u8>>> {
        let mut output = Zeroizing::new(vec![0; length]);
        let salt = &self.salt;
        let outcome = match self.method {
            Method::Pbkdf1 { hash, rounds } => pbkdf1(hash, password, salt, rounds, &mut output),
            Method::Pbkdf2 { hash, rounds } => {
                pkcs5::pbkdf2_hmac(password, salt, rounds.min(MAX_ROUNDS) as usize, hash.digest, &mut output)
            }
            Method::Pkcs12 { hash, rounds } => {
                return Ok(Zeroizing::new(pkcs12(hash, password, salt, rounds, purpose, length)));
            }
            // OpenSSL counts its smaller buffers towards the cap too.
            Method::Scrypt { n, r, p } => {
                pkcs5::scrypt(password, salt, n, r, p, MAX_SCRYPT_MEMORY_BYTES + (16 << 20), &mut output)
            }
        };
        if outcome.is_err() {
            refuse!(
                BadKey,
                "the file's key derivation is invalid, or needs more memory than is free; {LOWER_COST_HINT}"
            );
        }
        Ok(output)
    }
}

/// The key derivation work that one file has asked for so far. It stops a crafted file from tying up the CPU.
#[derive(Default)]
pub struct KdfBudget {
    rounds: u64,
    derivations: usize,
}

impl KdfBudget {
    pub fn charge(&mut self, kdf: &Kdf) -> Result<()> {
        let rounds = match kdf.method {
            Method::Scrypt { .. } if kdf.salt.len() > MAX_SCRYPT_SALT_LEN => {
                refuse!(
                    BadKey,
                    "the file's scrypt salt is over {MAX_SCRYPT_SALT_LEN} bytes; {LOWER_COST_HINT}"
                )
            }
            Method::Scrypt { n, r, p } => scrypt_in_rounds(n, r, p)?,
            Method::Pbkdf1 { rounds, .. } | Method::Pbkdf2 { rounds, .. } | Method::Pkcs12 { rounds, .. } => {
                if rounds > MAX_ROUNDS {
                    refuse!(
                        BadKey,
                        "the file's key derivation takes more than 5,000,000 rounds; {LOWER_COST_HINT}"
                    );
                }
                rounds
            }
        };
        self.rounds += rounds;
        self.derivations += 1;
        if self.rounds > MAX_ROUNDS_PER_FILE || self.derivations > MAX_DERIVATIONS {
            refuse!(
                BadKey,
                "the file has too many encrypted parts, which together would take too long to open; export \
                 one key and its chain alone"
            );
        }
        Ok(())
    }
}

/// Converts scrypt's cost to rounds, on a scale where one pass over `MAX_SCRYPT_MEMORY_BYTES` is
/// `MAX_ROUNDS`.
fn scrypt_in_rounds(n: u64, r: u64, p: u64) -> Result<u64> {
    let block = r.saturating_mul(128);
    if block.saturating_mul(n) > MAX_SCRYPT_MEMORY_BYTES {
        refuse!(
            BadKey,
            "the file's key derivation needs more than 1 GiB of scrypt memory; {LOWER_COST_HINT}"
        );
    }
    // However small `n` is, each of the `p` blocks is filled by PBKDF2.
    let work = block.saturating_mul(n.max(1024)).saturating_mul(p);
    let rounds = work.saturating_mul(MAX_ROUNDS) / MAX_SCRYPT_MEMORY_BYTES;
    if rounds > MAX_ROUNDS_PER_FILE {
        refuse!(BadKey, "the file's scrypt parameters (N, r and p) ask for too much work; {LOWER_COST_HINT}");
    }
    Ok(rounds)
}

fn pbkdf1(
    hash: Hash,
    password: &[u8],
    salt: &[u8],
    rounds: u64,
    output: &mut [u8],
) -> Result<(), ErrorStack> {
    let mut block = Zeroizing::new(Vec::new());
    for chunk in output.chunks_mut(hash.digest.size()) {
        block = hash.iterated(&[&block, password, salt], rounds)?;
        chunk.copy_from_slice(&block[..chunk.len()]);
    }
    Ok(())
}

/// RFC 7292, appendix B.2. The `openssl` crate has no binding for it.
fn pkcs12(
    hash: Hash,
    password: &[u8],
    salt: &[u8],
    rounds: u64,
    purpose: KdfPurpose,
    length: usize,
) -> Vec<u8> {
    let derive = match hash.name {
        "MD5" => derive_key::<pkcs12_md5::Md5>,
        "SHA1" => derive_key::<pkcs12_sha1::Sha1>,
        "SHA224" => derive_key::<pkcs12_sha2::Sha224>,
        "SHA256" => derive_key::<pkcs12_sha2::Sha256>,
        "SHA384" => derive_key::<pkcs12_sha2::Sha384>,
        "SHA512" => derive_key::<pkcs12_sha2::Sha512>,
        "SHA512-224" => derive_key::<pkcs12_sha2::Sha512_224>,
        "SHA512-256" => derive_key::<pkcs12_sha2::Sha512_256>,
        other => unreachable!("{other} is in HASHES but not here"),
    };
    let purpose = match purpose {
        KdfPurpose::Key => Pkcs12KeyType::EncryptionKey,
        KdfPurpose::Iv => Pkcs12KeyType::Iv,
        KdfPurpose::Mac => Pkcs12KeyType::Mac,
    };
    derive(password, salt, purpose, rounds.min(MAX_ROUNDS) as i32, length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_hash_has_a_pkcs12_derivation_that_starts_with_its_digest() {
        for name in HASHES {
            let hash = Hash::named(name).unwrap();
            let expected = openssl::hash::hash(hash.digest, &vec![3; hash.digest.block_size()]).unwrap();
            assert_eq!(pkcs12(hash, &[], &[], 1, KdfPurpose::Mac, expected.len()), *expected, "{name}");
        }
    }
}
