//! Unlock slots, sealing and unsealing.

use actix_web::HttpResponse;
use actix_web::http::ConnectionType;

use super::reply::{Reply, created, no_content, ok};
use super::request::Request;
use crate::api::visit::Guard;
use crate::broker::{Broker, Rekey, RekeyOutcome, SealState, UnlockSlots, UnsealOptions, WorkerPool};
use crate::unlock::{AddedSlot, NewSlot, Proof, SlotView};

/// The last step of every answer over HTTP, once its call has let go of the keys.
pub async fn see_off(broker: &Broker, guard: Guard, action: &str, response: &mut HttpResponse) {
    // The connection's buffer holds the secret that was tried, and is wiped when it closes.
    if guard == Guard::Unsealing {
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    // A seal is answered once the keys are gone.
    if action == "sys.seal" && response.status().as_u16() < 400 && broker.unsealed().is_err() {
        broker.settled().await;
    }
}

/// Log out of the token and wipe every key. For officers.
#[utoipa::path(post, path = "/v1/sys/seal", responses((status = 200, description = "Sealed", body = SealState)))]
pub async fn seal(request: Request) -> Reply {
    let officer = request.permit()?;
    let broker = request.broker.clone();
    request.run(move |unsealed, call| broker.seal(unsealed, call, &officer)).await?;
    Ok(ok(SealState { sealed: true, progress: None }))
}

/// Whether the broker is sealed, and what would unseal it.
#[utoipa::path(get, path = "/v1/sys/unseal", responses((status = 200, description = "The state", body = UnsealOptions)))]
pub async fn options(request: Request) -> Reply {
    request.broker.unseal_options().await.map(ok)
}

/// Give the secret of one unlock slot, or one share.
#[utoipa::path(post, path = "/v1/sys/unseal", request_body = Proof, responses((status = 200, description = "The state now", body = SealState)))]
pub async fn unseal(mut request: Request) -> Reply {
    let proof = request.json().await?;
    request.unseal(proof).await.map(ok)
}

/// List the unlock slots. For officers.
#[utoipa::path(get, path = "/v1/sys/unlock-slots", responses((status = 200, description = "The unlock slots", body = UnlockSlots)))]
pub async fn list(request: Request) -> Reply {
    let officer = request.permit()?;
    request.run(move |broker, _| broker.unlock_slots(&officer)).await.map(ok)
}

/// Show an unlock slot. For officers.
#[utoipa::path(get, path = "/v1/sys/unlock-slots/{id}", responses((status = 200, description = "The unlock slot", body = SlotView)))]
pub async fn show(request: Request) -> Reply {
    let officer = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, _| broker.unlock_slot(&officer, &id)).await.map(ok)
}

/// Add an unlock slot. Its shares or its otpauth URI are shown this once. For officers.
#[utoipa::path(post, path = "/v1/sys/unlock-slots", request_body = NewSlot, responses((status = 201, description = "Added", body = AddedSlot)))]
pub async fn add(mut request: Request) -> Reply {
    let officer = request.permit()?;
    let new = request.json().await?;
    request
        .run_on(WorkerPool::Passwords, move |broker, call| broker.add_unlock_slot(call, &officer, new))
        .await
        .map(created)
}

/// Remove an unlock slot other than the last. For officers.
#[utoipa::path(delete, path = "/v1/sys/unlock-slots/{id}", responses((status = 204, description = "Removed")))]
pub async fn remove(request: Request) -> Reply {
    let officer = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, call| broker.remove_unlock_slot(call, &officer, &id)).await.map(no_content)
}

/// Make a new unlock key and change the PIN, keeping only the unlock slots whose secrets are given. For officers.
#[utoipa::path(post, path = "/v1/sys/unlock-slots/rekey", request_body = Rekey, responses((status = 200, description = "Rekeyed", body = RekeyOutcome)))]
pub async fn rekey(mut request: Request) -> Reply {
    let officer = request.permit()?;
    let rekey = request.json().await?;
    request
        .run_on(WorkerPool::Passwords, move |broker, call| broker.rekey(call, &officer, rekey))
        .await
        .map(ok)
}
