//! Removes old events. Each chain keeps the hash of the last removed event, so that the rest still
//! verifies.

use std::time::Duration;

use super::chain::Head;
use super::event::Event;
use super::{Audit, Call, SystemAction};
use crate::store::{AuditStartRow, Durability, Tx};
use crate::support::error::Result;
use crate::support::time::Time;

const GROUPS_PER_WRITE: i64 = 256;

impl Audit {
    pub fn prune(&self, retain: Duration, should_continue: &dyn Fn() -> bool) -> Result<()> {
        let Some(_lock) = self.db.try_lock("audit retention")? else { return Ok(()) };
        let before = Time::now().minus(retain);
        for chain in self.db.read(|tx| tx.chain_ids())? {
            while should_continue()
                && self.db.write(Durability::Process, |tx| prune_batch(tx, &chain, before))?
            {}
        }
        Ok(())
    }
}

/// Returns whether there may be more to remove. It stops at a break in the chain, to keep the evidence.
fn prune_batch(tx: &mut Tx, chain: &str, before: Time) -> Result<bool> {
    let mut start = Head::first_kept(tx, chain)?;
    let first = start.seq + 1;
    let mut removed = 0;
    for stored in tx.groups_after(chain, start.seq, GROUPS_PER_WRITE)? {
        let Some(group) = tx.check(stored).ok().filter(|group| start.is_followed_by(group)) else { break };
        if !group
            .events
            .lines()
            .all(|line| serde_json::from_str(line).is_ok_and(|event: Event| event.time < before))
        {
            break;
        }
        tx.delete(&group)?;
        start.seq = group.last_seq;
        start.hash = group.last_hash;
        removed += 1;
    }
    if removed > 0 {
        Call::by_system(SystemAction::AuditPrune)
            .on(chain)
            .note("first", first)
            .note("last", start.seq)
            .record(tx)?;
        tx.save(&AuditStartRow { chain_id: start.chain, seq: start.seq, hash: start.hash })?;
    }
    Ok(removed == GROUPS_PER_WRITE)
}
