//! The audit trail, for auditors.

use super::reply::{Reply, json_lines, ok};
use super::request::Request;
use crate::audit::{EventFilter, EventList};
use crate::broker::AuditKey;
use crate::support::page::Page;

/// Events, newest first.
#[utoipa::path(get, path = "/v1/audit/events", params(EventFilter, Page), responses((status = 200, description = "A page", body = EventList)))]
pub async fn list(request: Request) -> Reply {
    let auditor = request.permit()?;
    let filter = request.query()?;
    let page = request.query()?;
    request.run(move |broker, _| broker.audit_events(&auditor, &filter, &page)).await.map(ok)
}

/// Every event, and then a signed head.
#[utoipa::path(get, path = "/v1/audit/export", responses((status = 200, description = "JSON Lines", content_type = "application/jsonl")))]
pub async fn export(request: Request) -> Reply {
    let auditor = request.permit()?;
    json_lines(request, move |broker, _, write_line| broker.audit_export(&auditor, write_line)).await
}

/// The key that verifies an export.
#[utoipa::path(get, path = "/v1/audit/public-key", responses((status = 200, description = "The key", body = AuditKey)))]
pub async fn public_key(request: Request) -> Reply {
    request.unsealed()?.audit_key(&request.permit()?).map(ok)
}
