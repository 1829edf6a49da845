//! The one thread that appends to this node's chain. Whatever arrives while it writes one group
//! becomes the next, so the cost of a write is shared by all the calls that waited for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::chain::Head;
use super::outbox::{self, Taken, Unsigned};
use super::{Call, SystemAction};
use crate::crypto::random;
use crate::store::{AuditGroupRow, Db, Durability, Lock, OutboxRow};
use crate::support::error::{Code, Error, Result};
use crate::support::metrics::METRICS;

const MAX_PENDING_EVENTS: usize = 4096;
const MAX_GROUP: usize = 512;
const SYNC_WITHIN: Duration = Duration::from_millis(750);
/// A write costs about as much for one event as for a dozen. So after a group of this many, which a
/// few callers never make, the next has some time to gather.
const MIN_BATCH_TO_DELAY: usize = 4;
const TIME_TO_GATHER: Duration = Duration::from_micros(250);
const IDLE_WAKE: Duration = Duration::from_secs(3600);

pub type Done = oneshot::Sender<Result<()>>;

pub enum Message {
    Event(String, Option<Done>),
    Outbox,
    Flush(Done),
    Stop,
}

pub struct Writer {
    db: Db,
    pub head: Arc<Mutex<Head>>,
    /// Keeps the other replicas off this node's chain.
    chain_lock: Lock,
    pub failing: Arc<AtomicBool>,
    /// Events that no call waits for. No 503 can stand in for them, so they outlast a failed write.
    unclaimed: Vec<String>,
    /// This node's events in the outbox, until the writer has seen each in a chain.
    pub committed: Arc<Mutex<Vec<OutboxRow>>>,
    outbox_waiting: bool,
    /// Around an unseal and a seal, the outbox may hold events from when no key was open.
    pub takes_unsigned: Arc<AtomicBool>,
    /// When what has been written must be on the disk.
    sync_due: Option<Instant>,
}

#[derive(Default)]
struct Group {
    events: Vec<String>,
    waiting: Vec<Done>,
    stop: bool,
}

impl Writer {
    pub fn resume(db: Db) -> Result<Self> {
        let (head, chain_lock) = claim_chain(&db, None)?;
        Ok(Self {
            db,
            chain_lock,
            head: Arc::new(Mutex::new(head)),
            committed: Arc::default(),
            outbox_waiting: true,
            sync_due: Some(Instant::now()),
            failing: Arc::default(),
            unclaimed: Vec::new(),
            takes_unsigned: Arc::new(AtomicBool::new(true)),
        })
    }

