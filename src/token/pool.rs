//! The bounded pool through which every token call goes, each with a deadline.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, select};
use parking_lot::{Condvar, Mutex};

use super::connection::{Connection, no_answer};
use super::failure::unavailable;
use super::softhsm::{Claim, Claimer};
use super::supervisor::{Link, State, Supervisor};
use super::{Leak, Login, Module, ObjectName, TokenSession, TokenSettings, TokenSlot};
use crate::crypto::secret::{Pin, SecretText};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::workers;

/// Logged in for as long as this lives.
pub struct Token {
    link: Arc<Link>,
    slot: TokenSlot,
    supervisor: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
    pub(super) claim: Claim,
}

impl Token {
    /// `claim` is taken before the login, which on SoftHSM2 is already a write.
    pub fn connect(
        module: Arc<Module>,
        settings: &TokenSettings,
        login: Login,
        claim: Claimer,
    ) -> Result<Self> {
        let selector = settings.selector()?;
        let link = Arc::new(Link {
            module,
            settings: settings.clone(),
            selector,
            login: Arc::new(login),
            leaks: Arc::default(),
            state: Mutex::new(State::Connecting),
            changed: Condvar::new(),
        });
        let (requests, received) = crossbeam_channel::bounded(1);
        let supervisor = Supervisor { link: link.clone(), requests: received };
        let (connection, claim) = supervisor.connect_first(claim)?;
        let slot = connection.slot.clone();
        *link.state.lock() = State::Up(connection.clone());
        let thread = workers::spawn("token-supervisor", move || supervisor.keep_connected(connection))?;
        Ok(Self { link, slot, supervisor: Mutex::new(Some((requests, thread))), claim })
    }

    /// Runs `job` on a free session. If that session turns out to be dead, the job runs once more
    /// on a new one, so it must be safe to repeat.
    pub fn run<T: Send + 'static>(
        &self,
        job: impl Fn(&TokenSession) -> Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        workers::about_to_block()?;
        let deadline = Instant::now() + self.timeout();
        let job = Arc::new(job);
        match self.run_once(deadline, job.clone()) {
            Err(error) if error.code == Code::TokenUnavailable && Instant::now() < deadline => {
                self.run_once(deadline, job)
            }
            outcome => outcome,
        }
    }

    fn run_once<T: Send + 'static>(
        &self,
        deadline: Instant,
        job: Arc<impl Fn(&TokenSession) -> Result<T> + Send + Sync + 'static>,
    ) -> Result<T> {
        let connection = self.connection(deadline).map_err(|cause| match cause.code {
            Code::TokenUnavailable => cause,
            _ => Code::TokenUnavailable.with_message(cause.message),
        })?;
        let (reply, answer) = crossbeam_channel::bounded(1);
        let queued = connection.jobs.try_send(Box::new(move |lane, connection| {
            if Instant::now() < deadline {
                drop(reply.send(connection.vouch_for(job(lane))));
            }
        }));
        if queued.is_err_and(|refused| refused.is_full()) {
            return Err(workers::busy());
        }
        let outcome = select! {
            recv(answer) -> outcome => outcome.ok(),
            recv(connection.ended) -> _ => answer.try_recv().ok(),
            default(deadline.saturating_duration_since(Instant::now())) => None,
        };
        outcome.unwrap_or_else(|| {
            Err(connection.ending().map_or_else(|| no_answer(self.timeout()), |ending| ending.cause))
        })
    }

    fn connection(&self, deadline: Instant) -> Result<Arc<Connection>> {
        let mut state = self.link.state.lock();
        loop {
            match &*state {
                State::Up(connection) if connection.ending().is_none() => return Ok(connection.clone()),
                State::Down(cause) => return Err(cause.clone()),
                _ if Instant::now() >= deadline => {
                    // Those who come later need not wait as long to learn the same.
                    let cause = no_answer(self.timeout());
                    *state = State::Down(cause.clone());
                    self.link.changed.notify_all();
                    return Err(cause);
                }
                _ => drop(self.link.changed.wait_until(&mut state, deadline)),
            }
        }
    }

    /// Starts over, for a caller that found the token answering but without its keys.
    pub fn distrust(&self, cause: &Error) {
        if let State::Up(connection) = &*self.link.state.lock() {
            connection.end(unavailable(&cause.message));
        }
    }

    /// Logs in afresh with a PIN from an officer. If it is wrong, the one in use stays in use.
    pub fn log_in_with(&self, pin: Pin, spend_final_try: bool) -> Result<()> {
        self.link.login.offer(pin.clone(), spend_final_try);
        *self.link.state.lock() = State::Connecting;
        if let Some((requests, _)) = &*self.supervisor.lock() {
            // A full channel already holds this request.
            let _ = requests.try_send(());
        }
        self.connection(Instant::now() + self.timeout() * 3)?;
        if !self.pin().is_some_and(|proven| proven.same_as(&pin)) {
            refuse!(
                PinRefused,
                "the token refused that PIN, and the broker goes on with the one that it had; check it before you try again"
            );
        }
        Ok(())
    }

    pub fn change_pin(&self, old: Pin, new: Pin) -> Result<()> {
        self.slot.check_new_pin(&new)?;
        let login = self.link.login.clone();
        self.run(move |lane| login.change_pin(lane, &old, &new))
    }

    pub fn pin(&self) -> Option<Pin> {
        self.link.login.proven_pin()
    }

    pub fn require_pin(&self) -> Result<Pin> {
        self.pin().ok_or_else(|| unavailable("the broker has no PIN that the token is known to take, and `keyward token login` gives it one"))
    }

    /// Every token that the module sees now.
    pub fn slots(&self) -> Result<Vec<TokenSlot>> {
        let module = self.link.module.clone();
        self.run(move |_| module.slots())
    }

    /// What the tests of this key have found so far.
    pub fn known_leak(&self, name: &ObjectName) -> Option<Leak> {
        self.link.leaks.get(name)
    }

    /// As it was at the first login.
    pub fn slot(&self) -> &TokenSlot {
        &self.slot
    }

    pub fn settings(&self) -> &TokenSettings {
        &self.link.settings
    }

    pub fn open_sessions(&self) -> usize {
        match &*self.link.state.lock() {
            State::Up(connection) => connection.sessions(),
            _ => 0,
        }
    }

    /// Logs out and finalises the library. Calls in flight and later ones fail.
    pub fn close(&self) {
        let running = self.supervisor.lock().take();
        if let Some((requests, thread)) = running {
            drop(requests);
            drop(thread.join());
        }
    }

    fn timeout(&self) -> Duration {
        self.link.settings.timeout.0
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.close();
    }
}
