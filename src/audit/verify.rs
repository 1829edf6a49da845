//! Checks an export against the audit public key. It needs no broker and no secret.

use serde::{Deserialize, Serialize};

use super::chain::{HASH_FIELD, Head};
use super::export::{Damage, EXPORT_FORMAT, SignedHead, Start};
use crate::crypto::signature;
use crate::support::error::{Code, Error, Result};
use crate::support::json::Versioned;
use crate::support::text;
use crate::support::time::Time;

#[derive(Serialize)]
pub struct Verified {
    pub events: i64,
    pub chains: usize,
    pub exported_at: Time,
}

#[derive(Deserialize)]
struct Position {
    chain: String,
    seq: i64,
}

/// The consecutive lines of one chain in the file, and the position that they reach.
struct ChainSpan {
    head: Head,
    /// Set if retention removed the chain's oldest events.
    start: Option<Head>,
    first_line: usize,
    last_line: usize,
}

/// The error names the first line that was changed, dropped, moved or cut off.
pub fn verify_export(lines: impl Iterator<Item = Result<String>>, public_key: &[u8]) -> Result<Verified> {
    let mut last_number = 0;
    let mut last_line = String::new();
    let mut lines = (1..).zip(lines).inspect(|(number, line)| {
        if let Some(line) = line.as_ref().ok().filter(|line| !line.is_empty()) {
            last_number = *number;
            last_line.clone_from(line);
        }
    });
    let outcome = check_lines(&mut lines, public_key);
    // Read on to the last line, which names the format. An export in a newer format may fail the checks
    // above without having been changed.
    lines.take_while(|(_, line)| line.is_ok()).for_each(drop);
    match serde_json::from_str(&last_line) {
        Ok(Versioned { format }) if format > EXPORT_FORMAT => Err(line_error(
            last_number,
            "was changed, or is in the format of a newer release; verify the export with that release",
        )),
        _ => outcome,
    }
}

fn check_lines(lines: impl Iterator<Item = (usize, Result<String>)>, public_key: &[u8]) -> Result<Verified> {
    let mut spans: Vec<ChainSpan> = Vec::new();
    let mut signed: Option<(usize, SignedHead)> = None;
    let mut last_number = 0;
    let mut events = 0;
    for (number, line) in lines {
        let line = line?;
        if line.is_empty() {
            continue;
        }
        last_number = number;
        if let Some((head_line, head)) = &signed {
            check_head(head, *head_line, &spans, public_key)?;
            return Err(line_error(number, "stands after the signed head, so it was added or moved"));
        }
        if let Ok(position) = serde_json::from_str::<Position>(&line) {
            check_event(&mut spans, &position, &line, number)?;
            events += 1;
        } else if let Ok(Start { starts_after }) = serde_json::from_str(&line) {
            spans.push(ChainSpan {
                start: Some(starts_after.clone()),
                head: starts_after,
                first_line: number,
                last_line: number,
            });
        } else if let Ok(Damage { damage }) = serde_json::from_str(&line) {
            return Err(line_error(
                number,
                &format!("reports that {}", text::printable(text::truncated(&damage, 512))),
            ));
        } else {
            // The signature covers the parsed values. Require the exact serialisation too, so that no edit
            // to the line goes unnoticed.
            let as_exported = |head: &SignedHead| serde_json::to_string(head).is_ok_and(|text| text == line);
            let head = serde_json::from_str(&line).ok().filter(as_exported).ok_or_else(|| {
                line_error(number, "was changed or cut off: it is neither an event nor a signed head")
            })?;
            signed = Some((number, head));
        }
    }
    let (head_line, head) = signed.ok_or_else(|| {
        line_error(last_number + 1, "is missing: the export was cut off before its signed head")
    })?;
    check_head(&head, head_line, &spans, public_key)?;
    Ok(Verified { events, chains: head.heads.len(), exported_at: head.exported_at })
}