    pub fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let first =
                messages.recv_deadline(self.sync_due.unwrap_or_else(|| Instant::now() + IDLE_WAKE)).ok();
            let mut group = Group::default();
            for message in first.into_iter().chain(messages.try_iter()).take(MAX_GROUP) {
                self.gather(message, &mut group);
            }
            let mut outcome = self.write(&group.events, group.stop);
            while outcome.is_ok() && self.outbox_waiting {
                outcome = self.write(&[], group.stop);
            }
            let outcome = self.report(outcome);
            group.waiting.into_iter().for_each(|done| drop(done.send(outcome.clone())));
            if group.stop {
                return;
            }
            if (MIN_BATCH_TO_DELAY..MAX_GROUP).contains(&group.events.len()) {
                std::thread::sleep(TIME_TO_GATHER);
            }
        }
    }

    fn gather(&mut self, message: Message, group: &mut Group) {
        match message {
            Message::Event(event, Some(done)) => {
                group.events.push(event);
                group.waiting.push(done);
            }
            Message::Event(event, None) => {
                self.unclaimed.extend((self.unclaimed.len() < MAX_PENDING_EVENTS).then_some(event))
            }
            Message::Outbox => self.outbox_waiting = true,
            Message::Flush(done) => {
                self.outbox_waiting = true;
                group.waiting.push(done);
            }
            Message::Stop => (self.outbox_waiting, group.stop) = (true, true),
        }
    }

    fn write(&mut self, events: &[String], stopping: bool) -> Result<()> {
        let sync = stopping || self.sync_due.is_some_and(|due| due <= Instant::now());
        // A write that seemed to fail may have committed, and a lost lock may have passed to another node.
        if self.db.is_shared() && (self.failing.load(Ordering::Relaxed) || !self.chain_lock.is_held()) {
            let own = self.head.lock().clone();
            let (head, lock) = claim_chain(&self.db, Some(own))?;
            (*self.head.lock(), self.chain_lock) = (head, lock);
        }
        let unsigned = match (self.takes_unsigned.load(Ordering::SeqCst), self.db.is_shared()) {
            (true, _) => Unsigned::Accept,
            (false, true) => Unsigned::Leave,
            (false, false) => Unsigned::Report,
        };
        let committed: Vec<_> = self.committed.lock().iter().take(MAX_GROUP).cloned().collect();
        let look_in_outbox = self.outbox_waiting || sync || !committed.is_empty();

        let before = self.head.lock().clone();
        let mut head = before.clone();
        let has_more = self.db.append(if sync { Durability::Disk } else { Durability::Process }, |tx| {
            let taken = if look_in_outbox {
                outbox::take(tx, &committed, unsigned, MAX_GROUP)?
            } else {
                Taken::default()
            };

            let all: Vec<&str> =
                self.unclaimed.iter().chain(&taken.events).chain(events).map(String::as_str).collect();
            all.iter().for_each(|event| drop(head.link(event)));
            if !all.is_empty() {
                tx.insert(&AuditGroupRow {
                    chain_id: head.chain.clone(),
                    first_seq: before.seq + 1,
                    last_seq: head.seq,
                    previous_hash: before.hash.clone(),
                    last_hash: head.hash.clone(),
                    events: all.join("\n"),
                })?;
            }
            if sync {
                tx.save(&head.row(false))?;
            }
            Ok(taken.has_more)
        })?;
        self.unclaimed.clear();
        self.outbox_waiting = {
            let mut waiting = self.committed.lock();
            waiting.drain(..committed.len());
            has_more || !waiting.is_empty()
        };
        if head.seq > before.seq {
            METRICS.audit_events.inc_by(head.seq.abs_diff(before.seq));
            METRICS.audit_groups.inc();
            self.sync_due.get_or_insert_with(|| Instant::now() + SYNC_WITHIN);
        }
        if sync {
            self.sync_due = None;
        }
        *self.head.lock() = head;
        Ok(())
    }

    fn report(&mut self, outcome: Result<()>) -> Result<()> {
        match (&outcome, self.failing.swap(outcome.is_err(), Ordering::Relaxed)) {
            (Err(error), false) => {
                tracing::error!("the audit trail cannot be written, so calls are refused: {error}");
                // It also gives each retry something to write, so that none succeeds by doing nothing.
                let outage = Call::by_system(SystemAction::AuditOutage);
                self.unclaimed.push(outage.event(Some(Code::AuditUnavailable)));
            }
            (Ok(()), true) => tracing::info!("the audit trail can be written again"),
            _ => {}
        }
        outcome.map_err(|error| {
            self.sync_due = Some(Instant::now() + SYNC_WITHIN);
            Code::AuditUnavailable.with_message(format!(
                "the audit trail cannot be written, so the call was not served: {error}"
            ))
        })
    }
}

/// Goes on with an open chain that no live replica has, this node's own if it can, or else starts one.
fn claim_chain(db: &Db, own: Option<Head>) -> Result<(Head, Lock)> {
    let others = db.read(|tx| tx.chain_ids())?.into_iter().rev();
    for chain in own.iter().map(|own| own.chain.clone()).chain(others) {
        let Some(lock) = db.try_lock(&format!("chain {chain}"))? else { continue };
        let head = db.read(|tx| {
            let stored = Head::stored(tx, &chain)?;
            // What this node has written stays written, whatever has become of its rows.
            let head =
                own.clone().filter(|own| own.chain == chain && own.seq >= stored.seq).unwrap_or(stored);
            // A forged group beyond the head would stand in the way of the real ones.
            let is_open = tx.audit_chain(&chain)?.is_some_and(|row| !row.closed)
                && tx.groups_after(&chain, head.seq, 1)?.is_empty();
            Ok(is_open.then_some(head))
        })?;
        if let Some(head) = head {
            return Ok((head, lock));
        }
    }
    let head = Head::start_of(&random::id());
    let lock = db
        .try_lock(&format!("chain {}", head.chain))?
        .ok_or_else(|| Error::internal("a new chain is locked"))?;
    db.write(Durability::Disk, |tx| tx.insert(&head.row(false))).map(|()| (head, lock))
}
