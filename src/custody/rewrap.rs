//! Moving data keys under the active master, a batch at a time. The database is the only progress
//! marker, so a pass that a crash ended is simply begun again.

use std::mem::take;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::master_holder::{associated_data, require_live, wrap_row, wrapped_in};
use super::pace::Pace;
use super::record::damaged;
use super::{Custody, RecordIdentity};
use crate::store::{Durability, KeyState, MasterWrapRow, Stored};
use crate::support::error::{Code, Error, Result};
use crate::token::{MasterKey, TokenSession, Wrapped};

pub(super) const BATCH: i64 = 256;
/// How long a session is kept from callers, where the token has only one.
const TOKEN_TURN: Duration = Duration::from_millis(5);
const DAMAGED_LISTED: usize = 100;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct DamagedRecord {
    pub id: String,
    pub problem: String,
}

/// Counts every damaged record, and names the first hundred.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Damage {
    pub damaged: i64,
    pub damaged_records: Vec<DamagedRecord>,
}

impl Damage {
    pub(super) fn add(&mut self, id: &str, problem: &Error) {
        self.damaged += 1;
        if self.damaged_records.len() < DAMAGED_LISTED {
            self.damaged_records.push(DamagedRecord { id: id.into(), problem: problem.message.clone() });
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct RewrapState {
    pub running: bool,
    /// The master under which the last pass ended.
    pub finished_for: Option<i64>,
    /// What that pass had to leave behind.
    #[serde(flatten)]
    pub damage: Damage,
}

pub struct Pass {
    pub moved: i64,
    pub damage: Damage,
}

struct Batch {
    old: Arc<[MasterWrapRow]>,
    /// `None` for a damaged one, of which `fault` tells.
    new: Vec<Option<Wrapped>>,
    master_version: i64,
    fault: String,
    /// Those whose rows failed their MAC, by id.
    unreadable: Vec<(String, Error)>,
}

impl Custody {
    /// One pass over every wrap that is under an old master or an old recovery key. `go_on` is
    /// asked between batches. `None` while another replica is at it.
    pub fn rewrap(&self, go_on: &dyn Fn() -> bool) -> Result<Option<Pass>> {
        let Some(lock) = self.db.try_lock("rewrap")? else {
            self.rewrap.lock().running = true;
            return Ok(None);
        };
        let go_on = &|| go_on() && lock.is_held();
        // The rotation that woke this may not have loaded its own result yet.
        self.reload_keyring()?;
        let keyring = self.keyring();
        let active = keyring.active_master()?.0.version;
        self.rewrap.lock().running = true;
        let mut pass = Pass { moved: 0, damage: Damage::default() };
        let mut old =
            keyring.masters.values().filter(|row| matches!(row.state, KeyState::Retired | KeyState::Lost));
        let outcome = old
            .try_for_each(|row| self.empty_master(row.version, &mut pass, go_on))
            .and_then(|()| self.reseal_recovery_wraps(&mut pass, go_on));
        let mut state = self.rewrap.lock();
        state.running = false;
        outcome?;
        if !lock.is_held() {
            return Ok(None);
        }
        (state.finished_for, state.damage) = (Some(active), pass.damage.clone());
        Ok(Some(pass))
    }

    /// While the broker is quiet, the token works on one batch as the database takes the one before.
    fn empty_master(&self, version: i64, pass: &mut Pass, go_on: &dyn Fn() -> bool) -> Result<()> {
        let (to_writer, batches) = crossbeam_channel::bounded::<Batch>(1);
        let mut after = String::new();
        let mut pace = Pace::new();
        let mut unreadable = Vec::new();
        thread::scope(|scope| {
            let writer =
                scope.spawn(|| batches.into_iter().try_for_each(|batch| self.store_batch(batch, pass)));
            let mut produce = || {
                while go_on() {
                    let stored = self.db.read(|tx| tx.wraps_under(version, &after, pace.batch()))?;
                    let Some((last, _)) = stored.last() else { break };
                    after.clone_from(last);
                    let wraps = stored
                        .into_iter()
                        .filter_map(|(id, row)| row.map_err(|problem| unreadable.push((id, problem))).ok());
                    let batch = self.rewrap_batch(version, wraps.collect())?;
                    // The writer's own error says why it has gone.
                    if to_writer.send(Batch { unreadable: take(&mut unreadable), ..batch }).is_err() {
                        break;
                    }
                    pace.rest();
                }
                Ok(())
            };
            let produced = produce();
            drop(to_writer);
            writer.join().map_err(|_| Error::internal("the rewrap's writer panicked"))?.and(produced)
        })
    }

    fn rewrap_batch(&self, version: i64, old: Arc<[MasterWrapRow]>) -> Result<Batch> {
        let keyring = self.keyring();
        let (active, to) = keyring.active_master()?;
        self.spend_nonces(active.version, old.len() as i64)?;
        let mut new = Vec::with_capacity(old.len());
        let from = self.usable_master(version)?;
        while let Some(from) = from.clone().filter(|_| new.len() < old.len()) {
            let old = old.clone();
            let start = new.len();
            let to = to.clone();
            new.extend(self.token.run(move |lane| take_turn(lane, &from, &to, &old[start..]))?);
        }
        new.resize(old.len(), None);
        let fault = if from.is_some() {
            "its master wrap does not open".into()
        } else {
            format!("its master key {version} is gone")
        };
        Ok(Batch { old, new, master_version: active.version, fault, unreadable: Vec::new() })
    }

    fn store_batch(&self, batch: Batch, pass: &mut Pass) -> Result<()> {
        batch.unreadable.iter().for_each(|(id, problem)| pass.damage.add(id, problem));
        // An old wrap stays good until its master is destroyed, and that commit syncs this one.
        self.db.write(Durability::Process, |tx| {
            require_live(tx, batch.master_version)?;
            for (old, new) in batch.old.iter().zip(batch.new) {
                let is_unchanged = |now: Stored<MasterWrapRow>| now.unchecked.ciphertext == old.ciphertext;
                // Either way, a renewal or deletion since the batch was read must stand.
                if let Some(new) = new {
                    let new = wrap_row(&RecordIdentity::of_wrap(old), batch.master_version, new);
                    pass.moved += i64::from(tx.swap_master_wrap(&old.ciphertext, &new)?);
                } else if tx.unchecked_master_wrap(&old.record_id)?.is_some_and(is_unchanged) {
                    pass.damage.add(&old.record_id, &damaged(&old.record_id, &batch.fault));
                }
            }
            Ok(())
        })
    }

    /// `None` if the token works and yet cannot produce this master.
    fn usable_master(&self, version: i64) -> Result<Option<Arc<MasterKey>>> {
        let Some(master) = self.keyring().master(version) else { return Ok(None) };
        let probed = master.clone();
        match self.token.run(move |lane| lane.probe(&probed)) {
            Err(error) if error.code == Code::WrongToken => self.probe().map(|()| None),
            outcome => outcome.map(|()| Some(master)),
        }
    }
}

/// Rewraps at least one, and `None` stands for a damaged one.
fn take_turn(
    lane: &TokenSession,
    from: &MasterKey,
    to: &MasterKey,
    wraps: &[MasterWrapRow],
) -> Result<Vec<Option<Wrapped>>> {
    let start = Instant::now();
    let in_time =
        wraps.iter().enumerate().take_while(|(index, _)| *index == 0 || start.elapsed() < TOKEN_TURN);
    in_time
        .map(|(_, wrap)| {
            let aad = associated_data(&RecordIdentity::of_wrap(wrap));
            lane.unwrap(from, &aad, &wrapped_in(wrap))?.map(|key| lane.wrap(to, &aad, &key)).transpose()
        })
        .collect()
}
