//! The state of the broker at a glance. Each part is there only for those who may see it.

use super::attention::{self, Concern};
use super::prelude::*;
use crate::api::console::hierarchy::Hierarchy;
use crate::api::console::plot::Plot;
use crate::broker::Status;
use crate::engines::user::{MountKind, MountList, NewMount};

const CERTIFICATES_NAMED: i64 = 5;

#[derive(Template)]
#[template(path = "dashboard.html")]
struct Dashboard<'a> {
    cx: &'a Context,
    status: Status,
    figures: Figures,
}

#[derive(Default)]
struct Figures {
    concerns: Vec<Concern>,
    mounts: Option<MountList>,
    plots: Option<[Plot; 2]>,
    hierarchy: Option<Hierarchy>,
    /// Records that have a master holder.
    under_masters: Option<i64>,
}

pub async fn show(request: Request) -> Reply {
    let caller = request.permit()?;
    let page = request.cx.page();
    let owner = request.permit().ok();
    let staff = request.permit().ok();
    let officer = request.permit().ok();
    let (status, figures) = request
        .run(move |broker, call| {
            let status = broker.status(&caller, staff.as_ref())?;
            let mut figures = Figures::default();
            if let Some(owner) = &owner {
                let expiring = broker.certificates.near_expiry(call, owner, CERTIFICATES_NAMED)?;
                figures.concerns.extend(expiring.iter().map(attention::to_expiry));
                figures.mounts = Some(broker.users.list_mounts(owner, &page)?);
            }
            if let Some((staff, keys)) = staff.as_ref().zip(status.keys.as_ref()) {
                let masters = officer.as_ref().map(|officer| broker.master_keys(officer)).transpose()?;
                if let Some((officer, masters)) = officer.as_ref().zip(masters.as_ref()) {
                    let envelopes = broker.envelope_keys(officer)?;
                    figures.hierarchy = Some(Hierarchy::of(masters, &envelopes, &keys.token_label));
                    figures.under_masters = Some(masters.versions.iter().map(|key| key.records).sum());
                }
                figures.concerns.extend(attention::to_keys(keys, masters.as_ref(), figures.concerns.len()));
                figures.plots = Some(Plot::of_activity(&broker.activity(staff).samples));
            }
            figures.concerns.sort_by_key(|concern| !concern.is_urgent);
            Ok((status, figures))
        })
        .await?;
    html(Dashboard { cx: &request.cx, status, figures })
}

pub async fn mount(request: Request) -> Reply {
    let admin = request.permit()?;
    let form = request.form();
    let new = NewMount {
        name: form.text("_name").trim().into(),
        kind: MountKind::User,
        config: Some(form.parse()?),
    };
    request.change(move |broker, call| broker.users.mount(call, &admin, new)).await
}
