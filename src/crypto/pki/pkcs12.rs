//! PKCS#12 (RFC 7292). Bag attributes are ignored: a key is paired with its certificate by its public
//! key, since `localKeyID` is often missing or wrong.

use openssl::memcmp;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use zeroize::Zeroizing;

use super::ber::{FIELD_0, Value};
use super::cipher::unsupported;
use super::item::{Der, Item};
use super::kdf::{Hash, Kdf, KdfBudget, KdfPurpose, Method};
use super::pbe::{self, Decryptor, Encrypted, MacPassword, TWO_PASSWORDS_HINT};
use crate::support::error::{Code, Error, Result, refuse};

const MAX_BAG_DEPTH: usize = 8;
/// The identifier of RFC 9579's MAC, which OpenSSL 3.0 has no name for.
const PBMAC1: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x05\x0e";

/// The file's certificates and keys. The keys are counted in `budget` but stay encrypted. `decryptor`
/// learns which password the file's MAC has.
pub fn open(der: &[u8], decryptor: &mut Decryptor, budget: &mut KdfBudget) -> Result<Vec<Item>> {
    let fields = Value::whole(der).and_then(Value::sequence).ok_or_else(damaged)?;
    let Safe::Plain(authenticated) = Safe::parse(*fields.get(1).ok_or_else(damaged)?)? else {
        return Err(damaged());
    };
    let mac = fields.get(2).map(|mac| Mac::parse(*mac).ok_or_else(unsupported)).transpose()?;

    // Count every derivation that is visible without the passphrase before running any of them.
    if let Some(mac) = &mac {
        budget.charge(&mac.kdf)?;
    }
    let mut items = Vec::new();
    let mut encrypted_safes = Vec::new();
    for safe in Value::whole(&authenticated).and_then(Value::sequence).ok_or_else(damaged)? {
        match Safe::parse(safe)? {
            Safe::Plain(bags) => read_bags(&bags, MAX_BAG_DEPTH, budget, &mut items)?,
            Safe::Encrypted(encrypted) => {
                budget.charge(&encrypted.kdf)?;
                encrypted_safes.push(encrypted);
            }
        }
    }

    if let Some(mac) = &mac {
        let Some(password) = mac.verify(&authenticated, *decryptor)? else {
            return Err(mac_error(*decryptor, &items, &encrypted_safes));
        };
        *decryptor = decryptor.after_mac(password);
    }
    for safe in &encrypted_safes {
        read_bags(&decryptor.decrypt(safe)?, MAX_BAG_DEPTH, budget, &mut items)?;
    }
    Ok(items)
}

/// A passphrase that fails the MAC but decrypts the contents is not simply wrong.
fn mac_error(decryptor: Decryptor, items: &[Item], encrypted_safes: &[Encrypted]) -> Error {
    let key = items.iter().find_map(|item| match item {
        Item::EncryptedKey(der) => Encrypted::pkcs8(der).ok(),
        _ => None,
    });
    let mut samples = key.iter().chain(encrypted_safes.first());
    if decryptor.is_empty() || !samples.any(|sample| decryptor.decrypt(sample).is_ok()) {
        return decryptor.passphrase_error();
    }
    Code::BadKey.with_message(format!(
        "the passphrase decrypts the PKCS#12 file but fails its integrity check, so the file has two passwords \
         or was changed after it was written; {TWO_PASSWORDS_HINT}"
    ))
}

enum Safe {
    Plain(Der),
    Encrypted(Encrypted),
}

impl Safe {
    fn parse(content_info: Value) -> Result<Self> {
        let (kind, content) = content_info.named().ok_or_else(damaged)?;
        let content = content.and_then(Value::field_0).ok_or_else(damaged)?;
        match kind {
            "pkcs7-data" => content.octets().map(Self::Plain).ok_or_else(damaged),
            "pkcs7-encryptedData" => {
                let fields = content.sequence().and_then(|fields| fields.get(1)?.sequence());
                let Some([_kind, algorithm, ciphertext]) = fields.as_deref() else { return Err(damaged()) };
                Encrypted::new(*algorithm, ciphertext.octets_tagged(FIELD_0).ok_or_else(damaged)?)
                    .map(Self::Encrypted)
            }
            "pkcs7-signedData" | "pkcs7-envelopedData" => refuse!(
                BadKey,
                "the PKCS#12 file is protected by another key; export it again under a passphrase"
            ),
            _ => Err(damaged()),
        }
    }
}

