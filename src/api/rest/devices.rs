//! Devices, for their owners; and a device's login.

use super::reply::{Reply, created, no_content, ok};
use super::request::{Force, Request};
use crate::access::Scope;
use crate::engines::certificates::{
    DeviceList, DeviceView, EnrolledDevice, EnrollmentCode, NewCode, NewDevice, SealedToken,
};
use crate::support::page::Page;

/// Enrol a device. The bearer token is the owner's, or a one-time code.
#[utoipa::path(post, path = "/v1/devices", request_body = NewDevice, responses((status = 201, description = "Enrolled", body = EnrolledDevice)))]
pub async fn enroll(mut request: Request) -> Reply {
    let enroller = request.permit()?;
    let new = request.json().await?;
    request.run(move |broker, call| broker.certificates.enroll(call, &enroller, new)).await.map(created)
}

/// Make a one-time code, so that the owner's token need not go to the device.
#[utoipa::path(post, path = "/v1/devices/codes", request_body = Option<NewCode>, responses((status = 201, description = "Created", body = EnrollmentCode)))]
pub async fn issue_code(mut request: Request) -> Reply {
    let owner = request.permit()?;
    let new = request.json().await?;
    request.run(move |broker, call| broker.certificates.issue_code(call, &owner, &new)).await.map(created)
}

/// List one's devices.
#[utoipa::path(get, path = "/v1/devices", params(Scope, Page), responses((status = 200, description = "A page", body = DeviceList)))]
pub async fn list(request: Request) -> Reply {
    let owner = request.permit()?;
    let scope = request.query()?;
    let page = request.query()?;
    request
        .run(move |broker, call| broker.certificates.list_devices(call, &owner, &scope, &page))
        .await
        .map(ok)
}

/// Show a device.
#[utoipa::path(get, path = "/v1/devices/{id}", responses((status = 200, description = "The device", body = DeviceView)))]
pub async fn show(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    request.run(move |broker, call| broker.certificates.show_device(call, &owner, &id)).await.map(ok)
}

/// Revoke a device at once, and drop its wraps.
#[utoipa::path(delete, path = "/v1/devices/{id}", params(Force), responses((status = 204, description = "Revoked")))]
pub async fn revoke(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let force = request.force()?;
    request
        .run(move |broker, call| broker.certificates.revoke_device(call, &owner, &id, force))
        .await
        .map(no_content)
}

/// A new device JWT, which only the device's secret key can unseal.
#[utoipa::path(post, path = "/v1/devices/{id}/login", responses((status = 200, description = "The sealed token", body = SealedToken)))]
pub async fn log_in(request: Request) -> Reply {
    let id = request.path("id");
    request.run(move |broker, call| broker.certificates.log_device_in(call, &id)).await.map(ok)
}
