//! The places that store the token's PIN for the next start, and keeping them in step with the token.

use std::cell::RefCell;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{ReentrantMutex, ReentrantMutexGuard};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::crypto::secret::{Pin, SecretText};
use crate::support::error::{Error, ErrorClass, Result, refuse};
use crate::support::{files, permissions};
use crate::token::{Token, TokenSettings};

/// A place from which the next start takes the PIN.
pub trait PinKeeper: Send + Sync {
    /// Keeps a new PIN beside the old, before the token is told: after a crash either may be right.
    /// A failure stops the change.
    fn stage(&self, _old: &Pin, _new: &Pin) -> Result<()> {
        Ok(())
    }

    fn staged(&self) -> Option<Pin> {
        None
    }

    /// Keeps only the PIN that the token has been seen to take.
    fn confirm(&self, pin: &Pin) -> Result<()>;
}

/// `KEYWARD_PIN`, which only whoever starts the broker can change.
pub struct PinVariable;

impl PinKeeper for PinVariable {
    fn confirm(&self, pin: &Pin) -> Result<()> {
        if std::env::var("KEYWARD_PIN")
            .is_ok_and(|given| !pin.same_as(&Pin::new(given.trim_end_matches(['\r', '\n']))))
        {
            refuse!(Failed, "give the new one in KEYWARD_PIN at the next start");
        }
        Ok(())
    }
}

pub struct PinFile(PathBuf);

impl PinFile {
    pub fn of(settings: &TokenSettings) -> Option<Arc<dyn PinKeeper>> {
        settings.pin_file.clone().map(|path| Arc::new(Self(path)) as _)
    }

    fn staging(&self) -> PathBuf {
        self.0.with_added_extension("new")
    }
}

impl PinKeeper for PinFile {
    /// A file that cannot be written, such as a mounted secret, is the officer's to update.
    fn stage(&self, _: &Pin, new: &Pin) -> Result<()> {
        files::write_private(&self.staging(), new.expose().as_bytes()).or(Ok(()))
    }

    fn staged(&self) -> Option<Pin> {
        Pin::from_file(&self.staging()).ok()
    }

    fn confirm(&self, pin: &Pin) -> Result<()> {
        if !Pin::from_file(&self.0).is_ok_and(|kept| kept.same_as(pin)) {
            permissions::rewrite_secret(&self.0, pin.expose().as_bytes())?;
        }
        // There is none unless a change was staged.
        let _ = fs::remove_file(self.staging());
        Ok(())
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PinOutcome {
    /// What is left for the officer to do before the next start.
    pub warnings: Vec<String>,
}

pub struct Pins {
    keepers: Vec<Arc<dyn PinKeeper>>,
    kept: ReentrantMutex<RefCell<KeeperState>>,
}

/// What the keepers have been told.
enum KeeperState {
    /// Nothing yet: the PIN that the broker started with needs no keeping.
    Initial,
    /// A change was staged, and it is not yet known which PIN the token takes.
    Unconfirmed,
    Confirmed(Pin),
}

impl Pins {
    pub fn new(keepers: Vec<Arc<dyn PinKeeper>>) -> Self {
        let staged = keepers.iter().any(|keeper| keeper.staged().is_some());
        let kept = if staged { KeeperState::Unconfirmed } else { KeeperState::Initial };
        Self { keepers, kept: ReentrantMutex::new(kept.into()) }
    }

    /// Keeps out every other change of the PIN, or of where it is kept.
    pub fn hold(&self) -> ReentrantMutexGuard<'_, impl Sized> {
        self.kept.lock()
    }

    pub fn change(&self, token: &Token, old: Pin, new: Pin) -> Result<PinOutcome> {
        token.slot().check_new_pin(&new)?;
        let _changing = self.hold();
        self.record(KeeperState::Unconfirmed);
        for keeper in &self.keepers {
            keeper.stage(&old, &new)?;
        }
        let changed = token.change_pin(old, new);
        // Also after a failure, so that the keepers drop the staged PIN.
        let outcome = self.keep_current(token);
        changed?;
        Ok(outcome)
    }

    /// Updates the keepers if the token has accepted a PIN that they do not have yet. That happens after a
    /// crash, a lost reply, a call that hung, an outage or an edit of the PIN file.
    pub fn reconcile(&self, token: &Token) {
        let Some(kept) = self.kept.try_lock() else { return };
        let Some(pin) = token.pin() else { return };
        let up_to_date = match &*kept.borrow() {
            KeeperState::Initial => true,
            KeeperState::Unconfirmed => false,
            KeeperState::Confirmed(last) => last.same_as(&pin),
        };
        if up_to_date {
            self.record(KeeperState::Confirmed(pin));
        } else {
            for warning in self.keep(&pin).warnings {
                tracing::warn!("{warning}");
            }
        }
    }

    pub(super) fn keep_current(&self, token: &Token) -> PinOutcome {
        token.pin().map_or(PinOutcome { warnings: Vec::new() }, |pin| self.keep(&pin))
    }

    /// Stores a PIN that the token is known to take in every keeper.
    pub fn keep(&self, pin: &Pin) -> PinOutcome {
        let failures: Vec<_> = self.keepers.iter().filter_map(|keeper| keeper.confirm(pin).err()).collect();
        // An outage passes, so it is worth another try. A read-only file or a variable stays as it is.
        let try_again = failures.iter().any(|error| error.code.class() == ErrorClass::Unavailable);
        self.record(if try_again { KeeperState::Unconfirmed } else { KeeperState::Confirmed(pin.clone()) });
        let warning = |error: &Error| format!("a copy of the PIN is out of date: {error}");
        PinOutcome { warnings: failures.iter().map(warning).collect() }
    }

    /// Call this before anything that may change the token's PIN without a reply.
    pub(super) fn mark_unconfirmed(&self) {
        self.record(KeeperState::Unconfirmed);
    }

    fn record(&self, kept: KeeperState) {
        self.kept.lock().replace(kept);
    }
}
