//! Copies this node's chain to a log collector, in the export format. Events are read back from the
//! database, so a slow collector delays no call and misses no event. After a crash it may get some twice.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::chain::Head;
use super::{Audit, AuditSettings};
use crate::store::{Durability, RunningRow, Tx};
use crate::support::error::{Error, Result};
use crate::support::{files, workers};

const GROUPS_PER_WRITE: i64 = 64;
const ORPHAN_CHECK_INTERVAL: Duration = Duration::from_secs(2);
const FINISH_TIMEOUT: Duration = Duration::from_secs(2);

/// Writes on a separate thread that holds no key, so that a stalled collector cannot delay a seal.
pub struct Stream {
    lines: Sender<String>,
    written: Receiver<Result<()>>,
    /// Set once a write has been abandoned. No more are sent, because its late result would be mistaken for
    /// the result of the next write.
    stalled: AtomicBool,
    next_orphan_check: Mutex<Instant>,
}

impl Stream {
    pub fn to(path: PathBuf) -> Result<Self> {
        let (lines, to_write) = crossbeam_channel::bounded::<String>(1);
        let (report, written) = crossbeam_channel::bounded(1);
        workers::spawn("audit-sink", move || {
            for text in to_write {
                let result = append(&path, &text).map_err(|cause| files::failure("write to", &path, cause));
                if report.send(result).is_err() {
                    break;
                }
            }
        })?;
        Ok(Self {
            lines,
            written,
            stalled: AtomicBool::new(false),
            next_orphan_check: Mutex::new(Instant::now()),
        })
    }

    /// Returns false if `should_continue` turned false before the write finished.
    fn write(&self, lines: String, should_continue: &dyn Fn() -> bool) -> Result<bool> {
        self.lines.send(lines).map_err(Error::internal)?;
        loop {
            match self.written.recv_timeout(Duration::from_millis(250)) {
                Ok(Ok(())) => return Ok(true),
                Ok(Err(error)) => return Err(error),
                Err(_) if should_continue() => {}
                Err(_) => {
                    self.stalled.store(true, Ordering::SeqCst);
                    return Ok(false);
                }
            }
        }
    }
}

/// The file is opened each time, so that it can be rotated by renaming it.
fn append(path: &Path, text: &str) -> io::Result<()> {
    if AuditSettings::is_stdout(path) {
        return io::stdout().write_all(text.as_bytes());
    }
    let mut file = OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;
    let length = file.metadata()?.len();
    // Undo a partial write, as on a full disk. Half a line would corrupt the next one.
    file.write_all(text.as_bytes()).inspect_err(|_| drop(file.set_len(length)))
}

impl Audit {
    pub fn stream(&self, stream: &Stream, should_continue: &dyn Fn() -> bool) -> Result<()> {
        let own = self.head.lock().chain.clone();
        self.stream_chain(&own, stream, should_continue)?;
        let mut next_orphan_check = stream.next_orphan_check.lock();
        if !self.db.is_shared() || Instant::now() < *next_orphan_check {
            return Ok(());
        }
        *next_orphan_check = Instant::now() + ORPHAN_CHECK_INTERVAL;
        // Send what dead replicas left unsent. A live replica holds its chain's lock, so it is skipped.
        for chain in self.db.read(chains_with_unsent_events)? {
            if let Some(_chain_lock) = self.db.try_lock(&format!("chain {chain}"))? {
                self.stream_chain(&chain, stream, should_continue)?;
            }
        }
        Ok(())
    }

    /// Sends the remaining events at a seal or a shutdown, including the event for the seal itself.
    pub fn finish_stream(&self, stream: &Stream) -> Result<()> {
        self.flush()?;
        let own = self.head.lock().chain.clone();
        let start = Instant::now();
        self.stream_chain(&own, stream, &|| start.elapsed() < FINISH_TIMEOUT)
    }

    fn stream_chain(&self, chain: &str, stream: &Stream, should_continue: &dyn Fn() -> bool) -> Result<()> {
        while should_continue() && !stream.stalled.load(Ordering::SeqCst) {
            let mut lines = String::new();
            let mut last = None;
            self.db.read(|tx| {
                let after = last_sent(tx, chain)?;
                for stored in tx.groups_after(chain, after, GROUPS_PER_WRITE)? {
                    last = Some(stored.unchecked.first_seq);
                    let Ok(group) = tx.check(stored) else { continue };
                    let mut head =
                        Head { chain: chain.into(), seq: group.first_seq - 1, hash: group.previous_hash };
                    lines.extend(group.events.lines().map(|event| head.line_of(event) + "\n"));
                }
                Ok(())
            })?;
            let Some(last) = last else { break };
            // Save the checkpoint after the write, so that a crash repeats events and never skips them.
            if stream.write(lines, should_continue)? {
                let checkpoint = RunningRow { id: checkpoint_id(chain), value: last.to_be_bytes().into() };
                self.db.append(Durability::Process, |tx| tx.save(&checkpoint))?;
            }
        }
        Ok(())
    }
}

/// Skips closed chains: they predate a restore, and the original broker streamed them.
fn chains_with_unsent_events(tx: &mut Tx) -> Result<Vec<String>> {
    let mut behind = Vec::new();
    for chain in tx.chain_ids()? {
        let after = last_sent(tx, &chain)?;
        if tx.audit_chain(&chain)?.is_some_and(|row| !row.closed)
            && !tx.groups_after(&chain, after, 1)?.is_empty()
        {
            behind.push(chain);
        }
    }
    Ok(behind)
}

/// The first sequence number of the last group that was sent.
fn last_sent(tx: &mut Tx, chain: &str) -> Result<i64> {
    Ok(tx
        .running(&checkpoint_id(chain))?
        .and_then(|bytes| bytes.try_into().ok())
        .map_or(0, i64::from_be_bytes))
}

fn checkpoint_id(chain: &str) -> String {
    format!("streamed {chain}")
}
