//! Bringing an output folder up to date. It never grants a key or hands one back.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::install::{Target, clear_staging, folder_name, key_digest, pair_digest};
use super::session::certificate_path;
use super::{Client, DeviceFolder, Session, segment};
use crate::engines::certificates::{HeldCertificate, HolderProof, Readiness, Updates};
use crate::support::error::{Code, ErrorClass, Result, refuse};
use crate::support::{files, text};

const LEDGER_FORMAT: u32 = 1;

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

/// What has been written to one output folder.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Ledger {
    format: u32,
    /// By name.
    installed: BTreeMap<String, Installed>,
    /// Folders that have changed since the command last succeeded.
    untold: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Installed {
    /// Differs whenever the broker's side of it does.
    edition: String,
    digest: String,
    /// Only a key that still has it is ever overwritten or removed.
    key_digest: String,
}

/// Where a long poll goes on from.
pub struct Bookmark {
    client: Client,
    cursor: String,
}

impl Syncer {
    /// Waits up to `patience` for pending wraps. `report` is told before `--on-change` runs.
    pub fn run(
        &self,
        patience: Duration,
        report: impl FnOnce(&[Report]) -> Result<()>,
    ) -> Result<(Bookmark, Result<()>)> {
        let deadline = Instant::now() + patience;
        let mut written = BTreeSet::new();
        loop {
            let (mut reports, bookmark) = self.round()?;
            written.extend(
                reports
                    .iter()
                    .filter(|report| report.outcome == Outcome::Written)
                    .map(|report| report.name.clone()),
            );
            let left = deadline.saturating_duration_since(Instant::now());
            if !left.is_zero() && reports.iter().any(|report| report.outcome == Outcome::Pending) {
                bookmark.wait(left)?;
                continue;
            }
            for earlier in reports
                .iter_mut()
                .filter(|report| report.outcome == Outcome::Unchanged && written.contains(&report.name))
            {
                earlier.outcome = Outcome::Written;
            }
            report(&reports)?;
            return Ok((bookmark, self.tell().and_then(|()| all_in_place(&reports))));
        }
    }

    fn round(&self) -> Result<(Vec<Report>, Bookmark)> {
        let session = self.folder.log_in(self.address.as_deref())?;
        // Taken first, so that a change during the round ends the next wait at once.
        let Updates { cursor, .. } = session.client.get("/v1/devices/self/updates")?;
        let held = session.certificates()?;
        files::create_private_folder(&self.out)?;
        let _out = self.lock_out()?;
        let mut ledger = self.ledger()?;
        clear_staging(&self.out)?;
        let before = ledger.clone();
        let reports = self.reconcile(&session, &held, &mut ledger);
        // Also after a failure, since files may have been written before it.
        if ledger != before {
            self.save(&ledger)?;
        }
        Ok((reports?, Bookmark { client: session.client, cursor }))
    }

    fn reconcile(
        &self,
        session: &Session,
        held: &[HeldCertificate],
        ledger: &mut Ledger,
    ) -> Result<Vec<Report>> {
        let mut reports = Vec::new();
        for certificate in held {
            let target = Target::new(&self.out, &certificate.name);
            let (outcome, problem) = match self.bring_up_to_date(session, certificate, &target, ledger) {
                Ok(outcome) => (outcome, None),
                Err(error) if error.code.class() == ErrorClass::Unavailable => return Err(error),
                Err(error) => (Outcome::Failed, Some(error.message)),
            };
            reports.push(Report { name: certificate.name.clone(), outcome, path: target.path, problem });
        }
        let names: BTreeSet<_> = held.iter().map(|certificate| &certificate.name).collect();
        let unassigned: Vec<_> =
            ledger.installed.keys().filter(|name| !names.contains(name)).cloned().collect();
        for name in unassigned {
            let target = Target::new(&self.out, &name);
            let outcome = self.let_go(&name, &target, ledger)?;
            reports.push(Report { name, outcome, path: target.path, problem: None });
        }
        Ok(reports)
    }

    fn let_go(&self, name: &str, target: &Target, ledger: &mut Ledger) -> Result<Outcome> {
        let ours = ledger.installed.get(name).is_some_and(|known| target.has_key(&known.key_digest));
        let replaced = !ours && target.has_any_key();
        if replaced || (ours && !self.prune) {
            return Ok(Outcome::Unassigned);
        }
        if self.prune {
            target.uninstall()?;
            ledger.untold.extend(self.on_change.is_some().then(|| folder_name(name)));
        }
        ledger.installed.remove(name);
        Ok(Outcome::Removed)
    }

