//! A node's one long-lived connection to PostgreSQL. It receives the other replicas' cache invalidations,
//! and holds this node's advisory locks, which PostgreSQL releases when the node dies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use diesel::connection::SimpleConnection;
use diesel::dsl::sql;
use diesel::prelude::*;
use diesel::sql_types::{Bool, Nullable, Text};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::connection::{Connection, lock_key, unavailable};
use super::{Change, Location, formats};
use crate::crypto::random;
use crate::support::error::{Result, refuse};
use crate::support::workers;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Caches are trusted for this long after a successful poll began. So a node stops serving from them within
/// a second of a change that it has missed.
const LEASE: Duration = Duration::from_millis(900);
/// After PostgreSQL has come back, the other replicas need this long to be counted again.
const RECONNECT_GRACE_PERIOD: Duration = Duration::from_secs(3);
/// PostgreSQL frees the locks of a process a moment after that has ended.
const MAX_PRESENCE_LOCK_WAIT: Duration = Duration::from_secs(2);
/// Each live replica holds this shared, and an offline command holds it exclusively.
const PRESENCE_LOCK: &str = "presence";
/// A `NOTIFY` payload is limited to 8000 bytes.
const CHANGES_PER_NOTICE: usize = 32;
/// Past this, one notice that empties every cache is cheaper.
const MAX_CHANGES: usize = 4096;
const CHANNEL: &str = "'keyward_' || md5(current_schema())";

#[derive(Serialize, Deserialize)]
struct Notice {
    from: String,
    changes: Vec<Change>,
}

pub(super) struct Link {
    location: Location,
    /// The sender id in this node's notices. It skips those, having already applied their changes.
    id: Mutex<String>,
    /// What `keyward status` calls this node. `None` for an offline command, which shares with nobody.
    name: Option<String>,
    state: Mutex<State>,
    started: Instant,
    /// Counted from `started`.
    lease_end_ms: AtomicU64,
    /// Counts the connections that were lost. A lock from an earlier one is lost with it.
    epoch: AtomicU64,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    reconnected: Option<Instant>,
    /// How many holders each has in this process.
    locks: BTreeMap<String, usize>,
    /// Shared locks that stand for something true of this node, and are taken again on reconnecting.
    claims: BTreeSet<String>,
}

/// A lock across all replicas. It is lost with the connection: see [`Lock::is_held`]. On SQLite, which has
/// one node, it is always free.
pub struct Lock(Option<AdvisoryLock>);

struct AdvisoryLock {
    link: Arc<Link>,
    name: String,
    /// The link's epoch when the lock was taken.
    epoch: u64,
}

impl Link {
    pub fn start(
        location: &Location,
        name: Option<&str>,
        deliver: impl Fn(&[Change]) + Send + 'static,
    ) -> Result<Arc<Self>> {
        let claims = BTreeSet::from_iter(formats::claims());
        let link = Arc::new(Self {
            location: location.clone(),
            id: Mutex::new(random::id()),
            name: name.map(Into::into),
            state: Mutex::new(State { claims: claims.clone(), ..State::default() }),
            started: Instant::now(),
            lease_end_ms: AtomicU64::new(0),
            epoch: AtomicU64::new(0),
        });
        link.state.lock().connection = Some(link.connect(&claims)?);
        link.renew_lease(Instant::now());
        let weak = Arc::downgrade(&link);
        workers::spawn("database-link", move || listen_loop(&weak, &deliver))?;
        Ok(link)
    }

