//! Certificates, for their owners.

use actix_web::http::StatusCode;
use actix_web::http::header::CONTENT_DISPOSITION;
use serde::Deserialize;
use utoipa::IntoParams;

use super::reply::{Reply, created, done_or_accepted, no_content, ok, respond};
use super::request::{Force, Request};
use crate::access::Scope;
use crate::broker::WorkerPool;
use crate::engines::certificates::{
    Bundle, CertificateChange, CertificateList, CertificateUpload, CertificateView, Delivery, DeviceWrap,
    InsecureCleartextKey, Readiness, Upload,
};
use crate::support::error::Result;
use crate::support::page::Page;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Named {
    /// Only the certificate with exactly this name.
    name: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Pack {
    pack: Option<Delivery>,
}

/// Store a certificate and its private key.
#[utoipa::path(post, path = "/v1/certificates", request_body = CertificateUpload, responses((status = 201, description = "Stored", body = CertificateView)))]
pub async fn create(mut request: Request) -> Reply {
    let owner = request.permit()?;
    let upload = upload(&mut request).await?;
    request.run(move |broker, call| broker.certificates.create(call, &owner, &upload)).await.map(created)
}

/// Renew a certificate, under a new data key for every holder at once.
#[utoipa::path(put, path = "/v1/certificates/{id}", request_body = CertificateUpload, responses((status = 200, description = "Renewed", body = CertificateView)))]
pub async fn renew(mut request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let upload = upload(&mut request).await?;
    request.run(move |broker, call| broker.certificates.renew(call, &owner, &id, &upload)).await.map(ok)
}

async fn upload(request: &mut Request) -> Result<Upload> {
    let upload: CertificateUpload = request.json().await?;
    request.run_on(WorkerPool::KeyFiles, |_, _| upload.read()).await
}

/// List one's certificates.
#[utoipa::path(get, path = "/v1/certificates", params(Scope, Named, Page), responses((status = 200, description = "A page", body = CertificateList)))]
pub async fn list(request: Request) -> Reply {
    let owner = request.permit()?;
    let scope = request.query()?;
    let named = request.query::<Named>()?;
    let page = request.query()?;
    request
        .run(move |broker, call| broker.certificates.list(call, &owner, &scope, named.name.as_deref(), &page))
        .await
        .map(ok)
}

/// Show a certificate and who holds its key.
#[utoipa::path(get, path = "/v1/certificates/{id}", responses((status = 200, description = "The certificate", body = CertificateView)))]
pub async fn show(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, call| broker.certificates.show(call, &owner, &id)).await.map(ok)
}

/// Change the policy, the export flag or the name.
#[utoipa::path(patch, path = "/v1/certificates/{id}", request_body = CertificateChange, responses(
    (status = 200, description = "Changed", body = CertificateView),
    (status = 202, description = "The policy changes when a device hands the key back", body = CertificateView),
))]
pub async fn change(mut request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let change = request.json::<CertificateChange>().await?;
    let asks_for_policy = change.key_dist_policy.is_some();
    let changed =
        request.run(move |broker, call| broker.certificates.change(call, &owner, &id, &change)).await?;
    Ok(done_or_accepted(!(asks_for_policy && changed.requested_policy.is_some()), changed))
}

/// Delete a certificate and its key.
#[utoipa::path(delete, path = "/v1/certificates/{id}", responses((status = 204, description = "Deleted")))]
pub async fn delete(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, call| broker.certificates.delete(call, &owner, &id)).await.map(no_content)
}

/// Assign a certificate to one of its owner's devices.
#[utoipa::path(put, path = "/v1/certificates/{id}/devices/{device}", responses(
    (status = 200, description = "The wrap is ready", body = DeviceWrap),
    (status = 202, description = "The wrap is pending", body = DeviceWrap),
))]
pub async fn assign(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let device = request.path("device");
    let assigned =
        request.run(move |broker, call| broker.certificates.assign(call, &owner, &id, &device)).await?;
    Ok(done_or_accepted(assigned.wrap == Readiness::Ready, assigned))
}

/// Take a certificate from a device.
#[utoipa::path(delete, path = "/v1/certificates/{id}/devices/{device}", params(Force), responses((status = 204, description = "Unassigned")))]
pub async fn unassign(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let device = request.path("device");
    let force = request.force()?;
    request
        .run(move |broker, call| broker.certificates.unassign(call, &owner, &id, &device, force))
        .await
        .map(no_content)
}

/// The bundle that a device would fetch.
#[utoipa::path(get, path = "/v1/devices/{device}/certificates/{id}/bundle", params(Pack), responses((status = 200, description = "The bundle", body = Bundle)))]
pub async fn bundle(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let device = request.path("device");
    let Pack { pack } = request.query()?;
    let bundle = request
        .run(move |broker, call| broker.certificates.bundle_for_owner(call, &owner, &device, &id, pack))
        .await?;
    let mut response = respond(StatusCode::OK);
    if pack == Some(Delivery::Download) {
        // Named by id, since the name is free text.
        response.insert_header((
            CONTENT_DISPOSITION,
            format!("attachment; filename=\"keyward-bundle-{}.json\"", bundle.certificate_id),
        ));
    }
    Ok(response.json(bundle))
}

/// The private key in the clear. It needs the export flag, a policy that allows it and a fresh login.
#[utoipa::path(post, path = "/v1/certificates/{id}/export", responses((status = 200, description = "The key", body = InsecureCleartextKey)))]
pub async fn export(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    request
        .run(move |broker, call| broker.certificates.export_insecure_cleartext(call, &owner, &id))
        .await
        .map(ok)
}
