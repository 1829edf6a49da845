//! From a proof to the unlock key.

use super::key::UnlockKey;
use super::messages::{Proof, SlotKind};
use super::quorum::{self, Gathered, QuorumProgress};
use super::secret_files::{SecretFile, SecretFiles};
use super::slot::{Id, Method, Slot, WrappingKey};
use super::table::SlotTable;
use super::totp::TotpCode;
use super::{fido2, passphrase};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::files::is_writable;
use crate::support::time::Time;

pub enum Attempt {
    Opened { key: UnlockKey, slot_id: String },
    MoreShares { have: u8, need: u8 },
}

/// An unlock slot that has opened, and whose key is known to be the table's.
pub(super) struct Opening<'a> {
    pub slot: &'a Slot,
    pub wrapping_key: WrappingKey,
    pub key: UnlockKey,
}

pub(super) enum Found<'a> {
    Opening(Opening<'a>),
    MoreShares { have: u8, need: u8 },
}

impl SlotTable {
    /// Blocks for Argon2, and for the disk when it spends a TOTP code.
    pub fn open(&self, proof: &Proof, files: &SecretFiles, progress: &mut QuorumProgress) -> Result<Attempt> {
        Ok(match self.find(proof, files, progress)? {
            Found::Opening(Opening { slot, key, .. }) => {
                *progress = QuorumProgress::default();
                Attempt::Opened { key, slot_id: slot.id().to_string() }
            }
            Found::MoreShares { have, need } => Attempt::MoreShares { have, need },
        })
    }

    /// `None` if no auto unlock slot has its file here; an error if files are here and none works.
    pub fn open_unattended(&self, files: &SecretFiles) -> Result<Option<UnlockKey>> {
        let mut outcome = Ok(None);
        for slot in self.of_kind(SlotKind::Auto) {
            if slot.method.secret_file().is_some_and(|file| files.has(self.0.id, file)) {
                match self.open_by_file(slot, files) {
                    Ok((opening, _)) => return Ok(Some(opening.key)),
                    Err(fault) => outcome = Err(fault),
                }
            }
        }
        outcome
    }

    /// False if every unlock slot is damaged, or needs a secret file that is missing or bad.
    pub fn can_open_here(&self, files: &SecretFiles) -> bool {
        self.0.slots.iter().any(|slot| match slot.kind() {
            SlotKind::Auto => self.open_by_file(slot, files).is_ok(),
            SlotKind::Totp => is_writable(&files.0) && self.open_by_file(slot, files).is_ok(),
            _ => slot.is_intact(self.0.id),
        })
    }

