//! `keyward audit`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::Context;
use super::output::{json_name, or_dash, stdout_failure};
use crate::agent::Client;
use crate::audit::{ActorKind, EventFilter, EventList, verify_export};
use crate::operations::audit;
use crate::support::encoding::from_base64;
use crate::support::error::{Code, Result};
use crate::support::page::{MAX_PAGE_LIMIT, Page};
use crate::support::time::Time;
use crate::support::{files, text};

#[derive(Subcommand)]
pub enum Command {
    /// List events, newest first
    #[command(after_help = "Example:\n  keyward audit list --action certificate.export --limit 20")]
    List(Filter),
    /// Print the whole trail as JSON Lines, ending in a signed head
    #[command(after_help = "Example:\n  keyward audit export > audit.jsonl")]
    Export,
    /// Verify an export, or without a file the broker's own trail
    #[command(after_help = "Example:\n  keyward audit verify audit.jsonl --public-key audit.pub")]
    Verify {
        file: Option<PathBuf>,
        /// The audit public key, or a file that holds it [default: ask the broker]
        #[arg(long, value_name = "KEY")]
        public_key: Option<String>,
    },
    /// Print the public key that verifies exports
    #[command(after_help = "Example:\n  keyward audit public-key > audit.pub")]
    PublicKey,
}

#[derive(Args)]
pub struct Filter {
    /// A principal's or device's name or id
    #[arg(long)]
    actor: Option<String>,
    /// An action or the start of one
    #[arg(long)]
    action: Option<String>,
    /// An object's id
    #[arg(long)]
    target: Option<String>,
    /// Only events with this outcome
    #[arg(long, value_parser = ["ok", "refused", "failed", "abandoned"])]
    outcome: Option<String>,
    /// Only events from this time on, in RFC 3339
    #[arg(long, value_name = "TIME")]
    since: Option<Time>,
    /// The most events to show
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        let export = || context.client()?.stream::<audit::Export>();
        let own_key = || context.client()?.on::<audit::ShowPublicKey>(());
        match self {
            Self::List(filter) => {
                let list = filter.fetch(&context.client()?)?;
                context.output.table(
                    &list,
                    &list.events,
                    ["TIME", "ACTOR", "ACTION", "OUTCOME", "TARGET"],
                    |listed| {
                        let event = &listed.event;
                        let actor = match (event.actor_type, event.actor.as_deref()) {
                            // Mark devices, because an owner can give a device the name of a principal.
                            (Some(ActorKind::Device), Some(name)) => format!("device {name}"),
                            (_, Some(name)) => name.into(),
                            (kind, None) => or_dash(kind.map(json_name)),
                        };
                        let outcome = [
                            Some(json_name(event.outcome)),
                            event.code.as_deref().map(Into::into),
                            event.while_sealed.then(|| "(while sealed)".into()),
                        ];
                        [
                            event.time.to_string(),
                            actor,
                            event.action.to_string(),
                            outcome.into_iter().flatten().collect::<Vec<_>>().join(" "),
                            or_dash(event.target.as_ref()),
                        ]
                    },
                )
            }
            Self::Export => {
                let mut out = io::BufWriter::new(io::stdout().lock());
                for line in files::lines(export()?, Path::new("the export")) {
                    writeln!(out, "{}", line?).map_err(stdout_failure)?;
                }
                out.flush().map_err(stdout_failure)
            }
            Self::Verify { file, public_key } => {
                // Never use the public key inside the export: a forger would put their own there.
                let ask = || {
                    own_key().map(|key| key.public_key).map_err(|error| {
                        error.context("without --public-key, the key must come from the broker")
                    })
                };
                let public_key = parse_key(&public_key.map_or_else(ask, Ok)?)?;
                let verified = match &file {
                    Some(path) => verify_export(files::lines(files::open(path)?, path), &public_key)
                        .map_err(|error| error.context(path.display()))?,
                    None => verify_export(files::lines(export()?, Path::new("the export")), &public_key)
                        .map_err(|error| error.context("the broker's export"))?,
                };
                context.output.sentence(
                    &verified,
                    &format!(
                        "Verified {} events in {} chain(s), exported at {}.",
                        verified.events, verified.chains, verified.exported_at
                    ),
                )
            }
            Self::PublicKey => {
                let key = own_key()?;
                context.output.sentence(&key, &key.public_key)
            }
        }
    }
}

impl Filter {
    fn fetch(self, client: &Client) -> Result<EventList> {
        let Self { actor, action, target, outcome, since, limit } = self;
        let outcome = outcome.and_then(|name| serde_json::from_value(name.into()).ok());
        let filter = EventFilter { actor, action, target, outcome, since };

        let mut list = EventList { events: Vec::new(), next_cursor: Some(String::new()) };
        while let Some((cursor, wanted @ 1..)) =
            list.next_cursor.as_deref().zip(limit.checked_sub(list.events.len() as u32))
        {
            let page = Page { limit: Some(wanted.min(MAX_PAGE_LIMIT)), cursor: Some(cursor.into()) };
            let page = client.call::<audit::List>((), (filter.clone(), page), &())?;

            list.events.extend(page.events);
            list.next_cursor = page.next_cursor;
        }
        Ok(list)
    }
}

fn parse_key(given: &str) -> Result<Vec<u8>> {
    let path = Path::new(given);
    let written = if path.is_file() { text::decode(&files::read(path)?).to_string() } else { given.into() };
    let key = hex::decode(written.trim()).ok().or_else(|| from_base64(&written));
    key.filter(|key| key.len() == 32).ok_or_else(|| {
        Code::Misuse.with_message(
            "--public-key is neither a key nor a file with one; `keyward audit public-key` prints it",
        )
    })
}
