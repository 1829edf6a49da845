//! Exports the audit trail as JSON Lines, ending in a signed head.

use serde::{Deserialize, Serialize};

use super::Audit;
use super::chain::Head;
use crate::crypto::mac::Frame;
use crate::store::Tx;
use crate::support::error::{Error, Result};
use crate::support::time::Time;

const GROUPS_PER_READ: i64 = 128;
pub const EXPORT_FORMAT: u32 = 1;

/// A line that marks a break in the stored chain.
#[derive(Serialize, Deserialize)]
pub struct Damage {
    pub damage: String,
}

/// A line that precedes a chain whose oldest events have been removed by retention.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Start {
    pub starts_after: Head,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignedHead {
    pub format: u32,
    pub heads: Vec<Head>,
    /// The positions given in the [`Start`] lines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub starts: Vec<Head>,
    /// How many [`Damage`] lines there are.
    pub damaged: i64,
    pub exported_at: Time,
    #[serde(with = "hex")]
    pub public_key: Vec<u8>,
    #[serde(with = "hex")]
    pub signature: Vec<u8>,
}

impl SignedHead {
    /// The bytes that the signature covers.
    pub fn statement(&self) -> Frame {
        let mut frame = Frame::new("keyward audit head v1")
            .number(self.damaged)
            .number(self.exported_at.millis())
            .field(&self.public_key);
        for head in &self.heads {
            frame = frame.field(&head.chain).number(head.seq).field(&head.hash);
        }
        for start in &self.starts {
            frame = frame.field("start").field(&start.chain).number(start.seq).field(&start.hash);
        }
        frame
    }
}

impl Audit {
    /// A broken chain is exported too, with a [`Damage`] line for each break, because it is evidence.
    pub fn export(&self, write_line: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        self.flush()?;
        let own = self.head.lock().clone();
        let mut ends = Vec::new();
        let mut starts = Vec::new();
        let mut damaged = 0;
        // Read in one transaction, so that retention cannot remove events during the export.
        self.db.read(|tx| {
            let others = tx.chain_ids()?.into_iter().filter(|chain| *chain != own.chain);
            for chain in others.chain([own.chain.clone()]) {
                let start = Head::first_kept(tx, &chain)?;
                // For this node's chain, the head in memory also reveals events deleted from the end.
                let end = if chain == own.chain && own.seq >= start.seq {
                    own.clone()
                } else {
                    Head::stored(tx, &chain)?
                };
                if start.seq > 0 {
                    write_line(
                        &serde_json::to_string(&Start { starts_after: start.clone() })
                            .map_err(Error::internal)?,
                    )?;
                    starts.push(start.clone());
                }
                export_chain(tx, start, &end, write_line, &mut damaged)?;
                // Without the chain's own row, events deleted from its end cannot be detected.
                if chain != own.chain && tx.audit_chain(&chain)?.is_none() {
                    write_line(&damage_line(&format!("the head of chain {chain} was"), &mut damaged)?)?;
                }
                ends.push(end);
            }
            Ok(())
        })?;
        let public_key = self.public_key()?;
        let mut head = SignedHead {
            format: EXPORT_FORMAT,
            heads: ends,
            starts,
            damaged,
            exported_at: Time::now(),
            public_key,
            signature: Vec::new(),
        };
        head.signature = self.signing_key.sign(head.statement().bytes())?;
        write_line(&serde_json::to_string(&head).map_err(Error::internal)?)
    }
}

fn export_chain(
    tx: &mut Tx,
    mut head: Head,
    end: &Head,
    write_line: &mut dyn FnMut(&str) -> Result<()>,
    damaged: &mut i64,
) -> Result<()> {
    let mut gap = |at: &Head, until: i64| {
        damage_line(&format!("events {} to {until} of chain {} were", at.seq + 1, at.chain), damaged)
    };
    let mut read_up_to = if head.seq > 0 { head.seq } else { i64::MIN };
    while read_up_to < end.seq {
        let stored = tx.groups_after(&end.chain, read_up_to, GROUPS_PER_READ)?;
        read_up_to = stored.last().map_or(end.seq, |last| last.unchecked.first_seq);
        let groups = stored.into_iter().filter_map(|group| tx.check(group).ok());
        for group in groups.filter(|group| group.last_seq <= end.seq) {
            if !head.is_followed_by(&group) {
                write_line(&gap(&head, group.first_seq - 1)?)?;
                head.seq = group.first_seq - 1;
                head.hash = group.previous_hash;
            }
            for event in group.events.lines() {
                write_line(&head.line_of(event))?;
            }
        }
    }
    if head != *end {
        write_line(&gap(&head, end.seq)?)?;
    }
    Ok(())
}

fn damage_line(lost: &str, count: &mut i64) -> Result<String> {
    *count += 1;
    let damage = format!("{lost} changed or deleted in the database");
    serde_json::to_string(&Damage { damage }).map_err(Error::internal)
}
