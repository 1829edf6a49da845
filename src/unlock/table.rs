//! The table of unlock slots, and the limits that are checked whenever one is read.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::key::{FORMAT, UnlockKey, refuse_newer_json};
use super::messages::SlotView;
use super::passphrase;
use super::secret_files::SecretFiles;
use super::slot::{Id, Method, Slot};
use crate::support::encoding::Base64;
use crate::support::error::{Code, Error, Result, refuse};

pub(super) const MAX_SLOTS: usize = 32;
const MAX_RETIRED_FILES: usize = 4 * MAX_SLOTS;
const NAME: &str = "the table of unlock slots";

/// Holds no secret: the unlock key cannot be had from the table alone.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub struct SlotTable(pub(super) Contents);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Contents {
    format: u32,
    pub id: Id,
    pub key_check: Base64,
    pub slots: Vec<Slot>,
    /// Secret files that this table no longer uses. A sweep deletes only these, so a sweep by an old copy of
    /// the table cannot delete the files of a newer one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    retired_files: Vec<Id>,
}

impl SlotTable {
    pub fn new(key: &UnlockKey) -> Self {
        let key_check = key.check_value();
        Self(Contents { format: FORMAT, id: Id::random(), key_check, slots: vec![], retired_files: vec![] })
    }

    pub fn parse(json: &str) -> Result<Self> {
        let value: Value = serde_json::from_str(json)
            .map_err(|error| damaged(&format!("bad JSON at line {}", error.line())))?;
        value.try_into()
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a table has only strings, numbers and lists")
    }

    pub fn list(&self) -> Vec<SlotView> {
        self.0.slots.iter().map(Slot::view).collect()
    }

    /// Whether this is the key that the unlock slots yield.
    pub fn is_for(&self, key: &UnlockKey) -> bool {
        self.0.key_check == key.check_value()
    }

    pub fn remove(&mut self, id: &str) -> Result<()> {
        let named = |slot: &Slot| slot.id().to_string().eq_ignore_ascii_case(id.trim());
        let Some(index) = self.0.slots.iter().position(named) else {
            refuse!(UnlockSlotNotFound, "there is no unlock slot with that id; list them to see the ids");
        };
        if self.0.slots.len() == 1 {
            refuse!(
                LastUnlockSlot,
                "this is the last unlock slot, and nothing would open without it; add another first"
            );
        }
        let removed = self.0.slots.remove(index);
        self.retire(&removed);
        Ok(())
    }

    /// Deletes the secret files that this table once used. Call it only after the table is stored.
    pub fn sweep(&self, files: &SecretFiles) -> Result<()> {
        let mut unused = self.0.retired_files.clone();
        unused.retain(|&file| self.0.slots.iter().all(|slot| slot.method.secret_file() != Some(file)));
        files.delete(self.0.id, &unused)
    }

    /// The same table for another key, with no unlock slot yet.
    pub(super) fn empty_copy_for(&self, key: &UnlockKey) -> Self {
        let mut next = Self(Contents { key_check: key.check_value(), slots: vec![], ..self.0.clone() });
        for slot in &self.0.slots {
            next.retire(slot);
        }
        next
    }

    fn retire(&mut self, slot: &Slot) {
        let retired = &mut self.0.retired_files;
        retired.extend(slot.method.secret_file());
        retired.drain(..retired.len().saturating_sub(MAX_RETIRED_FILES));
    }
}

impl TryFrom<Value> for SlotTable {
    type Error = Error;

    fn try_from(json: Value) -> Result<Self> {
        refuse_newer_json(&json, NAME)?;
        let contents: Contents = serde_path_to_error::deserialize(json)
            .map_err(|error| damaged(&format!("a field is missing or malformed at `{}`", error.path())))?;
        let slots = &contents.slots;
        if contents.format != FORMAT {
            return Err(damaged("its format is unknown"));
        }
        if slots.len() > MAX_SLOTS || contents.retired_files.len() > MAX_RETIRED_FILES {
            return Err(damaged("it has too many entries"));
        }
        if slots
            .iter()
            .enumerate()
            .any(|(index, slot)| slots[..index].iter().any(|other| other.id() == slot.id()))
        {
            return Err(damaged("two entries have the same id"));
        }
        let costs = slots.iter().filter_map(|slot| match slot.method {
            Method::Passphrase { argon2id, .. } => Some(argon2id),
            _ => None,
        });
        if !passphrase::is_within_limits(&costs.collect::<Vec<_>>()) {
            return Err(damaged("its Argon2 work is over the limit"));
        }
        Ok(Self(contents))
    }
}

fn damaged(how: &str) -> Error {
    Code::UnlockDamaged.with_message(format!("{NAME} is damaged: {how}; put a good copy back"))
}
