//! Cross-origin access, which only the export route has, and only for the exact origins in the config.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};

use super::head::Head;
use super::reply::respond;
use super::route::Route;
use crate::broker::Broker;
use crate::operations::Operation;
use crate::operations::certificates::Export;

pub fn applies_to(route: &Route) -> bool {
    route.declared.action == Export::ACTION
}

pub fn preflight(broker: &Broker, head: &Head) -> HttpResponse {
    let mut response = respond(StatusCode::NO_CONTENT)
        .insert_header((header::ACCESS_CONTROL_ALLOW_METHODS, "POST"))
        .insert_header((header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, content-type, x-vault-token"))
        .finish();
    allow(allowed_origin(broker, head), &mut response);
    response
}

pub fn allowed_origin(broker: &Broker, head: &Head) -> Option<HeaderValue> {
    let origin = head.header(header::ORIGIN)?;
    let allowed = broker.config.export.allowed_origins.iter().find(|allowed| *allowed == origin)?;
    HeaderValue::from_str(allowed).ok()
}

pub fn allow(origin: Option<HeaderValue>, response: &mut HttpResponse) {
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(origin) = origin {
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    }
}
