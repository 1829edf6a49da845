//! Runs the `--on-change` command.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};

use crate::support::error::{Result, refuse};
use crate::support::time::Span;
use crate::support::{files, text};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const FIRST_SLOW_WARNING: Duration = Duration::from_secs(10);
const MAX_WARNING_INTERVAL: Duration = Duration::from_secs(3600);
/// The time between SIGTERM and SIGKILL.
const TERMINATION_GRACE: Duration = Duration::from_secs(2);

pub struct Hook {
    command: String,
    pub timeout: Option<Span>,
    is_running: AtomicBool,
}

impl Hook {
    pub fn new(command: String, timeout: Option<Span>) -> Self {
        Self { command, timeout, is_running: false.into() }
    }

    pub fn is_running(&self) -> bool {
        self.is_running.load(Ordering::SeqCst)
    }

    /// Waits for the shell, but not for what the shell leaves running in the background.
    pub(super) fn run(&self, changed: &[&str], out: &Path, warn: fn(&str)) -> Result<()> {
        self.is_running.store(true, Ordering::SeqCst);
        let ran = self.spawn_and_wait(changed, out, warn);
        self.is_running.store(false, Ordering::SeqCst);
        ran
    }

    fn spawn_and_wait(&self, changed: &[&str], out: &Path, warn: fn(&str)) -> Result<()> {
        let failure = |cause| files::failure("run", Path::new("sh"), cause);
        let mut child = self.shell(changed, out).spawn().map_err(failure)?;
        let start = Instant::now();
        let mut next_warning = FIRST_SLOW_WARNING;
        loop {
            match child.try_wait().map_err(failure)? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => refuse!(
                    Failed,
                    "the files are written, but the --on-change command ended with {status}; the next sync runs it again"
                ),
                None => sleep(POLL_INTERVAL),
            }
            if let Some(timeout) = self.timeout.filter(|timeout| start.elapsed() >= timeout.0) {
                terminate(&mut child);
                refuse!(
                    Failed,
                    "the files are written, but the --on-change command timed out after {} and was stopped; the next sync runs it again",
                    humantime::format_duration(timeout.0)
                );
            }
            if self.timeout.is_none() && start.elapsed() >= next_warning {
                warn(&format!(
                    "the --on-change command (process {}) is still running after {}; end it, or set --on-change-timeout",
                    child.id(),
                    Span(next_warning)
                ));
                next_warning += (next_warning * 5).min(MAX_WARNING_INTERVAL);
            }
        }
    }

    fn shell(&self, changed: &[&str], out: &Path) -> Command {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(&self.command).stdin(Stdio::null()).stdout(std::io::stderr());
        shell.env_remove("KEYWARD_TOKEN").env("KEYWARD_OUT", out);
        // Linux rejects an environment variable over 128 KiB.
        shell.env("KEYWARD_CHANGED", text::truncated(&changed.join("\n"), 100_000));
        // A process group lets a timeout end the command's children too. It also cuts the command off from
        // Ctrl-C and from prompts on the terminal, so there is none without a timeout.
        if self.timeout.is_some() {
            shell.process_group(0);
        }
        shell
    }
}

fn terminate(child: &mut Child) {
    let group = Pid::from_child(child);
    for signal in [Signal::TERM, Signal::KILL] {
        // This fails only if the processes have ended, or have become another user's.
        let _ = kill_process_group(group, signal);
        let deadline = Instant::now() + TERMINATION_GRACE;
        while Instant::now() < deadline {
            let has_ended = !matches!(child.try_wait(), Ok(None));
            if has_ended && (signal == Signal::KILL || test_kill_process_group(group).is_err()) {
                return;
            }
            sleep(POLL_INTERVAL);
        }
    }
}
