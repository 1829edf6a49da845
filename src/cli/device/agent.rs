//! The commands that run on a device. After `enroll` they need only its folder.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde::Serialize;

use super::show;
use crate::agent::{DeviceFolder, Handover, Outcome, Report, Session, Syncer};
use crate::cli::cert::Owner;
use crate::cli::output::{json_name, notice, or_dash};
use crate::cli::{Context, input};
use crate::engines::certificates::NewDevice;
use crate::support::error::{Code, Result};
use crate::support::time::Span;

const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(30);
/// Each sync logs in, so this keeps a burst of changes within the rate limit on logins.
const MIN_SYNC_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Folder {
    /// The device's own folder, which holds its secret key
    #[arg(long)]
    dir: PathBuf,
}

impl Folder {
    fn open(&self) -> DeviceFolder {
        DeviceFolder(self.dir.clone())
    }

    fn log_in(&self) -> Result<Session> {
        self.open().log_in(Context::address().as_deref())
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Make this machine's key and enrol it. KEYWARD_TOKEN is the owner's token or a one-time code
    #[command(
        alias = "enrol",
        after_help = "Example:\n  keyward device enroll --dir /var/lib/keyward-device"
    )]
    Enroll {
        #[command(flatten)]
        folder: Folder,
        /// [default: the host name]
        #[arg(long)]
        name: Option<String>,
        /// Free text that describes the machine
        #[arg(long)]
        model: Option<String>,
        #[command(flatten)]
        owner: Owner,
    },
    /// Write each certificate to OUT/NAME/privkey.pem and fullchain.pem
    #[command(
        after_help = "Example:\n  keyward device sync --dir device --out /etc/ssl/keyward --watch --on-change 'nginx -s reload'"
    )]
    Sync {
        #[command(flatten)]
        folder: Folder,
        /// Each certificate gets a folder in this one
        #[arg(long)]
        out: PathBuf,
        /// Keep running, and sync whenever something changes
        #[arg(long)]
        watch: bool,
        /// Run this shell command after files have changed. KEYWARD_CHANGED has their folders, one a line
        #[arg(long, value_name = "CMD")]
        on_change: Option<String>,
        /// How long to wait for pending wraps
        #[arg(long, value_name = "DURATION", default_value = "5")]
        wait: Span,
        /// Remove the files of certificates that are no longer assigned
        #[arg(long)]
        prune: bool,
    },
    /// Seal the keys that another device waits for to that device
    #[command(after_help = "Example:\n  keyward device grant --dir device \"$NEW_FINGERPRINT\"")]
    Grant {
        #[command(flatten)]
        folder: Folder,
        /// The new device's, as `keyward device fingerprint` shows it there
        fingerprint: String,
        /// Only this certificate; may be repeated
        #[arg(long = "cert", value_name = "NAME")]
        certificates: Vec<String>,
    },
    /// Give the broker the keys that the owner has asked back
    #[command(after_help = "Example:\n  keyward device hand-back --dir device web")]
    HandBack {
        #[command(flatten)]
        folder: Folder,
        /// [default: all that have been asked for]
        #[arg(value_name = "NAME")]
        certificates: Vec<String>,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Replace this device's key, and reseal all that it holds
    #[command(after_help = "Example:\n  keyward device rotate-key --dir device")]
    RotateKey(Folder),
    /// Print this device's fingerprint
    #[command(after_help = "Example:\n  keyward device fingerprint --dir device")]
    Fingerprint(Folder),
}

#[derive(Serialize)]
struct Synced<'a> {
    certificates: &'a [Report],
}

