//! A bounded pool of threads for work that blocks, so that it never runs on an HTTP worker.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::sync::oneshot;

use super::error::{Code, Error, Result};
use super::scheduling::wake_without_preempting;

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers(SyncSender<Job>);

impl Workers {
    /// The threads end when this is dropped and their queue is empty.
    pub fn start(name: &str, threads: usize, queue: usize) -> Result<Self> {
        let (sender, receiver) = sync_channel::<Job>(queue);
        // One thread at a time waits for a job, so a burst wakes no more of them than it needs.
        let receiver = Arc::new(Mutex::new(receiver));
        for _ in 0..threads {
            let jobs = receiver.clone();
            let jobs = std::iter::from_fn(move || jobs.lock().ok()?.recv().ok());
            // A panic fails only its own job. The caller finds out because the reply channel is dropped.
            let work = |job| drop(catch_unwind(AssertUnwindSafe(job)));
            spawn(name, move || {
                wake_without_preempting();
                jobs.for_each(work);
            })?;
        }
        Ok(Self(sender))
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        self.0.try_send(Box::new(move || drop(reply.send(work())))).map_err(|_| busy())?;
        answer.await.map_err(|_| Error::internal("a worker panicked"))?
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Blocking {
    Allowed,
    Forbidden,
    Attempted,
}

thread_local! {
    static BLOCKING: Cell<Blocking> = const { Cell::new(Blocking::Allowed) };
}

/// Runs `work` with blocking forbidden. Returns `None` if it reached `about_to_block`, which then failed
/// before the blocking step had any effect. The caller can run the work again on a worker thread.
pub fn without_blocking<T>(work: impl FnOnce() -> T) -> Option<T> {
    BLOCKING.set(Blocking::Forbidden);
    let value = work();
    (BLOCKING.replace(Blocking::Allowed) == Blocking::Forbidden).then_some(value)
}

/// Call this before every use of the database or the token. It fails inside `without_blocking`.
pub fn about_to_block() -> Result<()> {
    if BLOCKING.get() == Blocking::Allowed {
        return Ok(());
    }
    BLOCKING.set(Blocking::Attempted);
    Err(busy())
}

pub fn busy() -> Error {
    Code::Busy
        .with_message("the broker has more calls waiting than it can queue; try again shortly")
        .retry_after(Duration::from_secs(1))
}

pub fn spawn<T: Send + 'static>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    thread::Builder::new().name(name.into()).spawn(|| wiping_stack(body)).map_err(Error::internal)
}

/// Runs `work`, then zeroes the stack that it used. Ciphers leave key schedules there, which no destructor
/// wipes.
pub fn wiping_stack<T>(work: impl FnOnce() -> T) -> T {
    #[inline(never)]
    fn in_own_frame<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    let value = in_own_frame(work);
    zeroize::zeroize_stack::<{ 256 << 10 }>();
    value
}
