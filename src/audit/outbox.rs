//! Moving events from the outbox to a chain.
//!
//! A change commits its event to the outbox, so that a crash loses neither. But whoever can write to
//! the database can delete that row, so the node that made the change also keeps the event in memory
//! until it has seen it in a chain.

use std::time::Duration;

use super::event::Event;
use super::{ActorKind, Call, SystemAction};
use crate::store::{OutboxRow, Row, Stored, Tx};
use crate::support::error::{Code, Result};
use crate::support::time::Time;

const GROUPS_PER_READ: i64 = 16;
/// Searched in each chain whatever their times say, in case a replica's clock is far behind.
const MIN_GROUPS_SEARCHED: i64 = 256;
const CLOCK_SKEW: Duration = Duration::from_secs(10);

/// What one pass over the outbox gave.
#[derive(Default)]
pub struct Taken {
    pub events: Vec<String>,
    pub has_more: bool,
}

/// Removes up to `limit` rows, and adds each of this node's `committed` events that is in no chain yet.
pub fn take(tx: &mut Tx, committed: &[OutboxRow], unsigned: Unsigned, limit: usize) -> Result<Taken> {
    let mut events = Vec::new();
    let mut removed = 0;
    for row in tx.outbox(unsigned != Unsigned::Leave, limit as i64)? {
        // Another replica's writer may have been first.
        if tx.take(&row.unchecked)? {
            removed += 1;
            events.extend(event_in(tx, row, unsigned));
        }
    }
    for row in committed {
        if events.contains(&row.event) {
            continue;
        }
        if tx.take(row)? {
            events.push(row.event.clone());
        } else if !is_in_a_chain(tx, &row.event)? {
            tracing::error!(
                "the row {} was removed from the table {} from outside keyward",
                row.id,
                OutboxRow::TABLE
            );
            events.push(row.event.clone());
            events.push(integrity_event(OutboxRow::TABLE, &row.id));
        }
    }
    Ok(Taken { events, has_more: removed == limit })
}

/// What becomes of a row without a MAC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unsigned {
    /// Around a seal and an unseal, it may be from when no key was open.
    Accept,
    /// It may be a sealed replica's, which takes it when it is unsealed.
    Leave,
    /// It was planted.
    Report,
}

pub fn integrity_event(table: &str, key: &str) -> String {
    Call::by_system(SystemAction::StoreIntegrity).on(key).note("table", table).event(Some(Code::Tampered))
}

/// Anyone could have written a row without a MAC, so it may never speak for a principal or device.
fn event_in(tx: &mut Tx, row: Stored<OutboxRow>, unsigned: Unsigned) -> Option<String> {
    if unsigned == Unsigned::Accept
        && row.is_unsigned()
        && let Ok(event) = serde_json::from_str::<Event>(&row.unchecked.event)
        && matches!(
            (event.actor_type, &event.actor, &event.actor_id),
            (None | Some(ActorKind::System), None, None)
        )
    {
        return Some(Event { while_sealed: true, ..event }.to_line());
    }
    tx.check(row).ok().map(|row| row.event)
}

/// Any replica's writer may take a row, and it adds the event to its own chain in the same transaction.
fn is_in_a_chain(tx: &mut Tx, event: &str) -> Result<bool> {
    let earliest = time_of(event).unwrap_or_else(Time::now).minus(CLOCK_SKEW);
    for chain in tx.chain_ids()? {
        let mut before = i64::MAX;
        for read in 1.. {
            let stored = tx.groups_before(&chain, before, GROUPS_PER_READ)?;
            let Some(oldest) = stored.last() else { break };
            before = oldest.unchecked.first_seq;
            let groups: Vec<_> = stored.into_iter().filter_map(|group| tx.check(group).ok()).collect();
            if groups.iter().any(|group| group.events.lines().any(|line| line == event)) {
                return Ok(true);
            }
            let mut times = groups.iter().filter_map(|group| time_of(group.events.lines().last()?));
            if read * GROUPS_PER_READ >= MIN_GROUPS_SEARCHED && times.all(|time| time < earliest) {
                break;
            }
        }
    }
    Ok(false)
}

fn time_of(event: &str) -> Option<Time> {
    serde_json::from_str::<Event>(event).ok().map(|event| event.time)
}