#[derive(Serialize)]
struct Fingerprint {
    id: String,
    fingerprint: String,
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Enroll { folder, name, model, owner } => {
                let name =
                    name.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned());
                let platform = Some(format!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
                let describe = |public_key| NewDevice {
                    name,
                    public_key,
                    platform,
                    model,
                    fp_hash: None,
                    owner: owner.owner,
                };
                show(context, &folder.open().enroll(&context.client()?, describe)?)
            }
            Self::Sync { folder, out, watch, on_change, wait, prune } => {
                let syncer =
                    Syncer { folder: folder.open(), address: Context::address(), out, on_change, prune };
                if watch {
                    keep_in_sync(context, &syncer)
                } else {
                    let (_, outcome) = syncer.run(wait.0, |reports| print_reports(context, reports))?;
                    outcome
                }
            }
            Self::Grant { folder, fingerprint, certificates } => {
                let session = folder.log_in()?;
                let names = send_all(&session, &session.grants_to(&fingerprint, &certificates)?)?;
                context.output.done(&format!(
                    "Granted {names}. The other device counts as a holder once it has synced."
                ))
            }
            Self::HandBack { folder, certificates, yes } => {
                let session = folder.log_in()?;
                let requested = session.hand_backs(&certificates)?;
                input::confirm(
                    &format!("Let the broker open {} again?", names(&requested)),
                    yes || !certificates.is_empty(),
                )?;
                context.output.done(&format!("Handed back {}.", send_all(&session, &requested)?))
            }
            Self::RotateKey(folder) => show(context, &folder.log_in()?.rotate_key(&folder.open())?),
            Self::Fingerprint(folder) => {
                let session = folder.log_in()?;
                context.output.sentence(
                    &Fingerprint { id: session.id.clone(), fingerprint: session.fingerprint() },
                    &session.fingerprint(),
                )
            }
        }
    }
}

/// The `--watch` loop. It retries while the broker is unavailable, and ends if the device is revoked or its
/// folder is unusable. A state or a warning that has not changed is not printed again.
fn keep_in_sync(context: &Context, syncer: &Syncer) -> Result<()> {
    let mut last_unresolved = None;
    let mut last_problem = None;
    let mut delay = MIN_SYNC_INTERVAL;
    loop {
        let synced = syncer.run(Duration::ZERO, |reports| {
            let changed = |report: &Report| matches!(report.outcome, Outcome::Written | Outcome::Removed);
            let unresolved: Vec<_> = reports
                .iter()
                .filter(|report| report.outcome != Outcome::Unchanged && !changed(report))
                .map(|report| (report.name.clone(), report.outcome))
                .collect();
            let has_changes = reports.iter().any(changed) || last_unresolved.as_ref() != Some(&unresolved);
            last_unresolved = Some(unresolved);
            if has_changes { print_reports(context, reports) } else { Ok(()) }
        });
        let mut report = |problem: Option<String>| {
            if problem != last_problem
                && let Some(problem) = &problem
            {
                notice(&format!("warning: {problem}"));
            }
            last_problem = problem;
        };
        let waited = synced.and_then(|(updates, outcome)| {
            report(outcome.err().map(|error| error.message));
            updates.wait(LONG_POLL_TIMEOUT)
        });
        delay = match waited {
            Ok(()) => MIN_SYNC_INTERVAL,
            Err(error)
                if matches!(
                    error.code,
                    Code::DeviceRevoked | Code::DeviceNotFound | Code::Failed | Code::Misuse
                ) =>
            {
                return Err(error);
            }
            Err(error) => {
                report(Some(error.message));
                (delay * 2).min(Duration::from_secs(8))
            }
        };
        sleep(delay);
    }
}

fn print_reports(context: &Context, reports: &[Report]) -> Result<()> {
    context.output.table(
        &Synced { certificates: reports },
        reports,
        ["NAME", "OUTCOME", "PATH", "PROBLEM"],
        |report| {
            [
                report.name.clone(),
                json_name(report.outcome),
                report.path.display().to_string(),
                or_dash(report.problem.as_ref()),
            ]
        },
    )
}

fn send_all(session: &Session, handovers: &[Handover]) -> Result<String> {
    for handover in handovers {
        session.send(handover).map_err(|error| error.context(&handover.name))?;
    }
    Ok(names(handovers))
}

fn names(handovers: &[Handover]) -> String {
    handovers.iter().map(|handover| format!("{:?}", handover.name)).collect::<Vec<_>>().join(", ")
}
