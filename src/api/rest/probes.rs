//! Liveness and the API's own description, which anyone may ask for.

use actix_web::http::{Method, StatusCode};
use utoipa::openapi::Type;

use super::description::{Description, JSON, of_type};
use super::openapi::DOCUMENT;
use super::reply::respond;
use super::request::Request;
use super::route::Route;
use crate::operations::Declaration;

pub fn live() -> Route {
    let declared = Declaration::probe(
        "sys.live",
        "Whether the process is up. It needs neither the token nor the database.",
    );
    let describe = |description: &mut Description| {
        description.reply(StatusCode::OK, Some(("text/plain", Some(of_type(Type::String)))))
    };
    Route::new(Method::GET, "/livez", declared, describe, async |_: &mut Request| {
        Ok(respond(StatusCode::OK).content_type("text/plain").body("ok\n"))
    })
}

pub fn openapi() -> Route {
    let declared = Declaration::probe("sys.openapi", "This document.");
    let describe = |description: &mut Description| {
        description.reply(StatusCode::OK, Some((JSON, Some(of_type(Type::Object)))))
    };
    Route::new(Method::GET, "/openapi.json", declared, describe, async |_: &mut Request| {
        Ok(respond(StatusCode::OK).content_type(JSON).body(DOCUMENT.as_str()))
    })
}
