//! Adding an unlock slot.

use super::fido2::{self, Fido2Proof};
use super::key::UnlockKey;
use super::messages::{AddedSlot, NewSlot, Proof, SlotKind};
use super::open::SlotMatch;
use super::passphrase;
use super::quorum::{self, QuorumProgress};
use super::secret_files::SecretFiles;
use super::slot::{Id, Method, Slot, SlotIdentity, WrappingKey};
use super::table::{MAX_SLOTS, SlotTable};
use super::totp::TotpState;
use crate::crypto::random;
use crate::crypto::secret::SecretKey;
use crate::crypto::shares::Quorum;
use crate::support::encoding::Base64;
use crate::support::error::{Error, Result, refuse};
use crate::support::text;
use crate::support::time::Time;

/// A TOTP label goes into a QR code, which must fit a terminal.
const MAX_LABEL_BYTES: usize = 100;

impl SlotTable {
    /// The table changes only after any secret file is on disk and the new unlock slot has been opened once,
    /// so a stored unlock slot is known to work.
    pub fn add(&mut self, key: &UnlockKey, new: NewSlot, files: &SecretFiles) -> Result<AddedSlot> {
        if !self.is_for(key) {
            refuse!(
                UnlockDamaged,
                "the unlock key is not this table's, as after a rekey elsewhere; open the table again"
            );
        }
        self.check_new(&new)?;
        let table = self.0.id;
        let id = Id::random();
        let identity = SlotIdentity { id, label: new.label().map(Into::into), created_at: Time::now() };
        let mut otpauth_uri = None;
        let mut shares = Vec::new();
        let random_key = WrappingKey::random();
        let (method, wrapping_key, proofs) = match new {
            NewSlot::Passphrase { passphrase, .. } => {
                let argon2id = passphrase::COST;
                let salt = Base64(random::bytes::<16>().into());
                let stretched = passphrase::wrapping_key(&passphrase, argon2id, &salt)?;
                (Method::Passphrase { argon2id, salt }, stretched, vec![Proof::Passphrase(passphrase)])
            }
            NewSlot::Auto { .. } => {
                let secret_file = files.create(table, &random_key, None)?;
                (Method::Auto { secret_file }, random_key, vec![])
            }
            NewSlot::Totp { label } => {
                let totp = TotpState::random();
                otpauth_uri = Some(totp.uri(&label.unwrap_or_else(|| id.to_string())));
                let secret_file = files.create(table, &random_key, Some(totp))?;
                (Method::Totp { secret_file }, random_key, vec![])
            }
            NewSlot::Fido2 { credential_id, prf_output, prf_salt, .. } => {
                let derived = fido2::wrapping_key(&prf_output, id)?;
                let proof = Proof::Fido2(Fido2Proof { credential_id: credential_id.clone(), prf_output });
                (Method::Fido2 { credential_id, prf_salt }, derived, vec![proof])
            }
            NewSlot::Quorum { threshold, shares: count, .. } => {
                let (method, new_shares) =
                    quorum::split_key(&random_key, id, Quorum::new(threshold, count)?)?;
                shares = new_shares;
                (method, random_key, shares.iter().cloned().map(Proof::Share).collect())
            }
        };
        let slot = Slot::wrap(table, identity, method, &wrapping_key, key)?;
        self.verify_opens(&slot, &proofs, files)?;
        let added = AddedSlot { slot: slot.view(), otpauth_uri, shares };
        let mut grown = self.clone();
        grown.0.slots.push(slot);
        // Parse the result, because a stored table that exceeds a limit could never be read again.
        *self = Self::parse(&grown.to_json())?;
        Ok(added)
    }

    fn check_new(&self, new: &NewSlot) -> Result<()> {
        let slots = &self.0.slots;
        if slots.len() >= MAX_SLOTS {
            refuse!(TooManyUnlockSlots, "there are already {MAX_SLOTS} unlock slots; remove one first");
        }
        if let Some(label) = new.label() {
            if label.len() > MAX_LABEL_BYTES {
                refuse!(Invalid, "the label is over {MAX_LABEL_BYTES} bytes; give a shorter one");
            }
            text::check_free_text("the label", label)?;
        }
        match new {
            NewSlot::Passphrase { passphrase, .. } => {
                let count = slots.iter().filter(|slot| slot.kind() == SlotKind::Passphrase).count();
                if count >= passphrase::MAX_SLOTS {
                    refuse!(
                        TooManyUnlockSlots,
                        "there are already {count} passphrase unlock slots, and each slows every try; remove one first"
                    );
                }
                passphrase::check_new(passphrase)
            }
            NewSlot::Fido2 { credential_id, prf_salt, .. } => {
                if self.list().iter().any(|slot| slot.credential_id.as_ref() == Some(credential_id)) {
                    refuse!(
                        UnlockSlotExists,
                        "this credential already has an unlock slot; remove that one first"
                    );
                }
                fido2::check_new(credential_id, prf_salt.as_deref())
            }
            _ => Ok(()),
        }
    }

    /// Opens the unlock slot from its serialised form, in a table of its own, as a later unlock will.
    fn verify_opens(&self, slot: &Slot, proofs: &[Proof], files: &SecretFiles) -> Result<()> {
        let mut alone = self.clone();
        alone.0.slots = vec![slot.clone()];
        let alone = Self::parse(&alone.to_json())?;
        if slot.method.secret_file().is_some() {
            return alone.open_by_file(&alone.0.slots[0], files).map(drop);
        }
        let mut progress = QuorumProgress::default();
        for proof in proofs {
            if let SlotMatch::Opened(_) = alone.find(proof, files, &mut progress)? {
                return Ok(());
            }
        }
        Err(Error::internal("a new unlock slot did not open"))
    }
}
