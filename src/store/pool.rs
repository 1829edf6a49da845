//! Connections that are made when needed, kept, and replaced when they have died.

use std::time::Duration;

use diesel::QueryResult;
use parking_lot::{Condvar, Mutex};

use super::Location;
use super::connection::{Connection, unavailable};
use crate::support::error::Result;

const MAX_WAIT: Duration = Duration::from_secs(30);

type Opener = fn(&Location) -> Result<Connection>;

pub(super) struct Pool {
    location: Location,
    open: Opener,
    /// The idle connections, and how many more may be lent.
    state: Mutex<(Vec<Connection>, usize)>,
    returned: Condvar,
}

/// A place in the pool, which goes back even after a panic.
pub(super) struct Loan<'a>(&'a Pool, Option<Connection>);

impl Pool {
    pub fn new(location: &Location, size: usize, open: Opener) -> Self {
        Self {
            location: location.clone(),
            open,
            state: Mutex::new((Vec::new(), size)),
            returned: Condvar::new(),
        }
    }

    /// `begin` also shows whether a kept connection is still alive.
    pub fn with<T>(
        &self,
        begin: impl Fn(&mut Connection) -> QueryResult<()>,
        work: impl FnOnce(&mut Connection) -> T,
    ) -> Result<T> {
        let mut loan = self.lend()?;
        let connection = match loan.1.take().and_then(|mut kept| begin(&mut kept).ok().map(|()| kept)) {
            Some(kept) => kept,
            None => (self.open)(&self.location).and_then(|mut new| Ok(begin(&mut new).map(|()| new)?))?,
        };
        Ok(work(loan.1.insert(connection)))
    }

    fn lend(&self) -> Result<Loan<'_>> {
        let mut state = self.state.lock();
        if self.returned.wait_while_for(&mut state, |(_, free)| *free == 0, MAX_WAIT).timed_out() {
            return Err(unavailable("every connection to it is busy"));
        }
        state.1 -= 1;
        Ok(Loan(self, state.0.pop()))
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.0.extend(self.1.take());
        state.1 += 1;
        self.0.returned.notify_one();
    }
}
