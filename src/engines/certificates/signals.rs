//! Telling devices what has changed, by long poll.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use utoipa::ToSchema;

use super::Certificates;
use crate::access::Device;
use crate::store::{Change, Db, SignalKind};
use crate::support::error::{Code, Result, refuse};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Updates {
    /// Pass it to the next poll.
    pub cursor: String,
    pub signals: Vec<Signal>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Signal {
    #[serde(rename = "type")]
    pub kind: SignalKind,
    pub certificate_id: String,
}

/// The devices with a long poll in progress, by id. Dropping a device's sender wakes all its polls.
#[derive(Default)]
pub struct Waiters(Mutex<HashMap<String, watch::Sender<()>>>);

impl Waiters {
    pub fn subscribed_to(db: &Db) -> Arc<Self> {
        let waiters = Arc::new(Self::default());
        let shared = waiters.clone();
        db.listen(move |change| match change {
            Change::Signals(device_id) => drop(shared.0.lock().remove(device_id)),
            Change::Everything => shared.0.lock().clear(),
            _ => {}
        });
        waiters
    }
}

impl Certificates {
    /// Resolves when the device has a new signal. Call it before `updates`, or a signal that arrives between
    /// the two calls would not wake the poll.
    pub fn next_signal(&self, device: &Device) -> impl Future<Output = ()> + use<> {
        let mut receiver = self.waiters.0.lock().entry(device.id.clone()).or_default().subscribe();
        async move { drop(receiver.changed().await) }
    }

    pub fn updates(&self, device: &Device, cursor: Option<&str>) -> Result<Updates> {
        let given = cursor.filter(|cursor| !cursor.is_empty()).map_or(Ok(0), str::parse::<u64>);
        let given = given.map_err(|_| {
            Code::Invalid
                .with_message("the cursor is not one that a poll gave; pass the last reply's cursor, or none")
        })?;
        self.db.read(|tx| {
            if tx.device(&device.id)?.is_none() {
                refuse!(DeviceRevoked, "this device has been revoked; have its owner enrol it again");
            }
            let last = tx.last_signal(&device.id)?;
            // A cursor beyond the last signal was issued before a restore from backup, so start again.
            let after = i64::try_from(given).ok().filter(|given| *given <= last).unwrap_or(0);
            let signals = tx
                .signals_after(&device.id, after)?
                .into_iter()
                .map(|row| Signal { kind: row.kind, certificate_id: row.certificate_id });
            Ok(Updates { cursor: last.to_string(), signals: signals.collect() })
        })
    }

    pub fn remove_idle_waiters(&self) {
        self.waiters.0.lock().retain(|_, waiting| !waiting.is_closed());
    }
}
