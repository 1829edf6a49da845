//! Health, status and self-description.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;

use super::openapi::DOCUMENT;
use super::reply::{Reply, failure_with, ok, respond};
use super::request::Request;
use crate::broker::activity::Samples;
use crate::broker::{Health, Status};
use crate::support::error::{Code, Error, ErrorClass};

/// Whether the process is up. It needs neither the token nor the database.
#[utoipa::path(get, path = "/livez", responses((status = 200, description = "Up", body = String)))]
pub async fn live(_: Request) -> Reply {
    Ok(respond(StatusCode::OK).content_type("text/plain").body("ok\n"))
}

/// Whether a real token operation and the database work.
#[utoipa::path(get, path = "/v1/sys/health", responses((status = 200, description = "Healthy", body = Health)))]
pub async fn health(request: Request) -> Reply {
    let health = async { request.unsealed()?.check_health().await };
    Ok(health.await.map_or_else(|error| unhealthy(&error), ok))
}

fn unhealthy(error: &Error) -> HttpResponse {
    // Anyone may ask, so the details stay in the status and the log.
    let code =
        if error.code.class() == ErrorClass::Unavailable { error.code } else { Code::TokenUnavailable };
    let vague = code.with_message("the broker cannot serve calls now; `keyward status` and its log say why");
    failure_with(&vague, Health::new(code == Code::Sealed))
}

/// This document.
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
pub async fn openapi(_: Request) -> Reply {
    Ok(respond(StatusCode::OK).content_type("application/json").body(DOCUMENT.as_str()))
}

/// The version and the AES path; for admins, officers and auditors also the state of the keys.
#[utoipa::path(get, path = "/v1/sys/status", responses((status = 200, description = "The status", body = Status)))]
pub async fn status(request: Request) -> Reply {
    let caller = request.permit()?;
    let staff = request.permit().ok();
    request.run(move |broker, _| broker.status(&caller, staff.as_ref())).await.map(ok)
}

/// This node's request rate and token latency in the last 15 minutes, for admins, officers and auditors.
#[utoipa::path(get, path = "/v1/sys/activity", responses((status = 200, description = "The samples", body = Samples)))]
pub async fn activity(request: Request) -> Reply {
    Ok(ok(request.unsealed()?.activity(&request.permit()?)))
}

/// Prometheus metrics, for auditors.
#[utoipa::path(get, path = "/metrics", responses((status = 200, description = "Prometheus text", body = String)))]
pub async fn metrics(request: Request) -> Reply {
    let auditor = request.permit()?;
    let page = request.run(move |broker, _| broker.metrics(&auditor)).await?;
    Ok(respond(StatusCode::OK).content_type("text/plain; version=0.0.4; charset=utf-8").body(page))
}
