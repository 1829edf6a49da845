//! The token, its keys, backups and recovery, for security officers.

use serde::Deserialize;
use utoipa::IntoParams;

use super::reply::{Reply, done_or_accepted, json_lines, ok};
use super::request::{Request, flag};
use crate::broker::{EnvelopeRotation, NewMaster, PinChange, PinOffer, PinOutcome, TokenObjects, TokenSlots};
use crate::custody::{
    Destruction, EnvelopeKeys, EnvelopeVersion, KeyRole, MasterKeys, MasterVersion, NewEnvelope,
    QuorumChallenge, RecoveryState, Reissue, Verification,
};
use crate::support::error::{Code, Error, Result};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct DryRun {
    /// Only tell what would follow.
    #[serde(default, deserialize_with = "flag")]
    dry_run: Option<bool>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Cursor {
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

/// Every token that the module sees, with the state of its PINs.
#[utoipa::path(get, path = "/v1/sys/token/slots", responses((status = 200, description = "The token slots", body = TokenSlots)))]
pub async fn token_slots(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, _| broker.token_slots(&officer)).await.map(ok)
}

/// The objects in the broker's token, and their protection.
#[utoipa::path(get, path = "/v1/sys/token/objects", responses((status = 200, description = "The objects", body = TokenObjects)))]
pub async fn token_objects(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, _| broker.token_objects(&officer)).await.map(ok)
}

/// Change the token's user PIN while serving.
#[utoipa::path(put, path = "/v1/sys/token/pin", request_body = PinChange, responses((status = 200, description = "Changed", body = PinOutcome)))]
pub async fn set_pin(mut request: Request) -> Reply {
    let officer = request.permit()?;
    let change = request.json().await?;
    request.run(move |broker, call| broker.change_pin(call, &officer, change)).await.map(ok)
}

/// Give the broker a PIN that was changed elsewhere. A wrong one costs one of the token's tries.
#[utoipa::path(post, path = "/v1/sys/token/login", request_body = PinOffer, responses((status = 200, description = "Logged in", body = PinOutcome)))]
pub async fn give_pin(mut request: Request) -> Reply {
    let officer = request.permit()?;
    let offer = request.json().await?;
    request.run(move |broker, _| broker.give_pin(&officer, offer)).await.map(ok)
}

/// The master keys, their records and the state of the rewrap.
#[utoipa::path(get, path = "/v1/sys/master-keys", responses((status = 200, description = "The versions", body = MasterKeys)))]
pub async fn masters(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, _| broker.master_keys(&officer)).await.map(ok)
}

/// One master key.
#[utoipa::path(get, path = "/v1/sys/master-keys/{version}", responses((status = 200, description = "The version", body = MasterVersion)))]
pub async fn master(request: Request) -> Reply {
    let officer = request.permit()?;
    let version = version(&request)?;
    let keys = request.run(move |broker, _| broker.master_keys(&officer)).await?;
    keys.versions.into_iter().find(|key| key.version == version).map(ok).ok_or_else(no_such_version)
}

/// Make a new master key. The rewrap starts by itself.
#[utoipa::path(post, path = "/v1/sys/master-keys/rotate", responses((status = 200, description = "Rotated", body = NewMaster)))]
pub async fn rotate_master(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, call| broker.rotate_master(call, &officer)).await.map(ok)
}

/// Destroy an old master key that no record needs.
#[utoipa::path(delete, path = "/v1/sys/master-keys/{version}", params(DryRun), responses((status = 200, description = "What follows", body = Destruction)))]
pub async fn destroy_master(request: Request) -> Reply {
    destroy(request, KeyRole::Master).await
}

/// The envelope keys.
#[utoipa::path(get, path = "/v1/sys/envelope-key", responses((status = 200, description = "The versions", body = EnvelopeKeys)))]
pub async fn envelopes(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, _| broker.envelope_keys(&officer)).await.map(ok)
}

