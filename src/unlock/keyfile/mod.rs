//! A CA key in a folder of its own, which needs no broker and no token.
//!
//! Nothing in the folder changes until a secret has opened the key, and each command holds the
//! folder's lock from its first read to its last write.

mod folder;
mod koi;

use std::path::{Path, PathBuf};

use self::folder::{CERTIFICATE_FILE, Folder, KEY_FILE, Pair, Stored, TABLE_FILE};
use self::koi::KoiFiles;
use super::{
    AddedSlot, NewSlot, Proof, Protected, QuorumProgress, Rekeyed, SecretFiles, SlotKind, SlotTable,
    SlotView, UnlockKey, UnlockOutcome,
};
use crate::crypto::asymmetric::PrivateKey;
use crate::crypto::pki::CertifiedKey;
use crate::crypto::secret::{Passphrase, SecretKey};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::files;
use crate::support::time::Time;

const PURPOSE: &str = "ca-key";
const SECRETS_FOLDER: &str = "unlock-secrets";

/// A method that takes `proofs` uses an auto unlock slot if it is given none.
pub struct KeyFile {
    path: PathBuf,
    secrets: SecretFiles,
    /// Tells the operator about a migration, or about files that could not be cleaned up.
    notify: fn(&str),
}

impl KeyFile {
    pub fn at(path: &Path, secrets: Option<PathBuf>, notify: fn(&str)) -> Self {
        Self {
            path: path.into(),
            secrets: SecretFiles(secrets.unwrap_or_else(|| path.join(SECRETS_FOLDER))),
            notify,
        }
    }

    /// `show` runs before the commit, so that an unlock slot is never stored without its secret having been
    /// shown.
    pub fn protect(
        &self,
        key: &PrivateKey,
        chain_pem: Option<&str>,
        first: NewSlot,
        show: impl FnOnce(&AddedSlot) -> Result<()>,
    ) -> Result<()> {
        files::create_durable_folder(&self.path)?;
        let folder = Folder::lock(&self.path)?;
        folder.require_writable()?;
        let taken = |name| {
            let path = self.path.join(name);
            Code::Failed.with_message(format!(
                "{} already exists, and is never overwritten; choose another --dir",
                path.display()
            ))
        };
        if let Some(name) = [KEY_FILE, TABLE_FILE].into_iter().find(|name| folder.has(name)) {
            return Err(taken(name));
        }
        let present =
            folder.bytes(CERTIFICATE_FILE)?.map(|file| CertifiedKey::read(&file, key.pkcs8_der(), None));
        let present =
            present.transpose().map_err(|error| error.context(self.path.join(CERTIFICATE_FILE).display()))?;
        if present.as_ref().zip(chain_pem).is_some_and(|(present, given)| present.chain_pem != given) {
            return Err(taken(CERTIFICATE_FILE));
        }

        let unlock_key = UnlockKey::random();
        let mut table = SlotTable::new(&unlock_key);
        show(&table.add(&unlock_key, first, &self.secrets)?)?;
        if let (None, Some(pem)) = (present, chain_pem) {
            folder.write_certificate(pem)?;
        }
        self.commit(&folder, table, &unlock_key, key).map(drop)
    }

    pub fn list(&self) -> Result<Vec<SlotView>> {
        Ok(match Folder::lock(&self.path)?.read()? {
            Stored::Ours(pair) => pair.table.list(),
            Stored::Koi(koi) => {
                let written = self.path.join(KEY_FILE).metadata().and_then(|found| found.modified());
                let age = written.ok().and_then(|time| time.elapsed().ok()).unwrap_or_default();
                let view = |number| {
                    let label = Some("Koi's, not yet migrated".into());
                    SlotView::plain(
                        format!("koi-{number}"),
                        SlotKind::Passphrase,
                        label,
                        Time::now().minus(age),
                    )
                };
                (1..=koi.passphrase_count()).map(view).collect()
            }
        })
    }

    /// An error says why an auto unlock slot whose file is here does not work.
    pub fn opens_unattended(&self) -> Result<bool> {
        match Folder::lock(&self.path)?.read()? {
            Stored::Ours(pair) => Ok(pair.table.open_unattended(&self.secrets)?.is_some()),
            Stored::Koi(_) => Ok(false),
        }
    }

