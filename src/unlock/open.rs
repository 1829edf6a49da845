//! Opening an unlock slot: from a proof, such as a passphrase, to the unlock key.

use super::key::UnlockKey;
use super::messages::{Proof, SlotKind};
use super::quorum::{self, QuorumOutcome, QuorumProgress};
use super::secret_files::{SecretFile, SecretFiles};
use super::slot::{Id, Method, Slot, WrappingKey};
use super::table::SlotTable;
use super::totp::TotpCode;
use super::{fido2, passphrase};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::files::is_writable;
use crate::support::time::Time;

pub enum UnlockOutcome {
    Opened { key: UnlockKey, slot_id: String },
    MoreShares { have: u8, need: u8 },
}

/// An unlock slot that has opened, and whose key is known to be the table's.
pub(super) struct OpenedSlot<'a> {
    pub slot: &'a Slot,
    pub wrapping_key: WrappingKey,
    pub key: UnlockKey,
}

pub(super) enum SlotMatch<'a> {
    Opened(OpenedSlot<'a>),
    MoreShares { have: u8, need: u8 },
}

impl SlotTable {
    /// Blocks while Argon2 runs, and while a used TOTP code is recorded on disk.
    pub fn open(
        &self,
        proof: &Proof,
        files: &SecretFiles,
        progress: &mut QuorumProgress,
    ) -> Result<UnlockOutcome> {
        Ok(match self.find(proof, files, progress)? {
            SlotMatch::Opened(OpenedSlot { slot, key, .. }) => {
                *progress = QuorumProgress::default();
                UnlockOutcome::Opened { key, slot_id: slot.id().to_string() }
            }
            SlotMatch::MoreShares { have, need } => UnlockOutcome::MoreShares { have, need },
        })
    }