    /// A fault in one unlock slot is reported only if no other one opens.
    pub(super) fn find(
        &self,
        proof: &Proof,
        files: &SecretFiles,
        progress: &mut QuorumProgress,
    ) -> Result<Found<'_>> {
        let mut first_fault = None;
        for slot in self.of_kind(proof.kind()) {
            match self.try_slot(slot, proof, files, progress) {
                Ok(Some(found)) => return Ok(found),
                Ok(None) if slot.is_intact(self.0.id) => {}
                Ok(None) => first_fault = first_fault.or(Some(slot.damaged())),
                Err(fault) => first_fault = first_fault.or(Some(fault)),
            }
        }
        let wrong = self.wrong(proof);
        Err(match first_fault {
            None => wrong,
            Some(fault) if fault.code == Code::WrongSecret || self.of_kind(proof.kind()).count() == 1 => {
                fault
            }
            // The secret was wrong for the sound ones, and that must count as a failed try.
            Some(fault) => Code::WrongSecret.with_message(format!("{wrong}. Also, {fault}")),
        })
    }

    fn try_slot<'a>(
        &self,
        slot: &'a Slot,
        proof: &Proof,
        files: &SecretFiles,
        progress: &mut QuorumProgress,
    ) -> Result<Option<Found<'a>>> {
        let opening = match (proof, &slot.method) {
            (Proof::Passphrase(given), Method::Passphrase { argon2id, salt }) => {
                let stretched =
                    passphrase::wrapping_key(given, *argon2id, salt).map_err(|_| slot.damaged())?;
                self.unwrap_with(slot, stretched)?
            }
            (Proof::Totp(code), Method::Totp { secret_file }) => {
                self.pass_gate(slot, *secret_file, code, files)?
            }
            (Proof::Fido2(given), Method::Fido2 { credential_id, .. })
                if given.credential_id == *credential_id =>
            {
                let derived = fido2::wrapping_key(&given.prf_output, slot.id());
                self.unwrap_with(
                    slot,
                    derived.map_err(|fault| Code::WrongSecret.with_message(fault.message))?,
                )?
            }
            (Proof::Share(text), Method::Quorum { share_digests, .. }) => {
                let share = quorum::read(text)?;
                if !share_digests.contains(&quorum::digest(&share)) {
                    return Ok(None);
                }
                match progress.add(share)? {
                    Gathered::TooFew { have, need } => return Ok(Some(Found::MoreShares { have, need })),
                    Gathered::Enough(combined) => self.unwrap_with(slot, combined)?,
                }
            }
            _ => None,
        };
        Ok(opening.map(Found::Opening))
    }

    /// The code is spent on disk before the key leaves, under a lock so that a race has one winner.
    fn pass_gate<'a>(
        &self,
        slot: &'a Slot,
        file: Id,
        code: &TotpCode,
        files: &SecretFiles,
    ) -> Result<Option<Opening<'a>>> {
        // A missing file is the better thing to report, and the lock would hide it.
        files.read(self.0.id, file)?;
        let lock = files.lock()?;
        let (opening, mut contents) = self.open_by_file(slot, files)?;
        let gate = contents.totp.as_mut().ok_or_else(|| files.damaged(self.0.id, file))?;
        if !gate.spend(code, Time::now())? {
            return Ok(None);
        }
        files.write(&lock, file, &contents)?;
        Ok(Some(opening))
    }

    /// Asks for no TOTP code: the caller sees to the gate.
    pub(super) fn open_by_file<'a>(
        &self,
        slot: &'a Slot,
        files: &SecretFiles,
    ) -> Result<(Opening<'a>, SecretFile)> {
        let file = slot.method.secret_file().ok_or_else(|| Error::internal("an unlock slot has no file"))?;
        let contents = files.read(self.0.id, file)?;
        let wrapping_key =
            contents.wrapping_key().filter(|_| contents.totp.is_some() == (slot.kind() == SlotKind::Totp));
        match wrapping_key.map(|key| self.unwrap_with(slot, key)).transpose()?.flatten() {
            Some(opening) => Ok((opening, contents)),
            None if slot.is_intact(self.0.id) => Err(files.damaged(self.0.id, file)),
            None => Err(slot.damaged()),
        }
    }

    fn unwrap_with<'a>(&self, slot: &'a Slot, wrapping_key: WrappingKey) -> Result<Option<Opening<'a>>> {
        let Some(key) = slot.unwrap_key(self.0.id, &wrapping_key) else { return Ok(None) };
        if !self.is_for(&key) {
            refuse!(
                UnlockDamaged,
                "the unlock slot {} holds another key than its table names, so one of the two is damaged or from before a rekey; put a good copy of the table back",
                slot.id()
            );
        }
        Ok(Some(Opening { slot, wrapping_key, key }))
    }

    pub(super) fn of_kind(&self, kind: SlotKind) -> impl Iterator<Item = &Slot> {
        self.0.slots.iter().filter(move |slot| slot.kind() == kind)
    }

    fn wrong(&self, proof: &Proof) -> Error {
        let kind = proof.kind();
        if self.of_kind(kind).next().is_none() {
            return Code::WrongSecret
                .with_message(format!("there is no {kind} unlock slot; open by another kind"));
        }
        Code::WrongSecret.with_message(match proof {
            Proof::Passphrase(given) if passphrase::is_garbled(given) => passphrase::GARBLED,
            Proof::Passphrase(_) => "wrong passphrase: it opens no unlock slot; check it and try again",
            Proof::Totp(_) => {
                "wrong TOTP code; give the six digits that the app shows now, and check both clocks"
            }
            Proof::Fido2(_) => {
                "wrong FIDO2 credential or PRF output; use the enrolled authenticator, with the same PRF salt"
            }
            Proof::Share(_) => "wrong share: it belongs to no unlock slot here; give one of the right set",
        })
    }
}
