//! The key files of Koi's certmesh, which we read and never write.

use serde::Deserialize;
use serde_json::Value;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::folder::{KEY_FILE, TABLE_FILE};
use crate::crypto::aead::{self, Encrypted, NONCE_LEN, TAG_LEN};
use crate::crypto::password::Cost;
use crate::crypto::secret::{Passphrase, Plaintext, SecretText, secret_key};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::text;
use crate::unlock::passphrase;
use crate::unlock::table::MAX_SLOTS;

/// What Koi used before it stored its parameters.
const IMPLIED_COST: Cost = Cost { memory_kib: 19_456, passes: 2, lanes: 1 };

secret_key! {
    /// Argon2id of a passphrase, or of Koi's master key in hex.
    RecordKey
}

pub struct KoiFiles {
    key: Record,
    /// `None` in the legacy form, where the passphrase encrypts the key itself.
    master_keys: Option<Vec<Record>>,
    other_kinds: Vec<String>,
}

#[derive(Deserialize)]
struct Record {
    ciphertext: Vec<u8>,
    salt: Vec<u8>,
    nonce: [u8; NONCE_LEN],
    kdf_params: Option<KdfParams>,
}

#[derive(Deserialize)]
struct KdfParams {
    algorithm: String,
    m_cost: u32,
    t_cost: u32,
    p_cost: u32,
}

impl KoiFiles {
    pub fn parse(key: &Value, table: Option<&Value>) -> Result<Self> {
        let mut files = Self { key: Record::parse(key, KEY_FILE)?, master_keys: None, other_kinds: vec![] };
        let Some(table) = table else { return Ok(files) };
        let slots = match (table["version"].as_u64(), table["slots"].as_array()) {
            (Some(1 | 2), Some(slots)) if slots.len() <= MAX_SLOTS => slots,
            (Some(version @ 3..), _) => refuse!(
                UnlockNewerFormat,
                "{TABLE_FILE} has Koi's version {version}, and keyward reads 1 and 2; export the key with Koi and protect that"
            ),
            _ => return Err(damaged(TABLE_FILE)),
        };
        let master_keys = files.master_keys.insert(Vec::new());
        for slot in slots {
            match slot["type"].as_str().ok_or_else(|| damaged(TABLE_FILE))? {
                "passphrase" => master_keys.push(Record::parse(&slot["wrapped_master_key"], TABLE_FILE)?),
                "auto_unlock" => files.other_kinds.push("auto".into()),
                other => files.other_kinds.push(text::truncated(other, 32).into()),
            }
        }
        match master_keys.len() {
            0 => refuse!(
                UnlockSlotNotFound,
                "Koi's {TABLE_FILE} has no passphrase unlock slot, the only kind that keyward imports; add one with Koi"
            ),
            count if count > passphrase::MAX_SLOTS => Err(damaged(TABLE_FILE)),
            _ => Ok(files),
        }
    }

    pub fn passphrase_count(&self) -> usize {
        self.master_keys.as_ref().map_or(1, Vec::len)
    }

    /// The kinds of unlock slot that a migration leaves behind.
    pub fn left_behind(&self) -> Vec<String> {
        let passphrases = (1..self.passphrase_count()).map(|_| "passphrase".into());
        passphrases.chain(self.other_kinds.iter().cloned()).collect()
    }

    /// Returns the key as PKCS#8 DER. Koi did not normalise passphrases, so this tries both Unicode forms of
    /// any accented letters.
    pub fn open(&self, passphrase: &Passphrase) -> Result<Plaintext> {
        let typed = passphrase.expose();
        let spellings =
            [typed.into(), typed.nfc().collect(), typed.nfd().collect()].map(Zeroizing::<String>::new);
        for (index, spelling) in spellings.iter().enumerate() {
            if !spellings[..index].contains(spelling)
                && let Some(key) = self.open_with_bytes(spelling.as_bytes())?
            {
                return Ok(key);
            }
        }
        refuse!(
            WrongSecret,
            "wrong passphrase, or Koi's files are damaged (its format cannot tell which); check the passphrase, and that {TABLE_FILE} is here if Koi wrote one"
        )
    }

    fn open_with_bytes(&self, passphrase: &[u8]) -> Result<Option<Plaintext>> {
        let Some(master_keys) = &self.master_keys else { return self.key.open(passphrase, KEY_FILE) };
        for wrapped in master_keys {
            let Some(master_key) = wrapped.open(passphrase, TABLE_FILE)? else { continue };
            let key = match self.key.open(Zeroizing::new(hex::encode(&*master_key)).as_bytes(), KEY_FILE)? {
                // If Koi did not finish its own migration, the key is still in the legacy form although a
                // table exists.
                None => self.key.open(passphrase, KEY_FILE)?,
                opened => opened,
            };
            return key.map(Some).ok_or_else(|| damaged(KEY_FILE));
        }
        Ok(None)
    }
}

impl Record {
    fn parse(json: &Value, file: &str) -> Result<Self> {
        let record = Self::deserialize(json).map_err(|_| damaged(file))?;
        if record.kdf_params.as_ref().is_some_and(|kdf| !kdf.algorithm.eq_ignore_ascii_case("argon2id")) {
            refuse!(UnlockDamaged, "{file} names a key derivation other than Argon2id; put a good copy back");
        }
        Ok(record)
    }

    fn open(&self, password: &[u8], file: &str) -> Result<Option<Plaintext>> {
        let stored = |kdf: &KdfParams| Cost { memory_kib: kdf.m_cost, passes: kdf.t_cost, lanes: kdf.p_cost };
        let cost = self.kdf_params.as_ref().map_or(IMPLIED_COST, stored);
        let (ciphertext, tag) = self.ciphertext.split_last_chunk::<TAG_LEN>().ok_or_else(|| damaged(file))?;
        let key: RecordKey = cost.stretch(password, &self.salt).map_err(|error| error.context(file))?;
        Ok(aead::decrypt(
            &key,
            &[],
            &Encrypted { nonce: self.nonce, ciphertext: ciphertext.into(), tag: *tag },
        ))
    }
}

fn damaged(file: &str) -> Error {
    Code::UnlockDamaged.with_message(format!("{file} is damaged; put a good copy back"))
}