    /// Opens by an auto unlock slot. Returns `None` if none has its secret file on this machine, and an
    /// error if some do but none of them works.
    pub fn open_unattended(&self, files: &SecretFiles) -> Result<Option<UnlockKey>> {
        let mut outcome = Ok(None);
        for slot in self.of_kind(SlotKind::Auto) {
            if slot.method.secret_file().is_some_and(|file| files.has(self.0.id, file)) {
                match self.open_by_file(slot, files) {
                    Ok((opened, _)) => return Ok(Some(opened.key)),
                    Err(error) => outcome = Err(error),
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

    /// Tries `proof` on each unlock slot of its kind. An error from one is reported only if no other opens.
    pub(super) fn find(
        &self,
        proof: &Proof,
        files: &SecretFiles,
        progress: &mut QuorumProgress,
    ) -> Result<SlotMatch<'_>> {
        let mut first_error = None;
        for slot in self.of_kind(proof.kind()) {
            match self.try_slot(slot, proof, files, progress) {
                Ok(Some(found)) => return Ok(found),
                Ok(None) if slot.is_intact(self.0.id) => {}
                Ok(None) => first_error = first_error.or(Some(slot.damaged())),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        let wrong = self.wrong_secret(proof);
        Err(match first_error {
            None => wrong,
            Some(error) if error.code == Code::WrongSecret || self.of_kind(proof.kind()).count() == 1 => {
                error
            }
            // The secret was wrong for the undamaged unlock slots, so this must count as a failed attempt.
            Some(error) => Code::WrongSecret.with_message(format!("{wrong}. Also, {error}")),
        })
    }

    fn try_slot<'a>(
        &self,
        slot: &'a Slot,
        proof: &Proof,
        files: &SecretFiles,
        progress: &mut QuorumProgress,
    ) -> Result<Option<SlotMatch<'a>>> {
        let opened = match (proof, &slot.method) {
            (Proof::Passphrase(given), Method::Passphrase { argon2id, salt }) => {
                let stretched =
                    passphrase::wrapping_key(given, *argon2id, salt).map_err(|_| slot.damaged())?;
                self.unwrap_with(slot, stretched)?
            }
            (Proof::Totp(code), Method::Totp { secret_file }) => {
                self.open_by_totp(slot, *secret_file, code, files)?
            }
            (Proof::Fido2(given), Method::Fido2 { credential_id, .. })
                if given.credential_id == *credential_id =>
            {
                let derived = fido2::wrapping_key(&given.prf_output, slot.id())
                    .map_err(|error| Code::WrongSecret.with_message(error.message))?;
                self.unwrap_with(slot, derived)?
            }
            (Proof::Share(text), Method::Quorum { share_digests, .. }) => {
                let share = quorum::read(text)?;
                if !share_digests.contains(&quorum::digest(&share)) {
                    return Ok(None);
                }
                match progress.add(share)? {
                    QuorumOutcome::TooFew { have, need } => {
                        return Ok(Some(SlotMatch::MoreShares { have, need }));
                    }
                    QuorumOutcome::Enough(combined) => self.unwrap_with(slot, combined)?,
                }
            }
            _ => None,
        };
        Ok(opened.map(SlotMatch::Opened))
    }

    /// Records the code as used, on disk, before returning the key. The folder is locked meanwhile, so two
    /// concurrent attempts cannot both use one code.
    fn open_by_totp<'a>(
        &self,
        slot: &'a Slot,
        file: Id,
        code: &TotpCode,
        files: &SecretFiles,
    ) -> Result<Option<OpenedSlot<'a>>> {
        // Read before locking: if the folder is missing, "missing secret file" is more useful than a lock
        // error.
        files.read(self.0.id, file)?;
        let lock = files.lock()?;
        let (opened, mut contents) = self.open_by_file(slot, files)?;
        let totp = contents.totp.as_mut().ok_or_else(|| files.damaged(self.0.id, file))?;
        if !totp.spend(code, Time::now())? {
            return Ok(None);
        }
        files.write(&lock, file, &contents)?;
        Ok(Some(opened))
    }

    /// Opens an auto or TOTP unlock slot by its secret file alone. It checks no TOTP code; the caller must.
    pub(super) fn open_by_file<'a>(
        &self,
        slot: &'a Slot,
        files: &SecretFiles,
    ) -> Result<(OpenedSlot<'a>, SecretFile)> {
        let file = slot.method.secret_file().ok_or_else(|| Error::internal("an unlock slot has no file"))?;
        let contents = files.read(self.0.id, file)?;
        let wrapping_key =
            contents.wrapping_key().filter(|_| contents.totp.is_some() == (slot.kind() == SlotKind::Totp));
        match wrapping_key.map(|key| self.unwrap_with(slot, key)).transpose()?.flatten() {
            Some(opened) => Ok((opened, contents)),
            None if slot.is_intact(self.0.id) => Err(files.damaged(self.0.id, file)),
            None => Err(slot.damaged()),
        }
    }

    fn unwrap_with<'a>(&self, slot: &'a Slot, wrapping_key: WrappingKey) -> Result<Option<OpenedSlot<'a>>> {
        let Some(key) = slot.unwrap_key(self.0.id, &wrapping_key) else { return Ok(None) };
        if !self.is_for(&key) {
            refuse!(
                UnlockDamaged,
                "the unlock slot {} holds another key than its table names, so one of the two is damaged or from before a rekey; put a good copy of the table back",
                slot.id()
            );
        }
        Ok(Some(OpenedSlot { slot, wrapping_key, key }))
    }

    pub(super) fn of_kind(&self, kind: SlotKind) -> impl Iterator<Item = &Slot> {
        self.0.slots.iter().filter(move |slot| slot.kind() == kind)
    }

    fn wrong_secret(&self, proof: &Proof) -> Error {
        let kind = proof.kind();
        if self.of_kind(kind).next().is_none() {
            return Code::WrongSecret
                .with_message(format!("there is no {kind} unlock slot; open by another kind"));
        }
        Code::WrongSecret.with_message(match proof {
            Proof::Passphrase(given) if passphrase::is_garbled(given) => passphrase::GARBLED_MESSAGE,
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
