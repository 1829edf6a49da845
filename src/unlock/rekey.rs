//! A new unlock key, for only those unlock slots whose secrets are given.

use super::key::UnlockKey;
use super::messages::{Proof, SlotKind, SlotView};
use super::open::{Found, Opening};
use super::quorum::{self, QuorumProgress};
use super::secret_files::SecretFiles;
use super::slot::{Method, Slot, WrappingKey};
use super::table::SlotTable;
use crate::crypto::secret::SecretKey;
use crate::support::error::{Error, Result, refuse};

pub struct Rekeyed {
    pub key: UnlockKey,
    /// For opening what must be protected again: a TOTP code would not work a second time.
    pub old_key: UnlockKey,
    pub table: SlotTable,
    pub kept: Vec<SlotView>,
    pub dropped: Vec<SlotView>,
}

impl Rekeyed {
    /// Deletes the new secret files. Only for a table that is certain never to have been stored.
    pub fn abandon(self, files: &SecretFiles) -> Result<()> {
        let new_files: Vec<_> =
            self.table.0.slots.iter().filter_map(|slot| slot.method.secret_file()).collect();
        files.delete(self.table.0.id, &new_files)
    }
}

impl SlotTable {
    /// This table and its secret files keep working until the new table is stored and swept.
    pub fn rekey(&self, proofs: &[Proof], keep_auto: bool, files: &SecretFiles) -> Result<Rekeyed> {
        let mut openings = self.open_all(proofs, files)?;
        if keep_auto {
            let here = self.of_kind(SlotKind::Auto).filter_map(|slot| self.open_by_file(slot, files).ok());
            openings.extend(here.map(|(opening, _)| opening));
        }
        let Some(old_key) = openings.first().map(|opening| opening.key.clone()) else {
            refuse!(
                LastUnlockSlot,
                "this rekey would keep no unlock slot; give the secret of each one to keep"
            );
        };
        let key = UnlockKey::random();
        let mut table = self.emptied_for(&key);
        let mut dropped = Vec::new();
        for slot in &self.0.slots {
            match openings.iter().find(|opening| opening.slot.id() == slot.id()) {
                Some(opening) => table.keep(opening, &key, files)?,
                None => dropped.push(slot.view()),
            }
        }
        Ok(Rekeyed { key, old_key, kept: table.list(), dropped, table })
    }

    /// A wrong secret or half a quorum stops the rekey, or a slip would cost an unlock slot.
    fn open_all(&self, proofs: &[Proof], files: &SecretFiles) -> Result<Vec<Opening<'_>>> {
        // Codes come last, so that a mistake elsewhere does not spend one.
        let (codes, others): (Vec<_>, Vec<_>) =
            proofs.iter().partition(|proof| proof.kind() == SlotKind::Totp);
        let mut openings = Vec::new();
        let mut partial = Vec::new();
        let mut progress = QuorumProgress::default();
        for proof in others {
            match (self.find(proof, files, &mut progress)?, proof) {
                (Found::Opening(opening), _) => openings.push(opening),
                (Found::MoreShares { have, need }, Proof::Share(text)) => {
                    partial.push((quorum::read(text)?, have, need))
                }
                (Found::MoreShares { .. }, _) => {}
            }
        }
        partial.retain(|(share, ..)| openings.iter().all(|opening| opening.slot.id().0 != share.set()));
        if let Some((_, have, need)) = partial.last() {
            refuse!(
                WrongSecret,
                "too few shares to keep that unlock slot: {have} of {need}; give more, or none to drop it"
            );
        }
        for code in codes {
            if let Found::Opening(opening) = self.find(code, files, &mut progress)? {
                openings.push(opening);
            }
        }
        Ok(openings)
    }

    fn keep(&mut self, opening: &Opening, key: &UnlockKey, files: &SecretFiles) -> Result<()> {
        let table = self.0.id;
        let mut method = opening.slot.method.clone();
        let mut wrapping_key = opening.wrapping_key.clone();
        // An old copy of the folder has the old secret files in it, so those must not open the new table.
        if let Method::Auto { secret_file } | Method::Totp { secret_file } = &mut method {
            wrapping_key = WrappingKey::random();
            *secret_file = files.create(table, &wrapping_key, files.read(table, *secret_file)?.totp)?;
        }
        let slot = Slot::wrap(table, opening.slot.identity.clone(), method, &wrapping_key, key)?;
        if slot.method.secret_file().is_some() {
            self.open_by_file(&slot, files)?;
        } else if !slot.unwrap_key(table, &wrapping_key).is_some_and(|unwrapped| self.is_for(&unwrapped)) {
            return Err(Error::internal("a rekeyed unlock slot did not open"));
        }
        self.0.slots.push(slot);
        Ok(())
    }
}
