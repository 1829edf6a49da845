//! Assembles the parts into a running broker, which is sealed or unsealed.

pub mod activity;
mod audit_check;
pub mod ceremony;
mod config;
mod jobs;
mod key_origin;
mod locked_pin;
mod officer;
mod pin;
mod quorum;
mod sealing;
mod settings;
mod status;
mod unlock_slots;
mod unsealed;

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

pub use audit_check::AuditCheck;
pub use config::Config;
pub use officer::{NewMaster, TokenObjects, TokenSlots};
pub use pin::{PinChange, PinFile, PinKeeper, PinOffer, PinOutcome, PinVariable, Pins};
pub use quorum::EnvelopeRotation;
pub use sealing::{SealState, UnsealOptions, sealed};
pub use settings::{Limits, LogFormat, LogSettings, TlsSettings};
pub use status::{AuditKey, Health, KeyStatus, Status};
pub use unlock_slots::{Rekey, RekeyOutcome, UnlockSlots};
pub use unsealed::{Unsealed, WorkerPool};

use crate::access::throttle::{LocalLockout, RateLimit};
use crate::crypto::secret::Pin;
use crate::custody::Bootstrap;
use crate::store::Database;
use crate::support::error::Result;
use crate::support::workers::{self, Workers, wiping_stack};
use crate::token::Module;
use crate::token::softhsm::Claim;
use crate::unlock::QuorumProgress;
use jobs::Jobs;
use sealing::Phase;
use settings::Memory;

pub struct Broker {
    pub config: Config,
    pub memory: Memory,
    pub rate_limit: RateLimit,
    database: Arc<Database>,
    module: Arc<Module>,
    keepers: Vec<Arc<dyn PinKeeper>>,
    /// Kept while sealed too, so that no offline command changes the PIN behind the unlock slots.
    claim: Mutex<Option<Claim>>,
    unsealed: RwLock<Option<Arc<Unsealed>>>,
    phase: watch::Sender<Phase>,
    jobs: Mutex<Option<Jobs>>,
    unsealer: Workers,
    while_sealed: Workers,
    shares: Mutex<QuorumProgress>,
    refused_pins: Mutex<LocalLockout>,
    /// Calls refused since it was sealed. Held while an event is written without a MAC.
    refusals: Mutex<u64>,
    /// The mark that the last seal of any replica had left when this one was unsealed.
    last_seal: Mutex<Option<Vec<u8>>>,
    /// Carries the doubt that holds calls back until the mark has been looked at.
    hear_of_seal: Sender<Option<Arc<()>>>,
    stopping: watch::Sender<bool>,
}

impl Broker {
    /// Stops, having created nothing, on a token that is not this store's. `ask` is the last resort,
    /// for a broker with neither a PIN nor an unlock slot.
    pub fn start(
        config: Config,
        module: Arc<Module>,
        keepers: Vec<Arc<dyn PinKeeper>>,
        pin: Option<Pin>,
        ask: impl FnOnce() -> Result<Pin>,
    ) -> Result<Arc<Self>> {
        let database = Database::open(&config.database, Some(&config.node_name()))?;
        Bootstrap::read(&database.without_key())?.require_ready()?;
        let (hear_of_seal, news_of_seal) = crossbeam_channel::unbounded();
        let broker = Self {
            last_seal: Mutex::default(),
            hear_of_seal,
            memory: Memory::new(&config.limits),
            rate_limit: RateLimit::new(config.limits.calls_per_second, config.limits.burst),
            config,
            database,
            module,
            keepers,
            claim: Mutex::default(),
            unsealed: RwLock::default(),
            phase: watch::Sender::new(Phase::Sealed),
            jobs: Mutex::default(),
            unsealer: Workers::start("unseal", 1, 64)?,
            while_sealed: Workers::start("sealed", 1, 4096)?,
            shares: Mutex::default(),
            refused_pins: Mutex::default(),
            refusals: Mutex::default(),
            stopping: watch::Sender::new(false),
        };
        wiping_stack(|| broker.boot(pin, ask))?;
        let broker = Arc::new(broker);
        let weak = Arc::downgrade(&broker);
        workers::spawn("broker", move || {
            let mut doubts = Vec::new();
            while let Some(broker) = weak.upgrade() {
                broker.forget_old_shares();
                broker.rate_limit.sweep();
                doubts.extend(news_of_seal.try_iter());
                let pause = broker.follow_seal().map_or(Duration::from_millis(250), |()| {
                    doubts.clear();
                    Duration::from_secs(60)
                });
                drop(broker);
                doubts.extend(news_of_seal.recv_timeout(pause));
            }
        })?;
        Ok(broker)
    }

    pub fn unsealed(&self) -> Result<Arc<Unsealed>> {
        self.unsealed.read().clone().ok_or_else(sealed)
    }

    /// Long polls end early on this, so that they do not hold up a shutdown.
    pub async fn stopping(&self) {
        drop(self.stopping.subscribe().wait_for(|stopping| *stopping).await);
    }

    pub fn begin_stopping(&self) {
        self.stopping.send_replace(true);
    }

    /// Call this once the server has drained.
    pub fn close(&self) {
        let unsealed = self.unsealed.write().take();
        unsealed.into_iter().for_each(|unsealed| self.shut(unsealed));
    }
}