    fn connect(&self, claims: &BTreeSet<String>) -> Result<Connection> {
        let mut connection = Connection::open(&self.location)?;
        let channel: Option<String> =
            diesel::select(sql::<Nullable<Text>>(CHANNEL)).get_result(&mut connection)?;
        let Some(channel) = channel else {
            refuse!(
                Failed,
                "{} has no schema on the search path that this role may use; create one",
                self.location
            );
        };
        // The name and the claims come before the presence lock, which makes this node count as live.
        // Otherwise it would briefly look like a nameless replica of release 0.1.0.
        let name = format!("keyward {}", self.name.as_deref().unwrap_or("command"));
        diesel::select(sql::<Text>("set_config('application_name', ").bind::<Text, _>(name).sql(", false)"))
            .execute(&mut connection)?;
        for claim in claims {
            call_lock_function(&mut connection, "pg_try_advisory_lock_shared", claim)?;
        }
        let lock = if self.name.is_some() { "pg_try_advisory_lock_shared" } else { "pg_try_advisory_lock" };
        let start = Instant::now();
        while !call_lock_function(&mut connection, lock, PRESENCE_LOCK)? {
            if start.elapsed() > MAX_PRESENCE_LOCK_WAIT {
                refuse!(
                    Failed,
                    "{} is in use by a running broker or another keyward command; stop that first",
                    self.location
                );
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        // The timeout frees the locks of a node that has frozen.
        connection.batch_execute(&format!("SET idle_session_timeout = '15s'; LISTEN {channel}"))?;
        Ok(connection)
    }

    /// Returns the changes that other replicas have published since the last poll. After a reconnect it
    /// returns `Everything`, since some may have been missed.
    fn poll(&self) -> Result<Vec<Change>> {
        let claims = {
            let state = self.state.lock();
            state.connection.is_none().then(|| state.claims.clone())
        };
        if let Some(claims) = claims {
            let mut connection = self.connect(&claims)?;
            // While this node was disconnected, a newer release could not see it, and may have migrated the
            // schema or begun to use a new format.
            connection.require_known_schema()?;
            formats::require_readable(&mut connection)?;
            let mut state = self.state.lock();
            state.connection = Some(connection);
            state.reconnected = Some(Instant::now());
            return Ok(vec![Change::Everything]);
        }
        let mut changes = Vec::new();
        self.with_connection(&mut self.state.lock(), |connection| {
            connection.batch_execute("SELECT 1")?;
            let Connection::Postgres(connection) = connection else { return Ok(()) };
            for notification in connection.notifications_iter() {
                match serde_json::from_str::<Notice>(&notification?.payload) {
                    Ok(notice) if notice.from == *self.id.lock() => {}
                    Ok(notice) => changes.extend(notice.changes),
                    Err(_) => changes.push(Change::Everything),
                }
            }
            Ok(())
        })?;
        Ok(changes)
    }

    fn renew_lease(&self, polled_at: Instant) {
        self.lease_end_ms.store((polled_at + LEASE - self.started).as_millis() as u64, SeqCst);
    }

    pub fn is_current(&self) -> bool {
        (self.started.elapsed().as_millis() as u64) < self.lease_end_ms.load(SeqCst)
    }

    /// Publishes cache invalidations with `NOTIFY`. It runs in the writer's transaction, so they are sent
    /// if and only if that commits.
    pub fn publish(&self, connection: &mut Connection, changes: &[Change]) -> QueryResult<()> {
        let mut changes: Vec<_> =
            changes.iter().filter(|change| change.concerns_replicas()).cloned().collect();
        if changes.len() > MAX_CHANGES {
            changes = vec![Change::Everything];
        }
        for changes in changes.chunks(CHANGES_PER_NOTICE) {
            let notice =
                serde_json::to_string(&Notice { from: self.id.lock().clone(), changes: changes.into() })
                    .unwrap_or_default();
            diesel::sql_query(format!("SELECT pg_notify({CHANNEL}, $1)"))
                .bind::<Text, _>(notice)
                .execute(connection)?;
        }
        Ok(())
    }

    /// A commit that seemed to fail may still succeed, after this node has refilled its caches. With a new
    /// sender id, the node treats that commit's notice as another node's, and evicts again.
    pub fn change_sender_id(&self) {
        *self.id.lock() = random::id();
    }

    /// `None` if another node has it. Within this process it can be taken again.
    pub fn try_lock(self: &Arc<Self>, name: &str) -> Result<Option<Lock>> {
        let mut state = self.state.lock();
        if !state.locks.contains_key(name)
            && !self.with_connection(&mut state, |connection| {
                call_lock_function(connection, "pg_try_advisory_lock", name)
            })?
        {
            return Ok(None);
        }
        *state.locks.entry(name.into()).or_default() += 1;
        Ok(Some(Lock(Some(AdvisoryLock {
            link: self.clone(),
            name: name.into(),
            epoch: self.epoch.load(SeqCst),
        }))))
    }

    pub fn claim(&self, fact: &str) -> Result<()> {
        let mut state = self.state.lock();
        if !state.claims.contains(fact) {
            self.with_connection(&mut state, |connection| {
                call_lock_function(connection, "pg_try_advisory_lock_shared", fact)
            })?;
            state.claims.insert(fact.into());
        }
        Ok(())
    }

    /// The live replicas that have not claimed `fact`, for a change that needs all of them. It fails just
    /// after an outage, when a replica that has not reconnected yet would be overlooked.
    pub fn replicas_to_wait_for(&self, fact: &str) -> Result<Vec<String>> {
        let mut state = self.state.lock();
        if state.reconnected.is_some_and(|at| at.elapsed() < RECONNECT_GRACE_PERIOD) {
            return Err(unavailable("it has just come back, and the replicas cannot be counted yet"));
        }
        self.query_replicas(&mut state, Some(fact))
    }

    /// The names of the live replicas; with `lacking`, of those that have not claimed it.
    pub fn replicas(&self, lacking: Option<&str>) -> Result<Vec<String>> {
        self.query_replicas(&mut self.state.lock(), lacking)
    }

    fn query_replicas(&self, state: &mut State, lacking: Option<&str>) -> Result<Vec<String>> {
        let holders = |name| {
            format!(
                "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted AND objsubid = 1 \
                 AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
                 AND (classid::bigint << 32 | objid::bigint) = {}",
                lock_key(name)
            )
        };
        let query = format!(
            "SELECT substr(application_name, 9) AS name FROM pg_stat_activity WHERE pid IN ({} EXCEPT {}) ORDER BY 1",
            holders(PRESENCE_LOCK),
            holders(lacking.unwrap_or("nothing"))
        );
        let found = self.with_connection(state, |connection| {
            diesel::sql_query(query).load::<super::connection::Name>(connection)
        })?;
        Ok(found.into_iter().map(|node| node.name).collect())
    }

    fn with_connection<T>(
        &self,
        state: &mut State,
        work: impl FnOnce(&mut Connection) -> QueryResult<T>,
    ) -> Result<T> {
        let outcome = work(state.connection.as_mut().ok_or_else(|| unavailable("it cannot be reached"))?);
        if outcome.is_err() {
            self.lease_end_ms.store(0, SeqCst);
            self.epoch.fetch_add(1, SeqCst);
            state.connection = None;
            state.locks.clear();
        }
        Ok(outcome?)
    }
}

impl Lock {
    pub(super) const UNCONTESTED: Self = Self(None);

    pub fn is_held(&self) -> bool {
        self.0.as_ref().is_none_or(|lock| lock.link.epoch.load(SeqCst) == lock.epoch)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let Some(AdvisoryLock { link, name, .. }) = &self.0 else { return };
        let mut state = link.state.lock();
        let Some(holders) = state.locks.get_mut(name).filter(|_| self.is_held()) else { return };
        *holders -= 1;
        if *holders == 0 {
            state.locks.remove(name);
            // If this fails the connection is dropped, which releases it too.
            drop(link.with_connection(&mut state, |connection| {
                call_lock_function(connection, "pg_advisory_unlock", name)
            }));
        }
    }
}

fn call_lock_function(connection: &mut Connection, function: &str, lock: &str) -> QueryResult<bool> {
    diesel::select(sql::<Bool>(&format!("{function}({})", lock_key(lock)))).get_result(connection)
}

fn listen_loop(link: &Weak<Link>, deliver: &dyn Fn(&[Change])) {
    let mut last_error = None;
    while let Some(link) = link.upgrade() {
        let polled_at = Instant::now();
        match link.poll() {
            Ok(changes) => {
                deliver(&changes);
                link.renew_lease(polled_at);
                if last_error.take().is_some() {
                    tracing::info!("the database is back, and the caches start afresh");
                }
            }
            Err(error) if last_error.replace(error.code) != Some(error.code) => {
                tracing::error!(
                    "this node is cut off from the database, and refuses calls until it is back: {error}"
                );
            }
            Err(_) => {}
        }
        drop(link);
        std::thread::sleep(POLL_INTERVAL);
    }
}
