//! Keeps the pool connected: one attempt at a time, with back-off, up to starting the library anew.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, select};
use cryptoki::error::{Error as Pkcs11Error, RvError};
use cryptoki::session::Session;
use parking_lot::{Condvar, Mutex};

use super::connection::{Connection, no_answer};
use super::failure::{Explain, unavailable};
use super::leaks::KnownLeaks;
use super::softhsm::{Claim, Claimer, take_turn};
use super::{Login, Module, Selector, TokenSettings, TokenSlot};
use crate::support::error::{Code, Error, Result};
use crate::support::metrics::METRICS;
use crate::support::workers;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_BACK_OFF: Duration = Duration::from_millis(250);
const MAX_BACK_OFF: Duration = Duration::from_secs(2);
/// A thread that hangs in the library cannot be ended, only left behind.
const MAX_HUNG_THREADS: usize = 256;

pub enum State {
    /// Callers wait for the outcome.
    Connecting,
    Up(Arc<Connection>),
    /// Callers fail at once.
    Down(Error),
}

/// What the supervisor, its attempts and the callers share.
pub struct Link {
    pub module: Arc<Module>,
    pub settings: TokenSettings,
    pub selector: Selector,
    pub login: Arc<Login>,
    pub(super) leaks: Arc<KnownLeaks>,
    pub state: Mutex<State>,
    pub changed: Condvar,
}

pub struct Supervisor {
    pub link: Arc<Link>,
    /// A message asks for a new connection now; a disconnect asks to stop.
    pub requests: Receiver<()>,
}

impl Supervisor {
    /// A first login may be slow, and nobody is waiting yet who could be told to come back.
    pub fn connect_first(&self, claim: Claimer) -> Result<(Arc<Connection>, Claim)> {
        let limit = self.link.settings.timeout.0 * 10;
        let claimed = self.guarded(limit, move |link| {
            let _turn = take_turn();
            link.module.initialize().and_then(|()| claim(&link.module.find(&link.selector)?))
        });
        claimed
            .and_then(|claim| {
                Ok((self.link.login.prepare().and_then(|_| self.connect(false, limit))?, claim))
            })
            .inspect_err(|_| self.release_library())
    }

    pub fn keep_connected(self, first: Arc<Connection>) {
        let mut connection = Some(first);
        let mut failures = 0;
        loop {
            let stop = match connection.take() {
                Some(connection) => self.watch(&connection, &mut failures),
                None => false,
            };
            let back_off =
                if failures == 0 { Duration::ZERO } else { (FIRST_BACK_OFF * failures).min(MAX_BACK_OFF) };
            if stop || self.requests.recv_timeout(back_off) == Err(RecvTimeoutError::Disconnected) {
                break;
            }
            let limit = self.link.settings.timeout.0.max(Duration::from_secs(5));
            // A loaded SoftHSM2 does not notice that another process changed the PIN.
            match self.link.login.prepare().and_then(|new_pin| self.connect(new_pin || failures > 0, limit)) {
                Ok(new) => {
                    tracing::info!("connected to the token again");
                    self.announce(State::Up(new.clone()));
                    connection = Some(new);
                }
                Err(cause) => {
                    failures = failures.saturating_add(1).min(100);
                    self.announce(State::Down(cause));
                }
            }
        }
        *self.link.state.lock() = State::Down(closed());
        self.link.changed.notify_all();
        self.release_library();
    }

    /// Returns when the connection has ended, and says whether to stop.
    fn watch(&self, connection: &Connection, failures: &mut u32) -> bool {
        let ending = loop {
            select! {
                recv(connection.ended) -> _ => {}
                recv(self.requests) -> request => {
                    connection.end(closed());
                    *failures = 0;
                    return request.is_err();
                }
                default(WATCH_INTERVAL) => connection.end_if_hung(self.link.settings.timeout.0),
            }
            if let Some(ending) = connection.ending() {
                break ending;
            }
        };
        METRICS.token_faults.inc();
        tracing::warn!("giving up the connection to the token: {}", ending.cause);
        *failures = if ending.worth_waiting { 0 } else { *failures + 1 };
        self.announce(if ending.worth_waiting { State::Connecting } else { State::Down(ending.cause) });
        false
    }

    fn connect(&self, restart_library: bool, limit: Duration) -> Result<Arc<Connection>> {
        // The old sessions must close first where the token allows only one.
        let alone = self.link.module.occupants.wait_until_alone(Duration::from_millis(500));
        if self.link.module.occupants.others() >= MAX_HUNG_THREADS {
            return Err(unavailable(
                "too many calls are hung in the PKCS#11 module, which a restart of the broker would clear",
            ));
        }
        let restart_library = restart_library && alone;
        let (slot, sessions) = self.guarded(limit, move |link| link.open_sessions(restart_library))?;
        Connection::start(slot, sessions, &self.link.settings, &self.link.module, self.link.leaks.clone())
    }

    /// Works on a thread of its own, since any call into the library may hang.
    fn guarded<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl FnOnce(&Link) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = crossbeam_channel::bounded(0);
        let link = self.link.clone();
        let occupant = self.link.module.occupants.clone();
        workers::spawn("token-connect", move || {
            // If nobody waits any more, sessions that were opened close here.
            drop(reply.send(work(&link)));
            drop(occupant);
        })?;
        answer.recv_timeout(limit).map_err(|_| no_answer(limit))?
    }

    fn announce(&self, state: State) {
        let mut current = self.link.state.lock();
        if let State::Down(cause) = &state
            && !matches!(&*current, State::Down(before) if before.message == cause.message)
        {
            tracing::error!("the token is away: {cause}");
        }
        *current = state;
        self.link.changed.notify_all();
    }

    /// Closing the last session logs out, but a hung call keeps its session open.
    fn release_library(&self) {
        if self.link.module.occupants.wait_until_alone(Duration::from_secs(1)) {
            let finalize = |link: &Link| {
                link.module.finalize();
                Ok(())
            };
            if let Err(error) = self.guarded(self.link.settings.timeout.0, finalize) {
                tracing::warn!("the PKCS#11 module did not shut down: {error}");
            }
        } else if let Err(error) = self.guarded(self.link.settings.timeout.0, Link::log_out) {
            tracing::error!(
                "a call is hung in the PKCS#11 module and the logout failed, so this process may still be logged in to the \
                 token; end the process to be sure. The logout said: {error}"
            );
        }
    }
}

impl Link {
    fn open_sessions(&self, restart_library: bool) -> Result<(TokenSlot, Vec<Session>)> {
        let _turn = take_turn();
        if restart_library {
            self.module.finalize();
        }
        self.module.initialize()?;
        let slot = self.module.find(&self.selector)?;
        let first = self.module.open_session(&slot)?;
        self.login.log_in(&first, || self.module.find(&self.selector))?;
        let more = (1..self.settings.sessions).map_while(|_| self.module.open_session(&slot).ok());
        let sessions = [first].into_iter().chain(more).collect();
        Ok((slot, sessions))
    }

    /// The login belongs to the process, so any session ends it for all.
    fn log_out(&self) -> Result<()> {
        match self.module.open_session(&self.module.find(&self.selector)?)?.logout() {
            Err(Pkcs11Error::Pkcs11(RvError::UserNotLoggedIn, _)) => Ok(()),
            outcome => outcome.trying_to("log out"),
        }
    }
}

fn closed() -> Error {
    Code::TokenUnavailable.with_message("the connection to the token was closed; try again")
}
