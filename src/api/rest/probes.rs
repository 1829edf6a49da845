//! Liveness, health and the API's own description, which anyone may ask for.

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};
use utoipa::openapi::Type;

use super::description::{Description, JSON, of_type};
use super::openapi::DOCUMENT;
use super::reply::{failure_with, ok, respond};
use super::request::Request;
use super::route::Route;
use crate::broker::Health;
use crate::operations::Declaration;
use crate::operations::system::CheckHealth;
use crate::support::error::{Code, Error, ErrorClass};

pub fn live() -> Route {
    let declared = Declaration::probe(
        "sys.live",
        "Whether the process is up. It needs neither the token nor the database.",
    );
    let describe = |description: &mut Description| {
        description.reply(StatusCode::OK, Some(("text/plain", Some(of_type(Type::String)))))
    };
    Route::new(Method::GET, "/livez", declared, describe, async |_| {
        Ok(respond(StatusCode::OK).content_type("text/plain").body("ok\n"))
    })
}

pub fn openapi() -> Route {
    let declared = Declaration::probe("sys.openapi", "This document.");
    let describe = |description: &mut Description| {
        description.reply(StatusCode::OK, Some((JSON, Some(of_type(Type::Object)))))
    };
    Route::new(Method::GET, "/openapi.json", declared, describe, async |_| {
        Ok(respond(StatusCode::OK).content_type(JSON).body(DOCUMENT.as_str()))
    })
}

/// Its failure has the fields of its success too, since Vault's clients read both alike.
pub fn health() -> Route {
    let describe = |description: &mut Description| description.json_reply::<Health>(StatusCode::OK);
    Route::to::<CheckHealth, _>(Method::GET, "/v1/sys/health", describe, async |request: Request| {
        let health = request.context.execute::<CheckHealth>((), (), ()).await;
        Ok(health.map_or_else(|error| unhealthy(&error), ok))
    })
}

fn unhealthy(error: &Error) -> HttpResponse {
    // Anyone may ask, so the details stay in the status and the log.
    let code =
        if error.code.class() == ErrorClass::Unavailable { error.code } else { Code::TokenUnavailable };
    let vague = code.with_message("the broker cannot serve calls now; `keyward status` and its log say why");
    failure_with(&vague, Health::new(code == Code::Sealed))
}
