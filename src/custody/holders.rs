//! Devices as holders, and the rule that a record keeps a sure holder unless someone forces it not to.

use super::OpenRecord;
use crate::crypto::sealed_box::{self, BoxPublicKey};
use crate::crypto::secret::SecretKey;
use crate::crypto::signature;
use crate::store::{Change, DeviceRow, DeviceWrapRow, HasFormat, Tx, WrapState};
use crate::support::error::{Result, refuse};

const SEALED_KEY_LEN: usize = 32 + sealed_box::OVERHEAD;
/// The placeholder in a pending wrap. No sealed key has this length.
const PENDING_SENTINEL: [u8; 48] = [0; 48];

/// A `DeviceRow` comes from the store only after its MAC has been checked.
pub fn seal_to(tx: &mut Tx, opened: &OpenRecord, device: &DeviceRow) -> Result<()> {
    let sealed = BoxPublicKey::parse(&device.public_key)?.seal(opened.key.expose())?;
    tx.save(&wrap(&opened.identity.id, opened.identity.version, &device.id, WrapState::Sure, sealed))
}

pub fn leave_pending(tx: &mut Tx, record_id: &str, version: i64, device_id: &str) -> Result<()> {
    tx.save(&wrap(record_id, version, device_id, WrapState::Pending, PENDING_SENTINEL.into()))
}

/// Stores a wrap that the broker did not make and cannot look into.
pub fn accept_unproven(tx: &mut Tx, pending: &DeviceWrapRow, sealed: &[u8]) -> Result<DeviceWrapRow> {
    if sealed.len() != SEALED_KEY_LEN || BoxPublicKey::parse(&sealed[..32]).is_err() {
        refuse!(
            Invalid,
            "enc_data_key is no sealed data key; send the {SEALED_KEY_LEN} bytes that crypto_box_seal makes of it"
        );
    }
    let row = wrap(
        &pending.record_id,
        pending.record_version,
        &pending.device_id,
        WrapState::Unproven,
        sealed.into(),
    );
    tx.save(&row)?;
    Ok(row)
}

/// Makes a wrap sure, on a signature that only a holder of the data key can make.
pub fn accept_proof(tx: &mut Tx, wrap: DeviceWrapRow, proof: &[u8]) -> Result<()> {
    let statement = signature::holder_statement(&wrap.device_id, &wrap.enc_data_key);
    let proven = tx
        .record(&wrap.record_id)?
        .is_some_and(|record| signature::verifies(&record.proof_key, statement.bytes(), proof));
    if !proven || wrap.state == WrapState::Pending {
        refuse!(
            BadProof,
            "the proof for {} does not show that this wrap gave the data key; fetch the bundle again and sign for that one",
            wrap.record_id
        );
    }
    tx.save(&DeviceWrapRow { state: WrapState::Sure, ..wrap })
}

pub fn has_master(tx: &mut Tx, record_id: &str) -> Result<bool> {
    Ok(master_version(tx, record_id)?.is_some())
}

/// A wrap that fails its MAC is no holder.
pub fn master_version(tx: &mut Tx, record_id: &str) -> Result<Option<i64>> {
    Ok(tx.intact_master_wrap(record_id)?.map(|wrap| wrap.master_version))
}

/// A device whose row is gone or fails its MAC cannot log in, so its wrap holds nothing.
pub fn sure_devices(tx: &mut Tx, record_id: &str) -> Result<Vec<String>> {
    sure_devices_among(tx, record_id, |_| true)?.collect()
}

/// Lazy, since one device is enough for most questions and a record may have thousands.
fn sure_devices_among(
    tx: &mut Tx,
    record_id: &str,
    counts: impl Fn(&str) -> bool,
) -> Result<impl Iterator<Item = Result<String>>> {
    let wraps = tx.device_wraps_of(record_id)?.into_iter();
    Ok(wraps
        .filter(move |wrap| wrap.state == WrapState::Sure && counts(&wrap.device_id))
        .filter_map(move |wrap| tx.intact_device(&wrap.device_id).transpose())
        .map(|device| device.map(|device| device.id)))
}

/// Whether removing this wrap could lose the key. An unproven wrap may be the only one that is left.
pub fn is_last_holder(tx: &mut Tx, wrap: &DeviceWrapRow) -> Result<bool> {
    if wrap.state == WrapState::Pending || has_master(tx, &wrap.record_id)? {
        return Ok(false);
    }
    let another = sure_devices_among(tx, &wrap.record_id, |device_id| device_id != wrap.device_id)?.next();
    Ok(another.transpose()?.is_none())
}

/// Leaves the record to its devices, if one of them is sure to hold it. Says whether it did.
pub fn release_master(tx: &mut Tx, record_id: &str) -> Result<bool> {
    let held = !sure_devices(tx, record_id)?.is_empty();
    if held {
        tx.delete_broker_wraps_of(record_id)?;
        tx.announce(Change::Record(record_id.into()));
    }
    Ok(held)
}

/// Leaves the record to the master key, which the caller has just seen open it.
pub fn release_devices(tx: &mut Tx, opened: &OpenRecord) -> Result<()> {
    opened.still_current(tx)?;
    if !has_master(tx, &opened.identity.id)? {
        return Err(super::record::raced());
    }
    tx.delete_device_wraps_of(&opened.identity.id)
}

fn wrap(
    record_id: &str,
    record_version: i64,
    device_id: &str,
    state: WrapState,
    enc_data_key: Vec<u8>,
) -> DeviceWrapRow {
    DeviceWrapRow {
        record_id: record_id.into(),
        device_id: device_id.into(),
        record_version,
        state,
        format: DeviceWrapRow::FORMAT.into(),
        enc_data_key,
    }
}