    fn bring_up_to_date(
        &self,
        session: &Session,
        certificate: &HeldCertificate,
        target: &Target,
        ledger: &mut Ledger,
    ) -> Result<Outcome> {
        if certificate.wrap == Readiness::Pending {
            return Ok(Outcome::Pending);
        }
        let HeldCertificate { id, name, version, key_fingerprint, not_after, .. } = certificate;
        let edition = format!("{id} {version} {key_fingerprint} {not_after}");
        let on_disk = target.digest();
        let known = ledger.installed.get(name);
        if certificate.sure
            && known.is_some_and(|known| known.edition == edition && Some(&known.digest) == on_disk.as_ref())
        {
            return Ok(Outcome::Unchanged);
        }
        let delivered = session.fetch(id)?;
        let key_pem = delivered.certified.key.pkcs8_pem();
        let chain_pem = &delivered.certified.chain_pem;
        let digest = pair_digest(key_pem.as_bytes(), chain_pem.as_bytes());
        let changed = on_disk.as_ref() != Some(&digest);
        let ours = known.is_some_and(|known| target.has_key(&known.key_digest));
        let unrecorded = known.is_none_or(|known| known.digest != digest);
        if changed {
            // The first is noted on disk, so that a crash cannot leave new files that nobody is told of.
            let newly_untold = self.on_change.is_some() && ledger.untold.insert(folder_name(name));
            if newly_untold && ledger.untold.len() == 1 {
                self.save(ledger)?;
            }
            if let Err(error) = target.install(key_pem.as_bytes(), chain_pem.as_bytes(), ours) {
                ledger.untold.retain(|folder| !newly_untold || *folder != folder_name(name));
                self.save(ledger)?;
                return Err(error);
            }
        } else if unrecorded && !ledger.untold.is_empty() {
            // Written by a round that crashed after noting its first.
            ledger.untold.insert(folder_name(name));
        }
        let key_digest = key_digest(key_pem.as_bytes());
        ledger.installed.insert(name.clone(), Installed { edition, digest, key_digest });
        if !certificate.sure {
            let proof = HolderProof {
                version: delivered.version,
                proof: session.holder_proof(&delivered.data_key, &delivered.sealed_key)?,
            };
            session.client.post::<()>(&format!("{}/proof", certificate_path(id)), &proof)?;
        }
        Ok(if changed { Outcome::Written } else { Outcome::Unchanged })
    }

    /// A command that fails is run again at the next sync.
    fn tell(&self) -> Result<()> {
        let Some(command) = &self.on_change else { return Ok(()) };
        let untold = self.ledger()?.untold;
        if untold.is_empty() {
            return Ok(());
        }
        let changed: Vec<_> = untold.iter().map(String::as_str).collect();
        let mut shell = Command::new("sh");
        shell
            .arg("-c")
            .arg(command)
            .stdin(Stdio::null())
            .stdout(std::io::stderr())
            .env_remove("KEYWARD_TOKEN");
        // Linux takes no variable over 128 KiB.
        let status = shell
            .env("KEYWARD_CHANGED", text::truncated(&changed.join("\n"), 100_000))
            .env("KEYWARD_OUT", &self.out)
            .status();
        match status.map_err(|cause| files::failure("run", Path::new("sh"), cause))? {
            status if status.success() => {
                let _lock = self.folder.lock()?;
                let ledger = self.ledger()?;
                self.save(&Ledger { untold: &ledger.untold - &untold, ..ledger })
            }
            status => refuse!(
                Failed,
                "the files are written, but the --on-change command ended with {status}; the next sync runs it again"
            ),
        }
    }

    /// Two devices may share an output folder, and would share its staging folder.
    fn lock_out(&self) -> Result<Option<File>> {
        let same = self.out.canonicalize().ok() == self.folder.0.canonicalize().ok();
        (!same).then(|| DeviceFolder(self.out.clone()).lock()).transpose()
    }

    fn ledger(&self) -> Result<Ledger> {
        Ok(files::read_json(&self.ledger_path()?, LEDGER_FORMAT)?
            .unwrap_or(Ledger { format: LEDGER_FORMAT, ..Ledger::default() }))
    }

    fn save(&self, ledger: &Ledger) -> Result<()> {
        files::write_json(&self.ledger_path()?, ledger)
    }

    fn ledger_path(&self) -> Result<PathBuf> {
        let out = self.out.canonicalize().map_err(|cause| files::failure("find", &self.out, cause))?;
        Ok(self.folder.file(format!(
            "synced-{}.json",
            hex::encode(&Sha256::digest(out.as_os_str().as_encoded_bytes())[..8])
        )))
    }
}

impl Bookmark {
    /// Returns when something has changed, or after `limit` or the broker's own limit.
    pub fn wait(&self, limit: Duration) -> Result<()> {
        let seconds = limit.as_millis().div_ceil(1000);
        match self.client.get::<Updates>(&format!(
            "/v1/devices/self/updates?wait={seconds}&cursor={}",
            segment(&self.cursor)
        )) {
            // The token has expired or the key was rotated, and the next round logs in anyway.
            Err(error) if error.code == Code::Unauthenticated => Ok(()),
            other => other.map(drop),
        }
    }
}

fn all_in_place(reports: &[Report]) -> Result<()> {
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
