//! The path that a call takes through any door: begin its audit event, authenticate, handle, write
//! the event, answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::budget::MemoryReservation;
use crate::access::{Authenticated, Permit, PresentedCredential};
use crate::audit::{Call, Origin};
use crate::broker::{Broker, SealState, Unsealed, WorkerPool, sealed};
use crate::support::error::{Code, Error, ErrorClass, Result};
use crate::support::metrics::METRICS;
use crate::support::workers::without_blocking;
use crate::unlock::Proof;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guard {
    /// Needs a valid token. The handler then obtains the permit that its operation demands.
    Token,
    /// Open to anyone, and audited.
    Open,
    /// Open to anyone, audited, and served while sealed too.
    Unsealing,
    /// Open to anyone, served while sealed too, and polled too often to audit.
    Probe,
}

pub struct RequestContext {
    pub broker: Arc<Broker>,
    /// As it was when the call began.
    unsealed: Option<Arc<Unsealed>>,
    guard: Guard,
    call: Arc<Call>,
    shown: Option<PresentedCredential>,
    identity: Option<Authenticated>,
    room: MemoryReservation,
}

impl RequestContext {
    pub fn begin(
        broker: Arc<Broker>,
        guard: Guard,
        action: &'static str,
        origin: Origin,
        shown: Option<PresentedCredential>,
    ) -> Self {
        let unsealed = broker.unsealed().ok();
        let call = match unsealed.as_ref().filter(|_| guard != Guard::Probe) {
            Some(unsealed) => unsealed.audit.begin(action, origin),
            None => Call::unattached(action, origin),
        };
        // Apart, so that strangers cannot take the memory that callers need.
        let budget = if guard == Guard::Token { &broker.memory.callers } else { &broker.memory.strangers };
        let room = MemoryReservation::within(budget, broker.config.limits.read_timeout.0);
        Self { broker, unsealed, guard, call: Arc::new(call), shown, identity: None, room }
    }

    /// Gives out no result whose event has not been written.
    pub async fn conduct<T, F: Future<Output = Result<T>>>(
        mut self,
        handle: impl FnOnce(Self) -> F,
    ) -> Result<T> {
        let start = Instant::now();
        let broker = self.broker.clone();
        let unsealed = self.unsealed.clone();
        let call = self.call.clone();
        let guard = self.guard;
        let outcome = match self.admit().await {
            Ok(()) => handle(self).await,
            Err(refusal) => Err(refusal),
        };
        let failure = outcome.as_ref().err().map(|error| error.code);
        let recorded = match unsealed {
            _ if guard == Guard::Probe => Ok(()),
            Some(unsealed) => unsealed.audit.finish(&call, failure).await,
            None => broker.finish_sealed(call.clone(), failure).await,
        };
        let outcome = recorded.and(outcome);
        report(&broker, &call, outcome.as_ref().err(), start.elapsed());
        outcome
    }

    async fn admit(&mut self) -> Result<()> {
        match (&self.unsealed, self.guard) {
            (_, Guard::Probe) | (None, Guard::Unsealing) => {}
            (None, _) => return Err(sealed()),
            (Some(unsealed), _) => {
                unsealed.require_current().await?;
                unsealed.audit.require_writable().await?;
            }
        }
        if self.guard == Guard::Token {
            self.authenticate().await?;
            self.identity.iter().try_for_each(|identity| self.broker.rate_limit.admit(identity))?;
        }
        Ok(())
    }

    async fn authenticate(&mut self) -> Result<()> {
        let shown = self.shown.as_ref().ok_or_else(no_token)?;
        let identity = match self.unsealed()?.access.cached_caller(shown) {
            Some(identity) => identity,
            None => {
                let shown = shown.clone();
                self.run(move |broker, _| broker.access.authenticate(&shown)).await?
            }
        };
        self.identity.iter().try_for_each(|earlier| earlier.still_holds(&identity))?;
        identity.attach_to(&self.call);
        self.identity = Some(identity);
        Ok(())
    }

    /// Waits for something that is up to the caller, who may lose its access meanwhile.
    pub async fn wait_on_caller<T>(&mut self, waiting: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.broker.config.limits.read_timeout;
        let late =
            |_| Code::Invalid.with_message(format!("the body did not arrive within {limit}; send it again"));
        let waiting = async { tokio::time::timeout(limit.0, waiting).await.map_err(late)? };
        let value = match &self.unsealed {
            None => waiting.await?,
            Some(unsealed) => tokio::select! {
                biased;
                value = waiting => value?,
                () = unsealed.closing() => return Err(sealed()),
            },
        };
        if self.identity.is_some() {
            self.unsealed()?.require_current().await?;
            self.authenticate().await?;
        }
        Ok(value)
    }

    pub fn permit<P: Permit>(&self) -> Result<P> {
        P::obtain(self.identity.as_ref().ok_or_else(no_token)?)
    }

    pub fn unsealed(&self) -> Result<&Arc<Unsealed>> {
        self.unsealed.as_ref().ok_or_else(sealed)
    }

    pub async fn unseal(&self, proof: Proof) -> Result<SealState> {
        match &self.unsealed {
            // One that began before a seal must not wait for that seal, which waits for it.
            Some(unsealed) => unsealed.require_open().map(|()| SealState { sealed: false, progress: None }),
            None => self.broker.unseal(self.call.clone(), proof).await,
        }
    }

    pub fn room(&self) -> MemoryReservation {
        self.room.clone()
    }

    pub fn call(&self) -> &Arc<Call> {
        &self.call
    }

    pub fn run<T, W>(&self, work: W) -> impl Future<Output = Result<T>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Unsealed, &Call) -> Result<T> + Send + 'static,
    {
        self.run_on(WorkerPool::Calls, work)
    }

    pub fn run_on<T, W>(&self, pool: WorkerPool, work: W) -> impl Future<Output = Result<T>> + use<T, W>
    where
        T: Send + 'static,
        W: FnOnce(&Unsealed, &Call) -> Result<T> + Send + 'static,
    {
        // The work goes on if its caller leaves, and so must count until it ends.
        let unsealed = self.unsealed().cloned();
        let call = self.call.clone();
        let room = self.room();
        async move { unsealed?.run(pool, move |unsealed| room.keep_for(work(unsealed, &call))).await }
    }

    /// For brief work that the caches can usually serve: it runs on this thread, and is begun again
    /// on the pool if it turns out to need the database or the token.
    pub async fn run_from_cache<T: Send + 'static>(
        &self,
        work: impl Fn(&Unsealed, &Call) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let unsealed = self.unsealed()?;
        if self.guard == Guard::Probe {
            unsealed.require_current().await?;
        }
        unsealed.require_open()?;
        match without_blocking(|| work(unsealed, &self.call)) {
            Some(outcome) => outcome,
            None => self.run(work).await,
        }
    }
}

fn report(broker: &Broker, call: &Call, failure: Option<&Error>, took: Duration) {
    let action = call.action();
    let request_id = call.request_id();
    METRICS.count_call(action, failure.map(|error| error.code), took);
    if let Some(error) = failure.filter(|error| error.code.class() == ErrorClass::Internal) {
        tracing::error!(request_id, action, "{error}");
    }
    if broker.config.log.calls {
        let outcome = failure.map_or("ok", |error| error.code.name());
        let ip = call.ip().map(|ip| ip.to_string());
        tracing::info!(request_id, action, outcome, ip, seconds = took.as_secs_f64(), "call");
    }
}

fn no_token() -> Error {
    Code::Unauthenticated
        .with_message("the request has no token; send the header Authorization: Bearer <token>")
}
