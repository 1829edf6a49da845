//! Connections that are made when needed, kept, and replaced when they have died.

use std::time::Duration;

use diesel::QueryResult;
use parking_lot::{Condvar, Mutex};

use super::Location;
use super::connection::{Connection, unavailable};
use crate::support::error::Result;

const MAX_CHECKOUT_WAIT: Duration = Duration::from_secs(30);

type Opener = fn(&Location) -> Result<Connection>;

pub(super) struct Pool {
    location: Location,
    open: Opener,
    state: Mutex<State>,
    returned: Condvar,
}

struct State {
    idle: Vec<Connection>,
    /// How many more connections may be checked out.
    available: usize,
}

/// One place in the pool. It is given back on drop, so also after a panic.
struct Checkout<'a> {
    pool: &'a Pool,
    connection: Option<Connection>,
}

impl Pool {
    pub fn new(location: &Location, size: usize, open: Opener) -> Self {
        Self {
            location: location.clone(),
            open,
            state: Mutex::new(State { idle: Vec::new(), available: size }),
            returned: Condvar::new(),
        }
    }

    /// `begin` also shows whether a kept connection is still alive.
    pub fn with<T>(
        &self,
        begin: impl Fn(&mut Connection) -> QueryResult<()>,
        work: impl FnOnce(&mut Connection) -> T,
    ) -> Result<T> {
        let mut checkout = self.check_out()?;
        if let Some(mut idle) = checkout.connection.take()
            && begin(&mut idle).is_ok()
        {
            return Ok(work(checkout.connection.insert(idle)));
        }
        let mut new = (self.open)(&self.location)?;
        begin(&mut new)?;
        Ok(work(checkout.connection.insert(new)))
    }

    fn check_out(&self) -> Result<Checkout<'_>> {
        let mut state = self.state.lock();
        if self
            .returned
            .wait_while_for(&mut state, |state| state.available == 0, MAX_CHECKOUT_WAIT)
            .timed_out()
        {
            return Err(unavailable("every connection to it is busy"));
        }
        state.available -= 1;
        Ok(Checkout { pool: self, connection: state.idle.pop() })
    }
}

impl Drop for Checkout<'_> {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        state.idle.extend(self.connection.take());
        state.available += 1;
        self.pool.returned.notify_one();
    }
}
