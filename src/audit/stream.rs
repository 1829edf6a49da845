//! Copying this node's chain to a log collector, as the lines of an export. It follows the database, so
//! a slow collector delays no call and misses no event; after a crash it may see some twice.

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
const LOOK_FOR_ORPHANS_EVERY: Duration = Duration::from_secs(2);
const MAX_FINISH: Duration = Duration::from_secs(2);

/// Its thread holds no key, so that a collector that has stalled cannot hold up a seal.
pub struct Stream {
    lines: Sender<String>,
    written: Receiver<Result<()>>,
    /// A write was given up on, so the next report would be about that one.
    stalled: AtomicBool,
    next_look: Mutex<Instant>,
}

impl Stream {
    pub fn to(path: PathBuf) -> Result<Self> {
        let (lines, to_write) = crossbeam_channel::bounded::<String>(1);
        let (report, written) = crossbeam_channel::bounded(1);
        workers::spawn("audit-sink", move || {
            to_write.iter().try_for_each(|text| {
                report.send(append(&path, &text).map_err(|cause| files::failure("write to", &path, cause)))
            })
        })?;
        Ok(Self { lines, written, stalled: AtomicBool::new(false), next_look: Mutex::new(Instant::now()) })
    }

    /// False if `go_on` gave up first.
    fn write(&self, lines: String, go_on: &dyn Fn() -> bool) -> Result<bool> {
        self.lines.send(lines).map_err(Error::internal)?;
        loop {
            match self.written.recv_timeout(Duration::from_millis(250)) {
                Ok(outcome) => return outcome.map(|()| true),
                Err(_) if go_on() => {}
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
    // Half a line, left by a full disk, would spoil the next one.
    file.write_all(text.as_bytes()).inspect_err(|_| drop(file.set_len(length)))
}

impl Audit {
    pub fn stream(&self, stream: &Stream, go_on: &dyn Fn() -> bool) -> Result<()> {
        let own = self.head.lock().chain.clone();
        self.stream_chain(&own, stream, go_on)?;
        let mut next_look = stream.next_look.lock();
        if !self.db.is_shared() || Instant::now() < *next_look {
            return Ok(());
        }
        *next_look = Instant::now() + LOOK_FOR_ORPHANS_EVERY;
        // A replica that died left the end of its chain unsent, and may never come back for it.
        for chain in self.db.read(chains_behind)? {
            if let Some(_orphan) = self.db.try_lock(&format!("chain {chain}"))? {
                self.stream_chain(&chain, stream, go_on)?;
            }
        }
        Ok(())
    }

    /// At a seal or a shutdown, so that the collector learns of it.
    pub fn finish_stream(&self, stream: &Stream) -> Result<()> {
        self.flush()?;
        let own = self.head.lock().chain.clone();
        let start = Instant::now();
        self.stream_chain(&own, stream, &|| start.elapsed() < MAX_FINISH)
    }

    fn stream_chain(&self, chain: &str, stream: &Stream, go_on: &dyn Fn() -> bool) -> Result<()> {
        while go_on() && !stream.stalled.load(Ordering::SeqCst) {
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
            if stream.write(lines, go_on)? {
                let mark = RunningRow { id: mark_of(chain), value: last.to_be_bytes().into() };
                self.db.append(Durability::Process, |tx| tx.save(&mark))?;
            }
        }
        Ok(())
    }
}

/// A closed chain is from before a restore, and was streamed then.
fn chains_behind(tx: &mut Tx) -> Result<Vec<String>> {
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

/// Where the last group that was sent begins.
fn last_sent(tx: &mut Tx, chain: &str) -> Result<i64> {
    Ok(tx.running(&mark_of(chain))?.and_then(|bytes| bytes.try_into().ok()).map_or(0, i64::from_be_bytes))
}

fn mark_of(chain: &str) -> String {
    format!("streamed {chain}")
}