    /// Returns the key even if the folder cannot be migrated or cleaned up.
    pub fn open(&self, proofs: &[Proof]) -> Result<PrivateKey> {
        let folder = Folder::lock(&self.path)?;
        match folder.read()? {
            Stored::Ours(mut pair) => {
                let key = self.decrypt(&pair, &self.unlock(&pair.table, proofs)?)?;
                if folder.writable {
                    self.clean_up(&folder, &mut pair);
                }
                Ok(key)
            }
            Stored::Koi(koi) => {
                let (key, passphrase) = self.open_koi(&koi, proofs)?;
                if let Err(error) = self.migrate(&folder, &koi, &key, passphrase) {
                    (self.notify)(&format!("Koi's files were opened but not migrated: {error}."));
                }
                Ok(key)
            }
        }
    }

    /// `show` runs before the commit, as in [`Self::protect`].
    pub fn add(
        &self,
        proofs: &[Proof],
        new: NewSlot,
        show: impl FnOnce(&AddedSlot) -> Result<()>,
    ) -> Result<()> {
        let (folder, mut pair) = self.load_to_change(proofs)?;
        let unlock_key = self.unlock_to_change(&folder, &mut pair, proofs)?;
        show(&pair.table.add(&unlock_key, new, &self.secrets)?)?;
        folder
            .write_table(&pair.table)
            .map_err(|error| error.context("the unlock slot above was not added"))?;
        self.clean_up(&folder, &mut pair);
        Ok(())
    }

    pub fn remove(&self, proofs: &[Proof], id: &str) -> Result<()> {
        let (folder, mut pair) = self.load_to_change(proofs)?;
        let mut rest = pair.table.clone();
        rest.remove(id)?;
        if !rest.can_open_here(&self.secrets) {
            refuse!(
                LastUnlockSlot,
                "every other unlock slot is damaged or lacks its secret file in {}; check --secrets-dir, or add another first",
                self.secrets.0.display()
            );
        }
        self.unlock_to_change(&folder, &mut pair, proofs)?;
        pair.table = rest;
        folder.write_table(&pair.table)?;
        self.clean_up(&folder, &mut pair);
        Ok(())
    }

    /// `approve` is shown which unlock slots would be dropped, before anything changes.
    pub fn rekey(
        &self,
        proofs: &[Proof],
        keep_auto: bool,
        approve: impl FnOnce(&Rekeyed) -> Result<()>,
    ) -> Result<Rekeyed> {
        let (folder, pair) = self.load_to_change(proofs)?;
        let rekeyed = pair.table.rekey(proofs, keep_auto, &self.secrets)?;
        let decrypt_and_approve = || -> Result<PrivateKey> {
            let key = self.decrypt(&pair, &rekeyed.old_key)?;
            approve(&rekeyed)?;
            Ok(key)
        };
        let key = match decrypt_and_approve() {
            Ok(key) => key,
            Err(error) => {
                // The new secret files open nothing, so it does no harm if they stay.
                let _ = rekeyed.abandon(&self.secrets);
                return Err(error);
            }
        };
        // If this fails the new table may still have been stored, so its secret files must stay.
        self.commit(&folder, rekeyed.table.clone(), &rekeyed.key, &key)?;
        Ok(rekeyed)
    }

    fn load_to_change(&self, proofs: &[Proof]) -> Result<(Folder, Pair)> {
        let folder = Folder::lock(&self.path)?;
        folder.require_writable()?;
        let pair = match folder.read()? {
            Stored::Ours(pair) => pair,
            Stored::Koi(koi) => {
                let (key, passphrase) = self.open_koi(&koi, proofs)?;
                self.migrate(&folder, &koi, &key, passphrase)?
            }
        };
        Ok((folder, pair))
    }

    /// An interrupted change is finished first, since a table written alone would lose its pending key.
    fn unlock_to_change(&self, folder: &Folder, pair: &mut Pair, proofs: &[Proof]) -> Result<UnlockKey> {
        let unlock_key = self.unlock(&pair.table, proofs)?;
        self.decrypt(pair, &unlock_key)?;
        folder.finish(pair)?;
        Ok(unlock_key)
    }

