//! What a device does with its own token.

use std::time::Duration;

use serde::Deserialize;
use utoipa::IntoParams;

use super::reply::{Reply, no_content, ok};
use super::request::Request;
use crate::access::Device;
use crate::broker::sealed;
use crate::engines::certificates::{
    Bundle, EnrolledDevice, HeldCertificates, HolderProof, KeyChallenge, KeyRotation, NextKey, Requests,
    SealedKey, Updates,
};
use crate::support::page::Page;
use crate::support::time::Span;

const MAX_POLL: Duration = Duration::from_secs(30);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Poll {
    /// From the last reply. Without it, all signals that are retained.
    cursor: Option<String>,
    /// How long to wait for a signal, up to 30 seconds.
    wait: Option<Span>,
}

/// The certificates that are assigned to this device.
#[utoipa::path(get, path = "/v1/devices/self/certificates", params(Page), responses((status = 200, description = "A page", body = HeldCertificates)))]
pub async fn certificates(request: Request) -> Reply {
    let device = request.permit()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.certificates.held_by(&device, &page)).await.map(ok)
}

/// A certificate, and its key encrypted for this device.
#[utoipa::path(get, path = "/v1/devices/self/certificates/{id}/bundle", responses((status = 200, description = "The bundle", body = Bundle)))]
pub async fn bundle(request: Request) -> Reply {
    let device = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, _| broker.certificates.bundle_for_device(&device, &id)).await.map(ok)
}

/// What has changed for this device, by long poll.
#[utoipa::path(get, path = "/v1/devices/self/updates", params(Poll), responses((status = 200, description = "The signals", body = Updates)))]
pub async fn updates(request: Request) -> Reply {
    let device = request.permit::<Device>()?;
    let poll = request.query::<Poll>()?;
    let look = || {
        let device = device.clone();
        let cursor = poll.cursor.clone();
        request.run(move |broker, _| broker.certificates.updates(&device, cursor.as_deref()))
    };
    let news = request.unsealed()?.certificates.news_for(&device);
    let found = look().await?;
    let wait = poll.wait.map_or(Duration::ZERO, |span| span.0.min(MAX_POLL));
    if !found.signals.is_empty() || wait.is_zero() {
        return Ok(ok(found));
    }
    tokio::select! {
        () = news => look().await.map(ok),
        () = tokio::time::sleep(wait) => Ok(ok(found)),
        () = request.unsealed()?.closing() => Err(sealed()),
        () = request.broker.stopping() => Ok(ok(found)),
    }
}

/// The grants and hand-backs that this device could make.
#[utoipa::path(get, path = "/v1/devices/self/requests", params(Page), responses((status = 200, description = "A page", body = Requests)))]
pub async fn requests(request: Request) -> Reply {
    let device = request.permit()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.certificates.requests_for(&device, &page)).await.map(ok)
}

/// Fill another device's pending wrap.
#[utoipa::path(put, path = "/v1/devices/self/certificates/{id}/wraps/{device}", request_body = SealedKey, responses((status = 204, description = "Filled")))]
pub async fn grant(mut request: Request) -> Reply {
    let (device, id, to, sealed) =
        (request.permit()?, request.path("id"), request.path("device"), request.json().await?);
    request
        .run(move |broker, call| broker.certificates.grant(call, &device, &id, &to, &sealed))
        .await
        .map(no_content)
}

/// Hand the data key back to the broker, once the owner has asked for that.
#[utoipa::path(put, path = "/v1/devices/self/certificates/{id}/wraps/master", request_body = SealedKey, responses((status = 204, description = "Taken back")))]
pub async fn hand_back(mut request: Request) -> Reply {
    let device = request.permit()?;
    let id = request.path("id");
    let sealed = request.json().await?;
    request
        .run(move |broker, call| broker.certificates.take_back(call, &device, &id, &sealed))
        .await
        .map(no_content)
}

/// Prove that a wrap made by another device opens, which makes this device a sure holder.
#[utoipa::path(post, path = "/v1/devices/self/certificates/{id}/proof", request_body = HolderProof, responses((status = 204, description = "Proved")))]
pub async fn prove(mut request: Request) -> Reply {
    let device = request.permit()?;
    let id = request.path("id");
    let proof = request.json().await?;
    request
        .run(move |broker, call| broker.certificates.accept_proof(call, &device, &id, &proof))
        .await
        .map(no_content)
}

/// Get the two proofs that a key rotation needs.
#[utoipa::path(post, path = "/v1/devices/self/rotate-key/challenge", request_body = NextKey, responses((status = 200, description = "Sealed proofs", body = KeyChallenge)))]
pub async fn challenge(mut request: Request) -> Reply {
    let device = request.permit()?;
    let next = request.json().await?;
    request.run(move |broker, _| broker.certificates.challenge(&device, &next)).await.map(ok)
}

/// Replace this device's key and all its wraps, in one step.
#[utoipa::path(post, path = "/v1/devices/self/rotate-key", request_body = KeyRotation, responses((status = 200, description = "Rotated", body = EnrolledDevice)))]
pub async fn rotate_key(mut request: Request) -> Reply {
    let device = request.permit()?;
    let rotation = request.json().await?;
    request
        .run(move |broker, call| broker.certificates.rotate_device_key(call, &device, &rotation))
        .await
        .map(ok)
}
