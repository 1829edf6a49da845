//! Errors as these clients read them.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::rest::reply::{refusal, status_of};
use crate::engines::transit::unsupported;
use crate::support::error::{Error, ErrorClass};

/// These clients take a 404 for "not there" only if its body has this one field.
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

/// `None` for a path outside transit. A 404 would look to these clients like an empty answer.
pub fn refuse_path(path: &str, no_route: Error) -> Option<HttpResponse> {
    let mut segments = path.strip_prefix("/v1/transit/")?.split('/');
    let feature =
        segments.next().and_then(|first| if first == "keys" { segments.nth(1) } else { Some(first) });
    let named = feature.filter(|feature| NOT_OFFERED.contains(feature));
    Some(failure(&named.map_or(no_route, |feature| unsupported(&format!("transit's {feature}")))))
}

pub fn failure(error: &Error) -> HttpResponse {
    let (status, prefix) = match error.code.class() {
        ErrorClass::Unauthenticated | ErrorClass::Forbidden => (StatusCode::FORBIDDEN, "permission denied: "),
        ErrorClass::Conflict => (StatusCode::BAD_REQUEST, ""),
        class => (status_of(class), ""),
    };
    refusal(status, error)
        .json(VaultErrors { errors: vec![format!("{}: {prefix}{error}", error.code.name())] })
}
