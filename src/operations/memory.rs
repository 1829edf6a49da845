//! The bound on memory in flight. A large body is not read until memory is reserved for it, for the
//! copies that working on it makes, and for its reply.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::support::error::{Code, Result};
use crate::support::limits::{MAX_BATCH_ITEMS, MAX_DATA_BODY_LEN};

/// The limit on connections bounds the bodies that are no larger than this.
const MAX_UNCOUNTED_LEN: usize = 16 << 10;
const MAX_UNCOUNTED_ITEMS: usize = 64;
const COPIES: usize = 4;
/// A batch item of three bytes becomes a struct, a result, and an error message in the reply.
const BYTES_PER_ITEM: usize = 1 << 10;
const MAX_WAIT: Duration = Duration::from_secs(10);

/// One call's share of a budget, which is counted in KiB. It returns when the last clone is dropped.
#[derive(Clone)]
pub struct MemoryReservation {
    budget: Arc<Semaphore>,
    permit: Arc<Mutex<Option<OwnedSemaphorePermit>>>,
    max_wait: Duration,
}

impl MemoryReservation {
    /// It gives up well within `read_timeout`, so that the wait is not blamed on the caller.
    pub fn within(budget: &Arc<Semaphore>, read_timeout: Duration) -> Self {
        Self { budget: budget.clone(), permit: Arc::default(), max_wait: MAX_WAIT.min(read_timeout / 2) }
    }

    pub fn is_needed_for(length: usize) -> bool {
        length > MAX_UNCOUNTED_LEN
    }

    pub async fn reserve_for(&self, body_length: usize) -> Result<()> {
        self.reserve(body_length, 0).await
    }

    /// Before the body is read, when it may yet turn out to be a batch of empty items.
    pub async fn reserve_for_json(&self, body_length: usize) -> Result<()> {
        let most_items = if Self::is_needed_for(body_length) { body_length / "{},".len() } else { 0 };
        self.reserve(body_length, most_items).await
    }

    /// Gives back what this body does not need. A small one reserves its memory only now.
    pub async fn shrink_to_json(&self, body: &[u8]) -> Result<()> {
        // Serde reads an item from a list of its fields as well as from an object.
        let items = memchr::memchr2_iter(b'{', b'[', body).take(MAX_BATCH_ITEMS).count();
        self.reserve(body.len(), items).await?;
        if let Some(permit) = self.permit.lock().as_mut() {
            drop(permit.split(permit.num_permits().saturating_sub(kib_for(body.len(), items))));
        }
        Ok(())
    }

    /// A call reserves once. If it could wait for more while holding some, calls could deadlock.
    async fn reserve(&self, body_length: usize, items: usize) -> Result<()> {
        let is_needed = Self::is_needed_for(body_length) || items > MAX_UNCOUNTED_ITEMS;
        if !is_needed || self.permit.lock().is_some() {
            return Ok(());
        }
        let wanted = self.budget.clone().acquire_many_owned(kib_for(body_length, items) as u32);
        let Ok(Ok(permit)) = tokio::time::timeout(self.max_wait, wanted).await else {
            return Err(Code::Busy.with_message(
                "the broker has no memory free for a body of this size now; try again shortly",
            ));
        };
        *self.permit.lock() = Some(permit);
        Ok(())
    }

    /// For a closure that is to hold the reservation for as long as it hands out pieces of a reply.
    pub fn keep_for<T>(&self, piece: T) -> T {
        piece
    }
}

/// Never more than the smallest budget that the config allows.
fn kib_for(body_length: usize, items: usize) -> usize {
    (COPIES * body_length + BYTES_PER_ITEM * items.min(MAX_BATCH_ITEMS)).min(COPIES * MAX_DATA_BODY_LEN) >> 10
}
