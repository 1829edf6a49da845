//! One logged-in set of sessions, each with its own thread. After any unclear error the whole set
//! is given up, so that no handle outlives the state that it referred to.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, select};
use cryptoki::mechanism::MechanismType;
use cryptoki::session::Session;
use parking_lot::{Mutex, RwLock};

use super::failure::unavailable;
use super::leaks::KnownLeaks;
use super::session::Common;
use super::{Module, TokenSession, TokenSettings, TokenSlot};
use crate::support::error::{Code, Error, Result};
use crate::support::metrics::METRICS;
use crate::support::scheduling::wake_without_preempting;
use crate::support::workers;

const QUEUE: usize = 1024;

pub type Job = Box<dyn FnOnce(&TokenSession, &Connection) + Send>;

/// Each thread that may be inside the library holds a clone.
#[derive(Clone, Default)]
pub struct Occupants(Arc<()>);

impl Occupants {
    pub fn others(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }

    pub fn wait_until_alone(&self, limit: Duration) -> bool {
        let start = Instant::now();
        while self.others() > 0 && start.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(2));
        }
        self.others() == 0
    }
}

pub struct Connection {
    pub slot: TokenSlot,
    pub jobs: Sender<Job>,
    /// Disconnects when the connection is given up.
    pub ended: Receiver<()>,
    /// One lane at a time waits for a job, so a burst wakes no more of them than it needs.
    turn_to_wait: Mutex<()>,
    life: Mutex<Life>,
    common: Arc<Common>,
    /// When each lane began the job that it is in.
    busy_since: Vec<Mutex<Option<Instant>>>,
}

enum Life {
    Alive { _until_dropped: Sender<()>, has_worked: bool },
    Ended(Ending),
}

#[derive(Clone)]
pub struct Ending {
    pub cause: Error,
    /// The connection had been working and did not hang, so a new one is likely to work at once.
    pub worth_waiting: bool,
}

impl Connection {
    pub fn start(
        slot: TokenSlot,
        sessions: Vec<Session>,
        settings: &TokenSettings,
        module: &Module,
        leaks: Arc<KnownLeaks>,
    ) -> Result<Arc<Self>> {
        let common = Arc::new(Common {
            vendor_wrap: vendor_wrap(settings)?,
            one_shot: module.one_shot,
            leaks,
            ready: RwLock::default(),
            objects: Mutex::default(),
            ended: AtomicBool::new(false),
        });
        let (jobs, queue) = crossbeam_channel::bounded(QUEUE);
        let (alive, ended) = crossbeam_channel::bounded(0);
        let life = Mutex::new(Life::Alive { _until_dropped: alive, has_worked: false });
        let connection = Arc::new(Self {
            slot,
            jobs,
            ended,
            turn_to_wait: Mutex::default(),
            life,
            common: common.clone(),
            busy_since: sessions.iter().map(|_| Mutex::default()).collect(),
        });
        for (index, session) in sessions.into_iter().enumerate() {
            let lane = TokenSession { session, common: common.clone(), spoilt: Cell::new(false) };
            let shared = connection.clone();
            let queue = queue.clone();
            let occupant = module.occupants.clone();
            let started = workers::spawn("token", move || {
                shared.serve(lane, index, &queue);
                drop(occupant);
            });
            started.inspect_err(|error| connection.end(error.clone()))?;
        }
        Ok(connection)
    }

    fn serve(&self, lane: TokenSession, index: usize, queue: &Receiver<Job>) {
        wake_without_preempting();
        while let Some(job) = self.next_job(queue) {
            let start = Instant::now();
            *self.busy_since[index].lock() = Some(start);
            job(&lane, self);
            *self.busy_since[index].lock() = None;
            METRICS.count_token_job(start.elapsed());
            if lane.spoilt.get() {
                self.end(unavailable("the token failed to destroy a temporary key"));
            }
        }
    }

    fn next_job(&self, queue: &Receiver<Job>) -> Option<Job> {
        let _turn = self.turn_to_wait.lock();
        if self.ending().is_some() {
            return None;
        }
        select! { recv(queue) -> job => job.ok(), recv(self.ended) -> _ => None }
    }

    /// Passes a job's outcome on, unless the connection ended meanwhile: its handles may by then
    /// have come to mean other keys.
    pub fn vouch_for<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome
            && error.code == Code::TokenUnavailable
        {
            self.end(error.clone());
        }
        match &mut *self.life.lock() {
            Life::Ended(ending) => Err(ending.cause.clone()),
            Life::Alive { has_worked, .. } => {
                *has_worked |= outcome.is_ok();
                outcome
            }
        }
    }

    pub fn end_if_hung(&self, timeout: Duration) {
        if self.busy_since.iter().any(|since| since.lock().is_some_and(|since| since.elapsed() >= timeout)) {
            self.end_with(no_answer(timeout), false);
        }
    }

    pub fn end(&self, cause: Error) {
        self.end_with(cause, true);
    }

    fn end_with(&self, cause: Error, answered: bool) {
        let mut life = self.life.lock();
        self.common.ended.store(true, Ordering::SeqCst);
        if let Life::Alive { has_worked, .. } = *life {
            *life = Life::Ended(Ending { cause, worth_waiting: has_worked && answered });
        }
    }

    pub fn ending(&self) -> Option<Ending> {
        match &*self.life.lock() {
            Life::Ended(ending) => Some(ending.clone()),
            Life::Alive { .. } => None,
        }
    }

    pub fn sessions(&self) -> usize {
        self.busy_since.len()
    }
}

pub fn no_answer(timeout: Duration) -> Error {
    unavailable(&format!("the token gave no answer within {}", humantime::format_duration(timeout)))
}

fn vendor_wrap(settings: &TokenSettings) -> Result<Option<MechanismType>> {
    let vendor_number =
        settings.wrap_mechanism.map(Into::into).filter(|number| *number != *MechanismType::AES_KEY_WRAP);
    vendor_number.map(MechanismType::new_vendor_defined).transpose().map_err(|_| {
        Code::Invalid.with_message(
            "token.wrap_mechanism is no vendor mechanism; give a number from 0x80000000 up, or leave it out",
        )
    })
}
