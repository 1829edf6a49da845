//! Changing a certificate's policy, and with it its holders.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::assignment::{ensure_wrap, fill_from, release_master_if_unneeded, require_may_assign};
use super::lifecycle::require_free_name;
use super::view::{CertificateView, view};
use super::{Certificates, owned_certificate};
use crate::access::Owner;
use crate::audit::Call;
use crate::custody::{OpenRecord, holders, raced, retry_on_race};
use crate::store::{CertificateRow, KeyDistPolicy, SignalKind, Tx};
use crate::support::error::{Result, refuse};
use crate::support::text;
use crate::support::time::Time;

/// What is left out stays as it was.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CertificateChange {
    pub name: Option<String>,
    pub key_dist_policy: Option<KeyDistPolicy>,
    pub server_decrypt_export: Option<bool>,
    /// Whether devices that the owner enrols from now on get it.
    pub all_devices: Option<bool>,
}

impl Certificates {
    pub fn change(
        &self,
        call: &Call,
        owner: &Owner,
        id: &str,
        change: &CertificateChange,
    ) -> Result<CertificateView> {
        if let Some(name) = &change.name {
            text::check_free_text("name", name)?;
        }
        retry_on_race(|| {
            let before = self.db.read(|tx| owned_certificate(call, tx, owner, id))?;
            let crosses_master_only = |from: KeyDistPolicy, to: KeyDistPolicy| {
                from != to && [from, to].contains(&KeyDistPolicy::MasterOnly)
            };
            // Bypass the key cache. The devices' wraps may be deleted only if the token can open the master
            // wrap right now, or the key could be lost.
            let needs_key =
                change.key_dist_policy.is_some_and(|to| crosses_master_only(before.key_dist_policy, to));
            let opened = if needs_key { self.custody.open(id, Duration::ZERO)? } else { None };
            call.commit(&self.db, |tx| {
                let current = owned_certificate(call, tx, owner, id)?;
                let mut row = CertificateRow {
                    name: change.name.clone().unwrap_or(current.name.clone()),
                    server_decrypt_export: change
                        .server_decrypt_export
                        .unwrap_or(current.server_decrypt_export),
                    all_devices: change.all_devices.unwrap_or(current.all_devices),
                    updated_at: Time::now(),
                    ..current.clone()
                };
                require_free_name(tx, &row)?;
                if row.all_devices && !current.all_devices {
                    require_may_assign(owner, &row)?;
                }
                if let Some(policy) = change.key_dist_policy {
                    row = apply_policy(call, tx, row, policy, opened.as_deref())?;
                    call.note("key_dist_policy", policy.name())
                        .note("awaits_hand_back", row.requested_policy.is_some());
                }
                if row.name != current.name {
                    signal_holders(tx, id, SignalKind::Updated)?;
                }
                call.note("server_decrypt_export", row.server_decrypt_export)
                    .note("all_devices", row.all_devices);
                tx.save(&row)?;
                view(tx, row)
            })
        })
    }
}

/// Adds and removes wraps to match `policy`. If a device must hand the key back first, only records the
/// request.
pub(super) fn apply_policy(
    call: &Call,
    tx: &mut Tx,
    row: CertificateRow,
    policy: KeyDistPolicy,
    opened: Option<&OpenRecord>,
) -> Result<CertificateRow> {
    let from = row.key_dist_policy;
    if from == KeyDistPolicy::DeviceRequired && policy != from && !holders::has_master(tx, &row.id)? {
        return Ok(CertificateRow { requested_policy: Some(policy), ..row });
    }
    let row = CertificateRow { key_dist_policy: policy, requested_policy: None, ..row };
    match (from, policy) {
        _ if from == policy => {}
        (_, KeyDistPolicy::MasterOnly) => {
            signal_holders(tx, &row.id, SignalKind::Unassigned)?;
            let opened = opened_by_master(tx, &row.id, opened)?;
            holders::release_devices(tx, opened)?;
        }
        (KeyDistPolicy::MasterOnly, _) => {
            for assignment in tx.assignments_of(&row.id)? {
                ensure_wrap(tx, &row, &assignment.device_id)?;
            }
            let opened = opened_by_master(tx, &row.id, opened)?;
            call.note("new_holders", fill_from(tx, &row, opened)?);
        }
        _ => {}
    }
    release_master_if_unneeded(tx, &row)?;
    Ok(row)
}

/// Requires that the master wrap was opened. If it was not, but one exists now, that is a race and the caller
/// retries. If there is none, it is lost and a retry would not help.
pub(super) fn opened_by_master<'a>(
    tx: &mut Tx,
    id: &str,
    opened: Option<&'a OpenRecord>,
) -> Result<&'a OpenRecord> {
    match opened {
        Some(opened) => Ok(opened),
        None if holders::has_master(tx, id)? => Err(raced()),
        None => refuse!(
            RecordDamaged,
            "the key has lost its master wrap; store it again, or have a security officer restore a backup"
        ),
    }
}

fn signal_holders(tx: &mut Tx, certificate_id: &str, kind: SignalKind) -> Result<()> {
    for wrap in tx.device_wraps_of(certificate_id)? {
        tx.signal(&wrap.device_id, kind, certificate_id)?;
    }
    Ok(())
}