fn check_event(spans: &mut Vec<ChainSpan>, position: &Position, line: &str, number: usize) -> Result<()> {
    if spans.last().is_none_or(|span| span.head.chain != position.chain) {
        spans.push(ChainSpan {
            head: Head::start_of(&position.chain),
            start: None,
            first_line: number,
            last_line: number,
        });
    }
    let span = spans.last_mut().ok_or_else(|| Error::internal("no chain was started"))?;
    let expected = span.head.seq.saturating_add(1);
    if position.seq != expected {
        return Err(line_error(
            number,
            &format!(
                "holds event {} where event {expected} belongs: it was changed or moved, or a line was dropped here",
                position.seq
            ),
        ));
    }
    let (line_prefix, line_suffix) = line.rsplit_once(HASH_FIELD).unwrap_or_default();
    span.head.advance(line_prefix);
    span.last_line = number;
    if line_suffix.strip_suffix("\"}") != Some(&hex::encode(&span.head.hash)) {
        return Err(line_error(
            number,
            "was changed: its hash does not fit its text and the events before it",
        ));
    }
    Ok(())
}

fn check_head(signed: &SignedHead, line: usize, spans: &[ChainSpan], public_key: &[u8]) -> Result<()> {
    if signed.format != EXPORT_FORMAT {
        return Err(line_error(line, "was changed: it names a format that was never in use"));
    }
    if !signature::verifies(public_key, signed.statement().bytes(), &signed.signature) {
        return Err(line_error(
            line,
            "is a head that this public key did not sign: it was changed, or the key is another broker's",
        ));
    }
    if let Some(span) = spans
        .iter()
        .find(|span| span.start.as_ref() != signed.starts.iter().find(|start| start.chain == span.head.chain))
    {
        return Err(line_error(
            span.first_line,
            "starts a chain elsewhere than the head signs: lines were dropped or added here",
        ));
    }
    let mut spans = spans.iter();
    for head in signed.heads.iter().filter(|head| head.seq > 0) {
        match spans.next() {
            Some(span) if span.head == *head => {}
            Some(span) if span.head.chain != head.chain => {
                return Err(line_error(
                    span.first_line,
                    "starts the wrong chain: a whole chain was dropped or moved",
                ));
            }
            Some(span) if span.head.seq < head.seq => {
                return Err(line_error(
                    span.last_line + 1,
                    &format!("should hold event {}: lines were dropped or moved here", span.head.seq + 1),
                ));
            }
            Some(_) => {
                return Err(line_error(
                    line,
                    "signs other events than those before it: one was changed or added, and the later hashes were redone",
                ));
            }
            None => {
                return Err(line_error(
                    line,
                    "signs a chain that is not in the file: its lines were dropped",
                ));
            }
        }
    }
    match spans.next() {
        Some(extra) => {
            Err(line_error(extra.first_line, "starts a chain that the head does not sign, so it was added"))
        }
        None if signed.damaged > 0 => {
            Err(line_error(line, "counts damage in the database whose lines were dropped"))
        }
        None => Ok(()),
    }
}

fn line_error(line: usize, what: &str) -> Error {
    Code::Failed.with_message(format!("line {line} {what}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::secret::SecretKey;
    use crate::crypto::signature::SigningKey;

    #[test]
    fn only_the_events_in_the_file_are_counted_whatever_numbers_the_head_signs() {
        let key = SigningKey::random();
        let at = |seq| Head { seq, ..Head::start_of("a") };
        let mut head = SignedHead {
            format: EXPORT_FORMAT,
            heads: vec![at(i64::MIN), at(-1)],
            starts: vec![at(1)],
            damaged: 0,
            exported_at: Time::EPOCH,
            public_key: key.public_key().unwrap(),
            signature: Vec::new(),
        };
        head.signature = key.sign(head.statement().bytes()).unwrap();
        let lines = [Ok(serde_json::to_string(&head).unwrap())];
        assert_eq!(verify_export(lines.into_iter(), &head.public_key).unwrap().events, 0);
    }
}
