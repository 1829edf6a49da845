//! `keyward device sync --watch`. It runs unattended for months, so it retries every failure that could pass.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle, sleep};
use std::time::Duration;

use rustix::process::{WaitOptions, wait};

use crate::agent::{Hook, Outcome, Report, Syncer};
use crate::support::error::{Code, Error, Result};

const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(30);
/// Each sync logs in, so this keeps a burst of changes within the rate limit on logins.
const MIN_SYNC_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(8);

/// Ends only if the broker says that the device is gone, or the device's own folder is unusable. Any other
/// error may be a proxy's answer or a full disk.
pub fn keep_in_sync(syncer: Syncer, print: impl Fn(&[Report]) -> Result<()>) -> Result<()> {
    syncer.check_setup()?;
    let syncer = Arc::new(syncer);
    let hook = HookThread::start(syncer.clone())?;
    let mut watch = Watch { syncer, hook, last_unresolved: None, last_problem: None, failed_passes: 0 };
    let mut delay = MIN_SYNC_INTERVAL;
    loop {
        if let Err(error) = watch.sync_and_wait(&print) {
            if matches!(error.code, Code::DeviceRevoked | Code::DeviceNotFound) {
                return Err(error);
            }
            watch.syncer.check_enrolled()?;
            warn_once(&watch.syncer, &mut watch.last_problem, Some(error));
            // A command that has failed is due again, whether or not the broker answers.
            watch.hook.wake();
            delay = (delay * 2).min(MAX_RETRY_DELAY);
        } else {
            delay = MIN_SYNC_INTERVAL;
        }
        sleep(delay);
    }
}

struct Watch {
    syncer: Arc<Syncer>,
    hook: HookThread,
    last_unresolved: Option<Vec<(String, Outcome)>>,
    last_problem: Option<String>,
    /// How many passes in a row have failed to install some certificate.
    failed_passes: u32,
}

impl Watch {
    /// Prints the table only if it has changed.
    fn sync_and_wait(&mut self, print: impl Fn(&[Report]) -> Result<()>) -> Result<()> {
        let pass = self.syncer.sync_once()?;
        let is_change = |report: &Report| matches!(report.outcome, Outcome::Written | Outcome::Removed);
        let has_changes = pass.reports.iter().any(is_change);
        let unresolved =
            pass.reports.iter().filter(|report| report.outcome != Outcome::Unchanged && !is_change(report));
        let unresolved = Some(unresolved.map(|report| (report.name.clone(), report.outcome)).collect());
        let printed =
            if has_changes || unresolved != self.last_unresolved { print(&pass.reports) } else { Ok(()) };
        self.last_unresolved = unresolved;
        if has_changes {
            self.hook.note_changes();
        }
        self.hook.wake();
        warn_once(&self.syncer, &mut self.last_problem, pass.require_all_installed().and(printed).err());

        // The broker sends no signal when a failure has passed, so try again soon.
        let mut limit = LONG_POLL_TIMEOUT;
        if pass.reports.iter().any(|report| report.outcome == Outcome::Failed) {
            limit = limit.min(MIN_SYNC_INTERVAL * 2u32.saturating_pow(self.failed_passes));
            self.failed_passes += 1;
        } else {
            self.failed_passes = 0;
        }
        pass.updates.wait(limit)
    }
}

/// Runs `--on-change` beside the syncs, so that a command that hangs does not hold up renewals. Only one
/// command runs at a time.
struct HookThread {
    shared: Arc<Shared>,
    running: Option<(SyncSender<()>, JoinHandle<()>)>,
}

struct Shared {
    syncer: Arc<Syncer>,
    has_new_changes: AtomicBool,
}

impl HookThread {
    fn start(syncer: Arc<Syncer>) -> Result<Self> {
        let shared = Arc::new(Shared { syncer, has_new_changes: false.into() });
        let (sender, wakeups) = mpsc::sync_channel(1);
        let for_thread = shared.clone();
        let thread = thread::Builder::new().spawn(move || for_thread.serve(wakeups));
        Ok(Self { shared, running: Some((sender, thread.map_err(Error::internal)?)) })
    }

    fn note_changes(&self) {
        self.shared.has_new_changes.store(true, Ordering::SeqCst);
        if self.shared.syncer.on_change.as_ref().is_some_and(Hook::is_running) {
            (self.shared.syncer.warn)(
                "files have changed while the --on-change command is still running; it runs again when it ends",
            );
        }
    }

    fn wake(&self) {
        if let Some((sender, _)) = &self.running {
            // If the channel is full, a run is already due.
            let _ = sender.try_send(());
        }
    }
}

impl Drop for HookThread {
    /// Waits for a command that has a timeout, because nothing would end it once this process is gone.
    fn drop(&mut self) {
        let has_timeout = self.shared.syncer.on_change.as_ref().is_some_and(|hook| hook.timeout.is_some());
        if let Some((sender, thread)) = self.running.take().filter(|_| has_timeout) {
            drop(sender);
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn serve(&self, wakeups: Receiver<()>) {
        let mut last_problem = None;
        for () in wakeups {
            if self.has_new_changes.swap(false, Ordering::SeqCst) {
                last_problem = None;
            }
            let ran = self.syncer.run_on_change();
            warn_once(&self.syncer, &mut last_problem, ran.err());
            // As a container's first process, the agent inherits what commands leave in the background.
            // Those stay as zombies until they are waited for.
            while let Ok(Some(_)) = wait(WaitOptions::NOHANG) {}
        }
    }
}

fn warn_once(syncer: &Syncer, last: &mut Option<String>, problem: Option<Error>) {
    let problem = problem.map(|error| error.message);
    if problem != *last
        && let Some(problem) = &problem
    {
        (syncer.warn)(problem);
    }
    *last = problem;
}
