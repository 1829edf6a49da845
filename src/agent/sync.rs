//! Brings an output folder up to date. A sync never grants a key or hands one back.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::install::{Target, clear_staging, folder_name, key_digest, pair_digest};

use super::{Client, DeviceFolder, Session};
use crate::engines::certificates::{HeldCertificate, HolderProof, Readiness, Updates};
use crate::operations::device_self::{self, Poll};
use crate::operations::targets::Id;
use crate::support::error::{Code, ErrorClass, Result, refuse};
use crate::support::time::Span;
use crate::support::{files, text};

const STATE_FORMAT: u32 = 1;

pub struct Syncer {
    pub folder: DeviceFolder,
    pub address: Option<String>,
    pub out: PathBuf,
    pub on_change: Option<String>,
    /// Remove the files of certificates that the device no longer has.
    pub prune: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Unchanged,
    Written,
    Pending,
    /// No longer assigned, and its files are still there.
    Unassigned,
    Removed,
    Failed,
}

#[derive(Serialize)]
pub struct Report {
    pub name: String,
    pub outcome: Outcome,
    pub path: PathBuf,
    pub problem: Option<String>,
}

/// Records what has been written to one output folder. It is stored in the device's folder.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct SyncState {
    format: u32,
    /// By name.
    installed: BTreeMap<String, Installed>,
    /// Folders that have changed since the `--on-change` command last succeeded.
    #[serde(rename = "untold")]
    unnotified: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Installed {
    /// Identifies the broker's version of the certificate, so that an unchanged one is not fetched again.
    edition: String,
    digest: String,
    /// A key file is overwritten or removed only if it has this digest, which shows that keyward wrote it.
    key_digest: String,
}

/// The position from which a long poll waits for changes.
pub struct UpdateCursor {
    client: Client,
    cursor: String,
}

impl Syncer {
    /// Syncs, waiting up to `max_wait` for pending wraps, then calls `report` and runs `--on-change`. The
    /// inner result is an error if that command failed or a certificate is not installed.
    pub fn run(
        &self,
        max_wait: Duration,
        report: impl FnOnce(&[Report]) -> Result<()>,
    ) -> Result<(UpdateCursor, Result<()>)> {
        let deadline = Instant::now() + max_wait;
        let mut written = BTreeSet::new();
        loop {
            let (mut reports, updates) = self.sync_once()?;
            written.extend(
                reports
                    .iter()
                    .filter(|report| report.outcome == Outcome::Written)
                    .map(|report| report.name.clone()),
            );
            let remaining = deadline.saturating_duration_since(Instant::now());
            if !remaining.is_zero() && reports.iter().any(|report| report.outcome == Outcome::Pending) {
                updates.wait(remaining)?;
                continue;
            }
            for earlier in reports
                .iter_mut()
                .filter(|report| report.outcome == Outcome::Unchanged && written.contains(&report.name))
            {
                earlier.outcome = Outcome::Written;
            }
            report(&reports)?;
            let outcome = match self.run_on_change() {
                Ok(()) => require_all_installed(&reports),
                failed => failed,
            };
            return Ok((updates, outcome));
        }
    }

    fn sync_once(&self) -> Result<(Vec<Report>, UpdateCursor)> {
        let session = self.folder.log_in(self.address.as_deref())?;
        // Get the cursor before the list, so that a change during this sync ends the next wait at once.
        let Updates { cursor, .. } =
            session.client.call::<device_self::PollUpdates>((), Poll::default(), &())?;
        let held = session.certificates()?;
        files::create_private_folder(&self.out)?;
        let _output_lock = self.lock_output_folder()?;
        let mut state = self.state()?;
        clear_staging(&self.out)?;
        let before = state.clone();
        let reports = self.reconcile(&session, &held, &mut state);
        // Save even after a failure, because some files may already have been written.
        if state != before {
            self.save(&state)?;
        }
        Ok((reports?, UpdateCursor { client: session.client, cursor }))
    }

