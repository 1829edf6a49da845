//! What clients of Vault and OpenBao expect of every route that they call.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::reply::{Reply, json, refusal, status_of};
use super::request::Request;
use crate::engines::transit::{Answer, unsupported};
use crate::support::error::{Error, ErrorClass};

/// Those clients take a 404 for "not there" only if its body has this one field.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct VaultErrors {
    /// Each is keyward's error code, a colon and the message.
    pub errors: Vec<String>,
}

/// Parts of their transit API that have no route here.
const NOT_OFFERED: [&str; 17] = [
    "byok-export",
    "cache-config",
    "cmac",
    "config",
    "csr",
    "datakeys",
    "derive-key",
    "export",
    "hash",
    "import",
    "import_version",
    "set-certificate",
    "sign",
    "soft-delete",
    "soft-delete-restore",
    "wrapping_key",
    "backup",
];

/// What surrounds every result.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Response<T> {
    pub request_id: String,
    lease_id: String,
    renewable: bool,
    lease_duration: u64,
    pub data: T,
    #[schema(value_type = Option<Object>)]
    wrap_info: (),
    pub warnings: Option<Vec<String>>,
    #[schema(value_type = Option<Object>)]
    auth: (),
}

/// `unknown` are the request's fields that mean nothing here.
pub fn reply<T: Serialize>(request: &Request, answer: Answer<T>, unknown: &[String]) -> Reply {
    let ignored = (!unknown.is_empty())
        .then(|| format!("Endpoint ignored these unrecognized parameters: [{}]", unknown.join(" ")));
    let warnings: Vec<String> =
        ignored.into_iter().chain(answer.warnings.into_iter().map(Into::into)).collect();
    let response = Response {
        request_id: request.call().request_id().unwrap_or_default().into(),
        lease_id: String::new(),
        renewable: false,
        lease_duration: 0,
        data: answer.data,
        wrap_info: (),
        warnings: (!warnings.is_empty()).then_some(warnings),
        auth: (),
    };
    Ok(json(StatusCode::from_u16(answer.status).map_err(Error::internal)?, &response))
}

/// `None` for a path outside transit. A 404 would look to these clients like an empty answer.
pub fn refuse_path(path: &str, no_route: Error) -> Option<HttpResponse> {
    let mut segments = path.strip_prefix("/v1/transit/")?.split('/');
    let feature =
        segments.next().and_then(|first| if first == "keys" { segments.nth(1) } else { Some(first) });
    let named = feature.filter(|feature| NOT_OFFERED.contains(feature));
    Some(failure(&named.map_or(no_route, |feature| unsupported(&format!("transit's {feature}")))))
}

pub fn stands_for(sent: &Method, documented: &Method) -> bool {
    matches!((sent.as_str(), documented.as_str()), ("PUT", "POST") | ("LIST", "GET"))
}

pub fn failure(error: &Error) -> HttpResponse {
    let (status, lead) = match error.code.class() {
        ErrorClass::Unauthenticated | ErrorClass::Forbidden => (StatusCode::FORBIDDEN, "permission denied: "),
        ErrorClass::Conflict => (StatusCode::BAD_REQUEST, ""),
        class => (status_of(class), ""),
    };
    refusal(status, error).json(VaultErrors { errors: vec![format!("{}: {lead}{error}", error.code.name())] })
}
