//! Certificates, and which devices hold their keys.

use super::prelude::*;
use crate::access::Scope;
use crate::api::console::request::download;
use crate::broker::WorkerPool;
use crate::crypto::secret::SecretText;
use crate::engines::certificates::{
    CertificateList, CertificateUpload, CertificateView, Delivery, DeviceList, Readiness, Upload,
};
use crate::store::KeyDistPolicy;
use crate::support::error::{Error, Result};

#[derive(Template)]
#[template(path = "certificates.html")]
struct Certificates<'a> {
    cx: &'a Context,
    list: CertificateList,
}

#[derive(Template)]
#[template(path = "certificate.html")]
struct Certificate<'a> {
    cx: &'a Context,
    certificate: CertificateView,
    /// All of the owner's, whether they hold it or not.
    devices: DeviceList,
}

/// An admin's lists have every owner, unless one is named.
pub(super) fn scope(cx: &Context) -> Scope {
    let owner = cx.query.given("owner").map(String::from);
    Scope { all: Some(cx.is_admin() && owner.is_none()), owner }
}

pub(super) fn holding(certificate: &CertificateView, device_id: &str) -> &'static str {
    match certificate.devices.iter().find(|wrap| wrap.id == device_id) {
        None => "not assigned",
        Some(wrap) if wrap.wrap == Readiness::Pending => "pending",
        Some(wrap) if !wrap.sure => "unproven",
        Some(_) => "ready",
    }
}

fn count(certificate: &CertificateView, readiness: Readiness) -> usize {
    certificate.devices.iter().filter(|wrap| wrap.wrap == readiness).count()
}

fn policy_name(policy: &KeyDistPolicy) -> &'static str {
    match policy {
        KeyDistPolicy::Hybrid => "Hybrid",
        KeyDistPolicy::MasterOnly => "Master only",
        KeyDistPolicy::DeviceRequired => "Device required",
    }
}

pub async fn list(request: Request) -> Reply {
    let owner = request.permit()?;
    let scope = scope(&request.cx);
    let page = request.cx.page();
    let list =
        request.run(move |broker, call| broker.certificates.list(call, &owner, &scope, None, &page)).await?;
    html(Certificates { cx: &request.cx, list })
}

pub async fn show(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let page = request.cx.page();
    let (certificate, devices) = request
        .run(move |broker, call| {
            let certificate = broker.certificates.show(call, &owner, &id)?;
            let devices = match certificate.owner.clone() {
                None => DeviceList { devices: Vec::new(), next_cursor: None },
                name => broker.certificates.list_devices(
                    call,
                    &owner,
                    &Scope { owner: name, all: None },
                    &page,
                )?,
            };
            Ok((certificate, devices))
        })
        .await?;
    html(Certificate { cx: &request.cx, certificate, devices })
}

pub async fn create(request: Request) -> Reply {
    let owner = request.permit()?;
    let upload = upload(&request).await?;
    let stored = request.run(move |broker, call| broker.certificates.create(call, &owner, &upload)).await?;
    request.done_at(&format!("/certificates/{}", stored.id))
}

pub async fn renew(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let upload = upload(&request).await?;
    request.change(move |broker, call| broker.certificates.renew(call, &owner, &id, &upload)).await
}

async fn upload(request: &Request) -> Result<Upload> {
    let upload: CertificateUpload = request.form().parse()?;
    request.run_on(WorkerPool::KeyFiles, |_, _| upload.read()).await
}

pub async fn change(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let change = request.form().parse()?;
    request.change(move |broker, call| broker.certificates.change(call, &owner, &id, &change)).await
}

pub async fn assign(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let device = device_in(&request);
    request.change(move |broker, call| broker.certificates.assign(call, &owner, &id, &device)).await
}

/// Never by force: a last holder goes only with its device or its certificate, which take a confirmation.
pub async fn unassign(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let device = device_in(&request);
    request.change(move |broker, call| broker.certificates.unassign(call, &owner, &id, &device, false)).await
}

pub async fn bundle(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let device = device_in(&request);
    let pack = Some(Delivery::Download);
    let bundle = request
        .run(move |broker, call| broker.certificates.bundle_for_owner(call, &owner, &device, &id, pack))
        .await?;
    download(
        &format!("bundle {}", bundle.name),
        "json",
        serde_json::to_string(&bundle).map_err(Error::internal)?,
    )
}

fn device_in(request: &Request) -> String {
    let device = request.form().text("_subject");
    if uuid::Uuid::try_parse(device).is_ok() {
        request.call().note("device", device);
    }
    device.into()
}

/// One PEM file: the key, and then the chain.
pub async fn export(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let (name, key) = request
        .run(move |broker, call| {
            let name = broker.certificates.show(call, &owner, &id)?.name;
            Ok((name, broker.certificates.export_insecure_cleartext(call, &owner, &id)?))
        })
        .await?;
    let lines: Vec<_> =
        key.private_key_der_b64.expose().as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    let pem = format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", lines.join("\n"));
    download(&format!("key {name}"), "pem", pem + &key.certificate_pem)
}

pub async fn delete(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let typed = request.form().confirmation();
    request
        .run(move |broker, call| {
            typed.require(&broker.certificates.show(call, &owner, &id)?.name)?;
            broker.certificates.delete(call, &owner, &id)
        })
        .await?;
    request.done_at("/certificates")
}