    fn reconcile(
        &self,
        session: &Session,
        held: &[HeldCertificate],
        state: &mut SyncState,
    ) -> Result<Vec<Report>> {
        let mut reports = Vec::new();
        for certificate in held {
            let target = Target::new(&self.out, &certificate.name);
            let (outcome, problem) = match self.sync_certificate(session, certificate, &target, state) {
                Ok(outcome) => (outcome, None),
                Err(error) if error.code.class() == ErrorClass::Unavailable => return Err(error),
                Err(error) => (Outcome::Failed, Some(error.message)),
            };
            reports.push(Report { name: certificate.name.clone(), outcome, path: target.path, problem });
        }
        let names: BTreeSet<_> = held.iter().map(|certificate| &certificate.name).collect();
        let unassigned: Vec<_> =
            state.installed.keys().filter(|name| !names.contains(name)).cloned().collect();
        for name in unassigned {
            let target = Target::new(&self.out, &name);
            let outcome = self.handle_unassigned(&name, &target, state)?;
            reports.push(Report { name, outcome, path: target.path, problem: None });
        }
        Ok(reports)
    }

    fn handle_unassigned(&self, name: &str, target: &Target, state: &mut SyncState) -> Result<Outcome> {
        let key_is_ours = state.installed.get(name).is_some_and(|known| target.has_key(&known.key_digest));
        let replaced = !key_is_ours && target.has_any_key();
        if replaced || (key_is_ours && !self.prune) {
            return Ok(Outcome::Unassigned);
        }
        if self.prune {
            target.uninstall()?;
            if self.on_change.is_some() {
                state.unnotified.insert(folder_name(name));
            }
        }
        state.installed.remove(name);
        Ok(Outcome::Removed)
    }

    fn sync_certificate(
        &self,
        session: &Session,
        certificate: &HeldCertificate,
        target: &Target,
        state: &mut SyncState,
    ) -> Result<Outcome> {
        if certificate.wrap == Readiness::Pending {
            return Ok(Outcome::Pending);
        }
        let HeldCertificate { id, name, version, key_fingerprint, not_after, .. } = certificate;
        let edition = format!("{id} {version} {key_fingerprint} {not_after}");
        let on_disk = target.digest();
        let known = state.installed.get(name);
        if certificate.sure
            && known.is_some_and(|known| known.edition == edition && Some(&known.digest) == on_disk.as_ref())
        {
            return Ok(Outcome::Unchanged);
        }
        let bundle = session.fetch(id)?;
        let key_pem = bundle.certified.key.pkcs8_pem();
        let chain_pem = &bundle.certified.chain_pem;
        let digest = pair_digest(key_pem.as_bytes(), chain_pem.as_bytes());
        let changed = on_disk.as_ref() != Some(&digest);
        let key_is_ours = known.is_some_and(|known| target.has_key(&known.key_digest));
        let unrecorded = known.is_none_or(|known| known.digest != digest);
        if changed {
            // Save the first changed folder before installing it, so that `--on-change` still runs after a
            // crash. Later folders are not saved one by one: the `else` branch recovers them.
            let newly_marked = self.on_change.is_some() && state.unnotified.insert(folder_name(name));
            if newly_marked && state.unnotified.len() == 1 {
                self.save(state)?;
            }
            if let Err(error) = target.install(key_pem.as_bytes(), chain_pem.as_bytes(), key_is_ours) {
                if newly_marked {
                    state.unnotified.remove(&folder_name(name));
                }
                self.save(state)?;
                return Err(error);
            }
        } else if unrecorded && !state.unnotified.is_empty() {
            // The files are current but not recorded, so a sync crashed after installing them.
            state.unnotified.insert(folder_name(name));
        }
        let key_digest = key_digest(key_pem.as_bytes());
        state.installed.insert(name.clone(), Installed { edition, digest, key_digest });
        if !certificate.sure {
            let proof = HolderProof {
                version: bundle.version,
                proof: session.holder_proof(&bundle.data_key, &bundle.sealed_key)?,
            };
            session.client.submit::<device_self::Prove>(Id::new(id), &proof)?;
        }
        Ok(if changed { Outcome::Written } else { Outcome::Unchanged })
    }

