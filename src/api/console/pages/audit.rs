//! The audit trail, and whether it verifies.

use super::prelude::*;
use crate::audit::{ActorKind, EventFilter, EventList};
use crate::broker::AuditCheck;
use crate::operations::audit;
use crate::support::error::Code;

#[derive(Template)]
#[template(path = "audit.html")]
struct Trail<'a> {
    cx: &'a Context,
    list: EventList,
    check: Option<AuditCheck>,
    public_key: String,
}

pub async fn list(request: Request) -> Reply {
    let query = &request.cx.query;
    let since = query.given("from").map(|day| format!("{day}T00:00:00Z").parse()).transpose();
    let since = since
        .map_err(|_| Code::Invalid.with_message("the first day is not a date; write it like 2030-01-31"))?;
    let filter = EventFilter { since, ..query.parse()? };
    let list = request.execute::<audit::List>((), (filter, request.cx.page()), ()).await?;
    let check = request.on::<audit::ShowLastCheck>(()).await?;
    let key = request.on::<audit::ShowPublicKey>(()).await?;
    html(Trail { cx: &request.cx, list, check, public_key: key.public_key })
}

pub async fn verify(request: Request) -> Reply {
    request.on::<audit::Verify>(()).await?;
    request.done()
}
