//! Devices and their enrolment codes.

use super::certificates::{holding, scope};
use super::prelude::*;
use crate::access::Scope;
use crate::crypto::secret::SecretText;
use crate::engines::certificates::{CertificateList, DeviceList, DeviceView};

#[derive(Template)]
#[template(path = "devices.html")]
struct Devices<'a> {
    cx: &'a Context,
    list: DeviceList,
}

#[derive(Template)]
#[template(path = "device.html")]
struct Device<'a> {
    cx: &'a Context,
    device: DeviceView,
    /// All of the owner's, whether it holds them or not.
    list: CertificateList,
}

pub async fn list(request: Request) -> Reply {
    let owner = request.permit()?;
    let scope = scope(&request.cx);
    let page = request.cx.page();
    let list = request
        .run(move |broker, call| broker.certificates.list_devices(call, &owner, &scope, &page))
        .await?;
    html(Devices { cx: &request.cx, list })
}

pub async fn show(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let page = request.cx.page();
    let (device, list) = request
        .run(move |broker, call| {
            let device = broker.certificates.show_device(call, &owner, &id)?;
            let scope = Scope { owner: device.owner.clone(), all: None };
            Ok((device, broker.certificates.list(call, &owner, &scope, None, &page)?))
        })
        .await?;
    html(Device { cx: &request.cx, device, list })
}

pub async fn issue_code(request: Request) -> Reply {
    let owner = request.permit()?;
    let new = request.form().parse()?;
    let issued = request.run(move |broker, call| broker.certificates.issue_code(call, &owner, &new)).await?;
    let until = issued.expires_at.map(|end| format!(" until {}", words::moment(&end))).unwrap_or_default();
    Outcome::new(
        &request.cx,
        "Enrol the device",
        format!("The code enrols one device{until}. It is not shown again."),
    )
    .value("Enrolment code", issued.code.expose())
    .value(
        "Run this on the device, with the code in KEYWARD_TOKEN",
        "keyward device enroll --dir /var/lib/keyward-device",
    )
    .show()
}

pub async fn revoke(request: Request) -> Reply {
    let owner = request.permit()?;
    let id = request.path("id");
    let form = request.form();
    // Not its name, which the device chose, and which may be impossible to type.
    form.confirmation().require("revoke")?;
    let force = form.is_set("_force");
    request.run(move |broker, call| broker.certificates.revoke_device(call, &owner, &id, force)).await?;
    request.done_at("/devices")
}
