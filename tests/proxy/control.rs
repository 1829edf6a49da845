//! What happens around every call: read the faults, wait, fail, log, die.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, thread};

use cryptoki_sys::*;
use parking_lot::{Mutex, RwLock};
use rustix::process::{Signal, getpid, kill_process};

use crate::faults::Faults;
use crate::{ledger, sessions};

const HANG_POLL: Duration = Duration::from_millis(20);

pub static DIR: LazyLock<PathBuf> =
    LazyLock::new(|| env::var_os("FAULT_PROXY_DIR").expect("FAULT_PROXY_DIR names a folder").into());

/// Shared by forwarded calls and exclusive for a restart or logout, which would free their memory.
static IN_FLIGHT: RwLock<()> = RwLock::new(());

/// The first reading is the baseline: a new process does not replay earlier restarts.
static SEEN: LazyLock<Mutex<Seen>> =
    LazyLock::new(|| Mutex::new(Seen { faults: read_faults(), calls_towards_kill: 0 }));

struct Seen {
    faults: Faults,
    calls_towards_kill: u64,
}

pub fn intercept(function: &str, logged_as: &str, forward: impl FnOnce(&Faults) -> CK_RV) -> CK_RV {
    let (faults, kill) = {
        let mut seen = SEEN.lock();
        let faults = seen.refresh();
        let kill = faults.kill_at.filter(|_| hits(&faults, function)).filter(|kill| {
            seen.calls_towards_kill += 1;
            seen.calls_towards_kill == kill.call
        });
        (faults, kill)
    };
    if kill.is_some_and(|kill| !kill.after) {
        die();
    }
    let faults = stall(faults, function);
    let rv = answer(&faults, function, forward);
    if faults.log {
        log(logged_as, rv);
    }
    if kill.is_some() {
        die();
    }
    rv
}

impl Seen {
    /// Reads under the lock, or a slow thread's older file would count as one more change.
    fn refresh(&mut self) -> Faults {
        let faults = read_faults();
        if faults.restarts != self.faults.restarts {
            let _alone = IN_FLIGHT.write();
            sessions::restart_token(faults.needs_reinitialize);
        }
        if faults.logouts != self.faults.logouts {
            let _alone = IN_FLIGHT.write();
            sessions::log_out_everywhere();
        }
        if faults.kill_at != self.faults.kill_at {
            self.calls_towards_kill = 0;
        }
        self.faults = faults.clone();
        faults
    }
}

/// Returns the faults that are in force once any hang is over.
fn stall(mut faults: Faults, function: &str) -> Faults {
    if faults.hang_forever && hits(&faults, function) {
        block_forever();
    }
    if faults.hang && hits(&faults, function) {
        // A test may remove the folder while its process is still closing sessions.
        let _ = fs::write(DIR.join("hanging"), function);
    }
    while faults.hang && hits(&faults, function) {
        thread::sleep(HANG_POLL);
        faults = SEEN.lock().refresh();
    }
    if hits(&faults, function) {
        thread::sleep(Duration::from_millis(faults.latency_ms));
    }
    faults
}

fn answer(faults: &Faults, function: &str, forward: impl FnOnce(&Faults) -> CK_RV) -> CK_RV {
    let _shared = IN_FLIGHT.read();
    if ledger::lock().needs_finalize && function != "C_Finalize" {
        return CKR_DEVICE_ERROR;
    }
    let Some(failure) = faults.fail.filter(|_| hits(faults, function)) else { return forward(faults) };
    if faults.fail_after_effect || matches!(function, "C_Finalize" | "C_CloseSession") {
        forward(faults);
    }
    failure
}

fn hits(faults: &Faults, function: &str) -> bool {
    faults.only.is_empty() || faults.only.iter().any(|name| name == function)
}

fn read_faults() -> Faults {
    match fs::read(DIR.join("faults.json")) {
        Ok(json) => serde_json::from_slice(&json).expect("faults.json is valid"),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Faults::default(),
        Err(cause) => panic!("cannot read faults.json: {cause}"),
    }
}

fn log(function: &str, rv: CK_RV) {
    // A test may remove the folder while its process is still closing sessions.
    if let Ok(mut file) = File::options().create(true).append(true).open(DIR.join("calls.log")) {
        let _ = file.write_all(format!("{function} {rv}\n").as_bytes());
    }
}

fn die() -> ! {
    kill_process(getpid(), Signal::KILL).expect("a process may signal itself");
    block_forever()
}

fn block_forever() -> ! {
    loop {
        thread::sleep(Duration::from_secs(3600));
    }
}