/// One envelope key.
#[utoipa::path(get, path = "/v1/sys/envelope-key/{version}", responses((status = 200, description = "The version", body = EnvelopeVersion)))]
pub async fn envelope(request: Request) -> Reply {
    let officer = request.permit()?;
    let version = version(&request)?;
    let keys = request.run(move |broker, _| broker.envelope_keys(&officer)).await?;
    keys.versions.into_iter().find(|key| key.version == version).map(ok).ok_or_else(no_such_version)
}

/// Make a new envelope key, and with a locked one also a new master.
#[utoipa::path(post, path = "/v1/sys/envelope-key/rotate", request_body = Option<EnvelopeRotation>, responses((status = 200, description = "Rotated", body = NewEnvelope), (status = 202, description = "Some replicas do not hold it yet", body = NewEnvelope)))]
pub async fn rotate_envelope(mut request: Request) -> Reply {
    let officer = request.permit()?;
    let rotation = request.json().await?;
    let new = request.run(move |broker, call| broker.rotate_envelope(call, &officer, &rotation)).await?;
    Ok(done_or_accepted(new.waiting_for.is_empty(), new))
}

/// Destroy an old envelope key that no record needs.
#[utoipa::path(delete, path = "/v1/sys/envelope-key/{version}", params(DryRun), responses((status = 200, description = "What follows", body = Destruction)))]
pub async fn destroy_envelope(request: Request) -> Reply {
    destroy(request, KeyRole::Envelope).await
}

async fn destroy(request: Request, role: KeyRole) -> Reply {
    let officer = request.permit()?;
    let dry_run = request.query::<DryRun>()?.dry_run.unwrap_or(false);
    let version = version(&request)?;
    request.run(move |broker, call| broker.destroy_key(call, &officer, role, version, dry_run)).await.map(ok)
}

fn version(request: &Request) -> Result<i64> {
    let not_a_number =
        |_| Code::Invalid.with_message("the version is not a number; list the keys to see theirs");
    request.path("version").parse().map_err(not_a_number)
}

fn no_such_version() -> Error {
    Code::KeyNotFound.with_message("there is no such version; list the keys to see theirs")
}

/// A consistent, authenticated copy of the whole store.
#[utoipa::path(post, path = "/v1/sys/backup", responses((status = 200, description = "JSON Lines", content_type = "application/jsonl")))]
pub async fn backup(request: Request) -> Reply {
    let officer = request.permit()?;
    json_lines(request, move |broker, call, write_line| broker.backup(call, &officer, write_line)).await
}

/// Open a page of records inside the broker, and report those that do not open.
#[utoipa::path(post, path = "/v1/sys/verify", params(Cursor), responses((status = 200, description = "A page", body = Verification)))]
pub async fn verify(request: Request) -> Reply {
    let officer = request.permit()?;
    let cursor = request.query::<Cursor>()?.cursor.unwrap_or_default();
    request.run(move |broker, call| broker.verify_records(call, &officer, &cursor)).await.map(ok)
}

/// The public half of the recovery key, against which shares are tested.
#[utoipa::path(get, path = "/v1/sys/recovery", responses((status = 200, description = "The recovery key", body = RecoveryState)))]
pub async fn recovery(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, _| broker.recovery_state(&officer)).await.map(ok)
}

/// Get a challenge, from which a quorum of recovery shares makes the proof for one call.
#[utoipa::path(post, path = "/v1/sys/recovery/challenge", responses((status = 200, description = "The challenge", body = QuorumChallenge)))]
pub async fn challenge(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, call| broker.issue_challenge(call, &officer)).await.map(ok)
}

/// Replace the recovery key. It takes a quorum proof.
#[utoipa::path(post, path = "/v1/sys/recovery/reissue", request_body = Reissue, responses((status = 200, description = "Replaced", body = RecoveryState)))]
pub async fn reissue(mut request: Request) -> Reply {
    let officer = request.permit()?;
    let reissue = request.json().await?;
    request.run(move |broker, call| broker.reissue_shares(call, &officer, &reissue)).await.map(ok)
}