    /// Runs the `--on-change` command. If it fails, the folders stay marked and the next sync runs it
    /// again.
    fn run_on_change(&self) -> Result<()> {
        let Some(command) = &self.on_change else { return Ok(()) };
        let unnotified = self.state()?.unnotified;
        if unnotified.is_empty() {
            return Ok(());
        }
        let changed: Vec<_> = unnotified.iter().map(String::as_str).collect();
        let mut shell = Command::new("sh");
        shell
            .arg("-c")
            .arg(command)
            .stdin(Stdio::null())
            .stdout(std::io::stderr())
            .env_remove("KEYWARD_TOKEN");
        // Linux rejects an environment variable over 128 KiB.
        let status = shell
            .env("KEYWARD_CHANGED", text::truncated(&changed.join("\n"), 100_000))
            .env("KEYWARD_OUT", &self.out)
            .status();
        match status.map_err(|cause| files::failure("run", Path::new("sh"), cause))? {
            status if status.success() => {
                // The command ran without the lock, so reload the state: another sync may have changed it.
                let _lock = self.folder.lock()?;
                let state = self.state()?;
                self.save(&SyncState { unnotified: &state.unnotified - &unnotified, ..state })
            }
            status => refuse!(
                Failed,
                "the files are written, but the --on-change command ended with {status}; the next sync runs it again"
            ),
        }
    }

    /// Two devices may share an output folder, and so its staging folder. If it is also this device's own
    /// folder, the session already holds the lock, and locking again would deadlock.
    fn lock_output_folder(&self) -> Result<Option<File>> {
        let same = self.out.canonicalize().ok() == self.folder.0.canonicalize().ok();
        (!same).then(|| DeviceFolder(self.out.clone()).lock()).transpose()
    }

    fn state(&self) -> Result<SyncState> {
        Ok(files::read_json(&self.state_path()?, STATE_FORMAT)?
            .unwrap_or(SyncState { format: STATE_FORMAT, ..SyncState::default() }))
    }

    fn save(&self, state: &SyncState) -> Result<()> {
        files::write_json(&self.state_path()?, state)
    }

    fn state_path(&self) -> Result<PathBuf> {
        let out = self.out.canonicalize().map_err(|cause| files::failure("find", &self.out, cause))?;
        Ok(self.folder.file(format!(
            "synced-{}.json",
            hex::encode(&Sha256::digest(out.as_os_str().as_encoded_bytes())[..8])
        )))
    }
}

impl UpdateCursor {
    /// Returns when something has changed, or after `limit` or the broker's own limit.
    pub fn wait(&self, limit: Duration) -> Result<()> {
        let wait = Span::seconds(limit.as_secs_f64().ceil() as u64);
        let poll = Poll { cursor: Some(self.cursor.clone()), wait: Some(wait) };
        match self.client.call::<device_self::PollUpdates>((), poll, &()) {
            // The JWT has expired or the key was rotated. The next sync logs in again anyway.
            Err(error) if error.code == Code::Unauthenticated => Ok(()),
            other => other.map(drop),
        }
    }
}

fn require_all_installed(reports: &[Report]) -> Result<()> {
    let count = |outcome| reports.iter().filter(|report| report.outcome == outcome).count();
    match (count(Outcome::Failed), count(Outcome::Pending)) {
        (0, 0) => Ok(()),
        (0, pending) => refuse!(
            WrapPending,
            "{pending} key(s) are still pending for this device; if only devices hold them, run `keyward device grant` on one of those, \
             with the fingerprint that `keyward device fingerprint` shows here"
        ),
        (failed, _) => refuse!(Failed, "{failed} certificate(s) could not be installed; see above"),
    }
}