    /// One proof that opens is enough, so a bad share among good ones stops nothing.
    fn unlock(&self, table: &SlotTable, proofs: &[Proof]) -> Result<UnlockKey> {
        if proofs.is_empty() {
            let none = || {
                Code::WrongSecret
                    .with_message("no auto unlock slot has its secret file here; give another one's secret")
            };
            return table.open_unattended(&self.secrets)?.ok_or_else(none);
        }
        let mut progress = QuorumProgress::default();
        let mut errors = Vec::<Error>::new();
        let mut too_few = None;
        for proof in proofs {
            match table.open(proof, &self.secrets, &mut progress) {
                Ok(UnlockOutcome::Opened { key, .. }) => {
                    for error in &errors {
                        (self.notify)(&format!("Passed over: {error}."));
                    }
                    return Ok(key);
                }
                Ok(UnlockOutcome::MoreShares { have, need }) => {
                    too_few = Some(
                        Code::WrongSecret
                            .with_message(format!("too few shares: {have} of {need}; give more")),
                    );
                }
                Err(error) if errors.iter().any(|known| known.message == error.message) => {}
                Err(error) => errors.push(error),
            }
        }
        errors.extend(too_few);
        let messages: Vec<_> = errors.iter().map(|error| error.message.as_str()).collect();
        let code = errors.first().map_or(Code::WrongSecret, |error| error.code);
        Err(code.with_message(messages.join(". Also, ")))
    }

    fn decrypt(&self, pair: &Pair, unlock_key: &UnlockKey) -> Result<PrivateKey> {
        let file = self.path.join(if pair.unfinished { TABLE_FILE } else { KEY_FILE });
        let key = pair.key.open(unlock_key, PURPOSE).and_then(|der| PrivateKey::read(&der, None));
        key.map_err(|error| error.context(file.display()))
    }

    fn open_koi<'a>(&self, koi: &KoiFiles, proofs: &'a [Proof]) -> Result<(PrivateKey, &'a Passphrase)> {
        let mut error = Code::WrongSecret.with_message("Koi's files open only by passphrase; give that");
        for proof in proofs {
            let Proof::Passphrase(passphrase) = proof else { continue };
            match koi.open(passphrase).and_then(|der| PrivateKey::read(&der, None)) {
                Ok(key) => return Ok((key, passphrase)),
                Err(refusal) => error = refusal,
            }
        }
        Err(error.context(self.path.display()))
    }

    /// Rewrites Koi's files in our format. It uses a new unlock key, because some of Koi's tables reveal its
    /// master key to anyone who can read them.
    fn migrate(
        &self,
        folder: &Folder,
        koi: &KoiFiles,
        key: &PrivateKey,
        passphrase: &Passphrase,
    ) -> Result<Pair> {
        folder.require_writable()?;
        let unlock_key = UnlockKey::random();
        let mut table = SlotTable::new(&unlock_key);
        table.add(
            &unlock_key,
            NewSlot::Passphrase { passphrase: passphrase.clone(), label: None },
            &self.secrets,
        )?;
        let pair = self.commit(folder, table, &unlock_key, key)?;
        (self.notify)("Migrated Koi's files to keyward's format. The same passphrase opens them.");
        let left_behind = koi.left_behind().join(", ");
        if !left_behind.is_empty() {
            (self.notify)(&format!(
                "These unlock slots were not carried over: {left_behind}. Add them again with `keyward keyfile add`."
            ));
        }
        Ok(pair)
    }

    fn commit(
        &self,
        folder: &Folder,
        table: SlotTable,
        unlock_key: &UnlockKey,
        key: &PrivateKey,
    ) -> Result<Pair> {
        let protected = Protected::seal(unlock_key, PURPOSE, key.pkcs8_der())?;
        if !table.is_for(unlock_key) || *protected.open(unlock_key, PURPOSE)? != key.pkcs8_der() {
            return Err(Error::internal("the newly encrypted key did not open"));
        }
        let mut pair = folder.begin(table, protected)?;
        self.clean_up(folder, &mut pair);
        Ok(pair)
    }

    /// Finishes a commit and deletes unused secret files. A failure is only reported: the files still open,
    /// and the next command tries again.
    fn clean_up(&self, folder: &Folder, pair: &mut Pair) {
        let mut finish_and_sweep = || {
            folder.finish(pair)?;
            pair.table.sweep(&self.secrets)
        };
        if let Err(error) = finish_and_sweep() {
            (self.notify)(&format!("The files open, but old ones are left: {error}."));
        }
    }
}
