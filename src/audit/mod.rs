//! What was done: every call and refusal, in a keyed hash chain.
//!
//! A state change commits with its event through [`Call::commit`]. Any other call hands its event
//! to the writer through [`Audit::finish`], and waits until the group that holds it is written.

mod call;
mod chain;
mod event;
mod export;
mod list;
mod outbox;
mod retention;
mod stream;
mod system_action;
mod verify;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::oneshot;

pub use call::{Actor, ActorKind, Call, Origin, Precondition};
pub use chain::close_chains;
pub use event::Outcome;
pub use list::{EventFilter, EventList};
pub use stream::Stream;
pub use system_action::SystemAction;
pub use verify::verify_export;

use crate::crypto::signature::SigningKey;
use crate::custody::IntegrityKey;
use crate::store::{Change, Db, OutboxRow};
use crate::support::cache::Cache;
use crate::support::error::{Code, Error, Result};
use crate::support::time::Span;
use crate::support::workers;
use chain::Head;
use writer::{Message, Writer};

const QUEUE: usize = 16_384;
/// Background jobs meet the same bad row on every pass.
const REPORT_A_BAD_ROW_EVERY: Duration = Duration::from_secs(600);

/// The `[audit]` table of the config.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditSettings {
    /// How long events are kept. Unset, for ever.
    pub retain: Option<Span>,
    /// A file to append this node's events to, or `stdout`.
    pub stream: Option<PathBuf>,
}

impl AuditSettings {
    pub fn is_stdout(stream: &Path) -> bool {
        stream == Path::new("stdout")
    }
}

pub struct Audit {
    db: Db,
    signing_key: SigningKey,
    queue: Sender<Message>,
    /// The end of this node's chain, which no change to the database can move.
    head: Arc<Mutex<Head>>,
    failing: Arc<AtomicBool>,
    takes_unsigned: Arc<AtomicBool>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl Audit {
    pub fn start(db: Db, integrity: &IntegrityKey) -> Result<Self> {
        let signing_key = integrity.derive("keyward audit signing v1");
        let (queue, messages) = crossbeam_channel::bounded(QUEUE);
        let writer = Writer::resume(db.clone())?;
        let committed = writer.committed.clone();
        let to_writer = queue.clone();
        let reported = Cache::new(1024);
        db.listen(move |change| match change {
            Change::Outbox { id, event } => {
                committed.lock().push(OutboxRow { id: id.clone(), event: event.clone() });
                // A full queue means a busy writer, which will see the event anyway.
                drop(to_writer.try_send(Message::Outbox));
            }
            Change::Tampered { table, key } if reported.get(&(*table, key.clone())).is_none() => {
                reported.insert(reported.ticket(), (*table, key.clone()), (), REPORT_A_BAD_ROW_EVERY);
                tracing::error!("the row {key} of the table {table} fails its integrity check");
                drop(to_writer.try_send(Message::Event(outbox::integrity_event(table, key), None)));
            }
            _ => {}
        });
        let head = writer.head.clone();
        let failing = writer.failing.clone();
        let takes_unsigned = writer.takes_unsigned.clone();
        let thread = workers::spawn("audit", move || writer.run(&messages))?;
        Ok(Self { db, signing_key, queue, head, failing, takes_unsigned, writer: Mutex::new(Some(thread)) })
    }

    pub fn begin(&self, action: &'static str, origin: Origin) -> Call {
        Call::new(action, origin, Some(self.queue.clone()))
    }

    /// Otherwise changes and exports would go on with their events in the outbox alone, from which
    /// they can be deleted without a trace.
    pub async fn require_writable(&self) -> Result<()> {
        if !self.failing.load(Ordering::Relaxed) {
            return Ok(());
        }
        self.submit(Message::Flush)?.await.unwrap_or_else(|_| Err(stopped()))
    }

    /// The call's result may be released only after this has succeeded.
    pub async fn finish(&self, call: &Call, failure: Option<Code>) -> Result<()> {
        let Some(event) = call.conclude(failure) else {
            // An event in the outbox alone could be deleted, and a crash would then take the only copy.
            // If the chain cannot be written, the change stands all the same and so is still reported.
            if call.used_outbox()
                && let Ok(written) = self.submit(Message::Flush)
            {
                drop(written.await);
            }
            return Ok(());
        };
        self.submit(|done| Message::Event(event, Some(done)))?.await.unwrap_or_else(|_| Err(stopped()))
    }

    /// Blocks until everything that was recorded before is in the chain.
    pub fn flush(&self) -> Result<()> {
        self.submit(Message::Flush)?.blocking_recv().unwrap_or_else(|_| Err(stopped()))
    }

    fn submit(&self, message: impl FnOnce(writer::Done) -> Message) -> Result<oneshot::Receiver<Result<()>>> {
        let (done, written) = oneshot::channel();
        self.queue
            .try_send(message(done))
            .map_err(|refused| if refused.is_full() { workers::busy() } else { stopped() })?;
        Ok(written)
    }

    /// For when the broker is about to be sealed.
    pub fn take_unsigned(&self) {
        self.takes_unsigned.store(true, Ordering::SeqCst);
    }

    /// Joins the events from while it was sealed. Any later one without a MAC was planted.
    pub fn stop_taking_unsigned(&self) {
        // If they cannot be joined now, they are still to be taken when they can.
        self.takes_unsigned.store(self.flush().is_err(), Ordering::SeqCst);
    }

    pub fn public_key(&self) -> Result<Vec<u8>> {
        self.signing_key.public_key()
    }

    /// Writes what is waiting, and gets it to the disk.
    pub fn stop(&self) {
        if let Some(thread) = self.writer.lock().take() {
            drop(self.queue.send(Message::Stop));
            drop(thread.join());
        }
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        self.stop();
    }
}

fn stopped() -> Error {
    Code::AuditUnavailable
        .with_message("the audit trail has been closed, so the call was not served; try again")
}
