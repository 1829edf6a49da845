//! Rekeying: replaces the unlock key, and keeps only the unlock slots whose secrets are given.

use super::key::UnlockKey;
use super::messages::{Proof, SlotKind, SlotView};
use super::open::{OpenedSlot, SlotMatch};
use super::quorum::{self, QuorumProgress};
use super::secret_files::SecretFiles;
use super::slot::{Method, Slot, WrappingKey};
use super::table::SlotTable;
use crate::crypto::secret::SecretKey;
use crate::support::error::{Error, Result, refuse};

pub struct Rekeyed {
    pub key: UnlockKey,
    /// For decrypting what must be encrypted again under `key`. The caller cannot simply unlock again,
    /// because a TOTP code works only once.
    pub old_key: UnlockKey,
    pub table: SlotTable,
    pub kept: Vec<SlotView>,
    pub dropped: Vec<SlotView>,
}

impl Rekeyed {
    /// Deletes the new secret files. Call it only if the new table was certainly never stored.
    pub fn abandon(self, files: &SecretFiles) -> Result<()> {
        let new_files: Vec<_> =
            self.table.0.slots.iter().filter_map(|slot| slot.method.secret_file()).collect();
        files.delete(self.table.0.id, &new_files)
    }
}

impl SlotTable {
    /// This table and its secret files keep working until the new table is stored and swept.
    pub fn rekey(&self, proofs: &[Proof], keep_auto: bool, files: &SecretFiles) -> Result<Rekeyed> {
        let mut opened_slots = self.open_all(proofs, files)?;
        if keep_auto {
            let here = self.of_kind(SlotKind::Auto).filter_map(|slot| self.open_by_file(slot, files).ok());
            opened_slots.extend(here.map(|(opened, _)| opened));
        }
        let Some(old_key) = opened_slots.first().map(|opened| opened.key.clone()) else {
            refuse!(
                LastUnlockSlot,
                "this rekey would keep no unlock slot; give the secret of each one to keep"
            );
        };
        let key = UnlockKey::random();
        let mut table = self.empty_copy_for(&key);
        let mut dropped = Vec::new();
        for slot in &self.0.slots {
            match opened_slots.iter().find(|opened| opened.slot.id() == slot.id()) {
                Some(opened) => table.keep(opened, &key, files)?,
                None => dropped.push(slot.view()),
            }
        }
        Ok(Rekeyed { key, old_key, kept: table.list(), dropped, table })
    }

    /// Fails on a wrong secret or an incomplete quorum. Otherwise a typing mistake would drop an unlock
    /// slot.
    fn open_all(&self, proofs: &[Proof], files: &SecretFiles) -> Result<Vec<OpenedSlot<'_>>> {
        // Try TOTP codes last, so that a mistake in another proof does not use one up.
        let (codes, others): (Vec<_>, Vec<_>) =
            proofs.iter().partition(|proof| proof.kind() == SlotKind::Totp);
        let mut opened_slots = Vec::new();
        let mut partial = Vec::new();
        let mut progress = QuorumProgress::default();
        for proof in others {
            match (self.find(proof, files, &mut progress)?, proof) {
                (SlotMatch::Opened(opened), _) => opened_slots.push(opened),
                (SlotMatch::MoreShares { have, need }, Proof::Share(text)) => {
                    partial.push((quorum::read(text)?, have, need))
                }
                (SlotMatch::MoreShares { .. }, _) => {}
            }
        }
        partial.retain(|(share, ..)| opened_slots.iter().all(|opened| opened.slot.id().0 != share.set()));
        if let Some((_, have, need)) = partial.last() {
            refuse!(
                WrongSecret,
                "too few shares to keep that unlock slot: {have} of {need}; give more, or none to drop it"
            );
        }
        for code in codes {
            if let SlotMatch::Opened(opened) = self.find(code, files, &mut progress)? {
                opened_slots.push(opened);
            }
        }
        Ok(opened_slots)
    }

    fn keep(&mut self, opened: &OpenedSlot, key: &UnlockKey, files: &SecretFiles) -> Result<()> {
        let table = self.0.id;
        let mut method = opened.slot.method.clone();
        let mut wrapping_key = opened.wrapping_key.clone();
        // Use a new wrapping key and secret file, or a backup of the old file would open the new table.
        if let Method::Auto { secret_file } | Method::Totp { secret_file } = &mut method {
            wrapping_key = WrappingKey::random();
            *secret_file = files.create(table, &wrapping_key, files.read(table, *secret_file)?.totp)?;
        }
        let slot = Slot::wrap(table, opened.slot.identity.clone(), method, &wrapping_key, key)?;
        if slot.method.secret_file().is_some() {
            self.open_by_file(&slot, files)?;
        } else if !slot.unwrap_key(table, &wrapping_key).is_some_and(|unwrapped| self.is_for(&unwrapped)) {
            return Err(Error::internal("a rekeyed unlock slot did not open"));
        }
        self.0.slots.push(slot);
        Ok(())
    }
}
