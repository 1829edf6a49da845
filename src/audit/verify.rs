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

/// How far each chain in the file gets, and on which lines.
struct Run {
    head: Head,
    /// Where it starts, unless that is the chain's own start.
    start: Option<Head>,
    first_line: usize,
    last_line: usize,
}

/// The error names the first line that was changed, dropped, moved or cut off.
pub fn verify_export(lines: impl Iterator<Item = Result<String>>, public_key: &[u8]) -> Result<Verified> {
    let mut last = (0, String::new());
    let mut lines = (1..).zip(lines).inspect(|(number, line)| {
        if let Some(line) = line.as_ref().ok().filter(|line| !line.is_empty()) {
            last.0 = *number;
            last.1.clone_from(line);
        }
    });
    let outcome = check_lines(&mut lines, public_key);
    // The format stands in the last line, and by our rules any line of a newer one may look changed.
    lines.take_while(|(_, line)| line.is_ok()).for_each(drop);
    match serde_json::from_str(&last.1) {
        Ok(Versioned { format }) if format > EXPORT_FORMAT => Err(fault(
            last.0,
            "was changed, or is in the format of a newer release; verify the export with that release",
        )),
        _ => outcome,
    }
}

fn check_lines(lines: impl Iterator<Item = (usize, Result<String>)>, public_key: &[u8]) -> Result<Verified> {
    let mut runs: Vec<Run> = Vec::new();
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
            check_head(head, *head_line, &runs, public_key)?;
            return Err(fault(number, "stands after the signed head, so it was added or moved"));
        }
        if let Ok(position) = serde_json::from_str::<Position>(&line) {
            follow(&mut runs, &position, &line, number)?;
            events += 1;
        } else if let Ok(Start { starts_after }) = serde_json::from_str(&line) {
            runs.push(Run {
                start: Some(starts_after.clone()),
                head: starts_after,
                first_line: number,
                last_line: number,
            });
        } else if let Ok(Damage { damage }) = serde_json::from_str(&line) {
            return Err(fault(
                number,
                &format!("reports that {}", text::printable(text::truncated(&damage, 512))),
            ));
        } else {
            // The signature covers values, so only one way of writing them may pass.
            let as_exported = |head: &SignedHead| serde_json::to_string(head).is_ok_and(|text| text == line);
            let head = serde_json::from_str(&line).ok().filter(as_exported).ok_or_else(|| {
                fault(number, "was changed or cut off: it is neither an event nor a signed head")
            })?;
            signed = Some((number, head));
        }
    }
    let (head_line, head) = signed
        .ok_or_else(|| fault(last_number + 1, "is missing: the export was cut off before its signed head"))?;
    check_head(&head, head_line, &runs, public_key)?;
    Ok(Verified { events, chains: head.heads.len(), exported_at: head.exported_at })
}

fn follow(runs: &mut Vec<Run>, position: &Position, line: &str, number: usize) -> Result<()> {
    if runs.last().is_none_or(|run| run.head.chain != position.chain) {
        runs.push(Run {
            head: Head::start_of(&position.chain),
            start: None,
            first_line: number,
            last_line: number,
        });
    }
    let run = runs.last_mut().ok_or_else(|| Error::internal("no chain was started"))?;
    let expected = run.head.seq.saturating_add(1);
    if position.seq != expected {
        return Err(fault(
            number,
            &format!(
                "holds event {} where event {expected} belongs: it was changed or moved, or a line was dropped here",
                position.seq
            ),
        ));
    }
    let (opening, ending) = line.rsplit_once(HASH_FIELD).unwrap_or_default();
    run.head.advance(opening);
    run.last_line = number;
    if ending.strip_suffix("\"}") != Some(&hex::encode(&run.head.hash)) {
        return Err(fault(number, "was changed: its hash does not fit its text and the events before it"));
    }
    Ok(())
}

fn check_head(signed: &SignedHead, line: usize, runs: &[Run], public_key: &[u8]) -> Result<()> {
    if signed.format != EXPORT_FORMAT {
        return Err(fault(line, "was changed: it names a format that was never in use"));
    }
    if !signature::verifies(public_key, signed.statement().bytes(), &signed.signature) {
        return Err(fault(
            line,
            "is a head that this public key did not sign: it was changed, or the key is another broker's",
        ));
    }
    if let Some(run) = runs
        .iter()
        .find(|run| run.start.as_ref() != signed.starts.iter().find(|start| start.chain == run.head.chain))
    {
        return Err(fault(
            run.first_line,
            "starts a chain elsewhere than the head signs: lines were dropped or added here",
        ));
    }
    let mut runs = runs.iter();
    for head in signed.heads.iter().filter(|head| head.seq > 0) {
        match runs.next() {
            Some(run) if run.head == *head => {}
            Some(run) if run.head.chain != head.chain => {
                return Err(fault(
                    run.first_line,
                    "starts the wrong chain: a whole chain was dropped or moved",
                ));
            }
            Some(run) if run.head.seq < head.seq => {
                return Err(fault(
                    run.last_line + 1,
                    &format!("should hold event {}: lines were dropped or moved here", run.head.seq + 1),
                ));
            }
            Some(_) => {
                return Err(fault(
                    line,
                    "signs other events than those before it: one was changed or added, and the later hashes were redone",
                ));
            }
            None => return Err(fault(line, "signs a chain that is not in the file: its lines were dropped")),
        }
    }
    match runs.next() {
        Some(extra) => {
            Err(fault(extra.first_line, "starts a chain that the head does not sign, so it was added"))
        }
        None if signed.damaged > 0 => {
            Err(fault(line, "counts damage in the database whose lines were dropped"))
        }
        None => Ok(()),
    }
}

fn fault(line: usize, what: &str) -> Error {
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