fn read_bags(bags: &[u8], depth: usize, budget: &mut KdfBudget, items: &mut Vec<Item>) -> Result<()> {
    for bag in Value::whole(bags).and_then(Value::sequence).ok_or_else(damaged)? {
        let (kind, content) = bag.named().ok_or_else(damaged)?;
        let content = content.and_then(Value::field_0).ok_or_else(damaged)?;
        let item = match kind {
            "keyBag" => Item::Key(Zeroizing::new(content.encoding.to_vec())),
            "pkcs8ShroudedKeyBag" => Item::EncryptedKey(Zeroizing::new(content.encoding.to_vec())),
            "certBag" => certificate_in(content).map_or(Item::DamagedCertificate, Item::Certificate),
            "safeContentsBag" => {
                read_bags(content.encoding, depth.checked_sub(1).ok_or_else(damaged)?, budget, items)?;
                continue;
            }
            _ => continue,
        };
        pbe::charge_for_key(&item, budget)?;
        items.push(item);
    }
    Ok(())
}

fn certificate_in(bag: Value) -> Option<Vec<u8>> {
    Some(bag.named()?.1?.field_0()?.octets()?.to_vec())
}

struct Mac {
    kdf: Kdf,
    key_length: usize,
    hash: Hash,
    tag: Der,
}

impl Mac {
    fn parse(mac_data: Value) -> Option<Self> {
        let fields = mac_data.sequence()?;
        let [algorithm, tag] = fields.first()?.sequence()?[..] else { return None };
        let tag = tag.octets()?;
        let (name, parameters) = algorithm.named()?;
        if algorithm.content.starts_with(PBMAC1) {
            let [kdf, hmac] = parameters?.sequence()?[..] else { return None };
            let (kdf, Some(key_length @ 20..=64)) = Kdf::parse(kdf)? else { return None };
            return Some(Self { kdf, key_length: key_length as usize, hash: Hash::of_hmac(hmac)?, tag });
        }
        let hash = Hash::named(name)?;
        let rounds = fields.get(2).map_or(Some(1), |rounds| rounds.number())?;
        let kdf = Kdf { method: Method::Pkcs12 { hash, rounds }, salt: fields.get(1)?.octets()?.to_vec() };
        Some(Self { kdf, key_length: hash.digest.size(), hash, tag })
    }

    /// An empty password protects nothing, so as with an unencrypted key a needless passphrase is ignored.
    fn verify(&self, content: &[u8], given: Decryptor) -> Result<Option<MacPassword>> {
        let given = (!given.is_empty()).then_some((given, MacPassword::Given));
        for (decryptor, which) in given.into_iter().chain([(Decryptor::new(None), MacPassword::Empty)]) {
            for password in decryptor.encodings(&self.kdf) {
                let key = self.kdf.derive(&password, KdfPurpose::Mac, self.key_length)?;
                let tag = self.compute_tag(&key, content).ok_or_else(unsupported)?;
                if tag.len() == self.tag.len() && memcmp::eq(&tag, &self.tag) {
                    return Ok(Some(which));
                }
            }
        }
        Ok(None)
    }

    fn compute_tag(&self, key: &[u8], content: &[u8]) -> Option<Vec<u8>> {
        let key = PKey::hmac(key).ok()?;
        Signer::new(self.hash.digest, &key).ok()?.sign_oneshot_to_vec(content).ok()
    }
}

fn damaged() -> Error {
    Code::BadKey.with_message("the PKCS#12 file is damaged; export it again, and copy it as a binary file")
}
