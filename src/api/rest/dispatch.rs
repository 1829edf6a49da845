//! From a raw request to its route, and from the outcome to a response.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::Method;
use actix_web::http::header::{ALLOW, HeaderValue};

use super::head::Head;
use super::reply::failure;
use super::request::{Parameters, Request};
use super::routes::{Dialect, ROUTES, Route};
use super::{body, cors, sealing, vault};
use crate::api::visit::{Guard, RequestContext};
use crate::broker::Broker;
use crate::support::error::{Code, Error};

type Methods = Vec<(Method, Route)>;

static ROUTER: LazyLock<matchit::Router<Methods>> = LazyLock::new(|| {
    let mut by_path: BTreeMap<String, Methods> = BTreeMap::new();
    for route in ROUTES {
        by_path.entry((route.path)()).or_default().extend(route.methods().map(|method| (method, *route)));
    }
    let mut router = matchit::Router::new();
    for (path, methods) in by_path {
        router.insert(path, methods).expect("no two routes have one path");
    }
    router
});

pub async fn answer(
    broker: Arc<Broker>,
    found: Result<(Route, Parameters), Miss>,
    head: Head,
    payload: Payload,
) -> HttpResponse {
    match found {
        Ok((route, parameters)) => {
            follow(broker, route, head, |visit, head| Request::new(visit, route, head, parameters, payload))
                .await
        }
        Err(Miss::Preflight) => cors::preflight(&broker, &head),
        Err(Miss::Path) => {
            vault::refuse_path(head.uri.path(), no_route()).unwrap_or_else(|| failure(&no_route()))
        }
        Err(Miss::Method(methods)) => wrong_method(methods),
    }
}

async fn follow(
    broker: Arc<Broker>,
    route: Route,
    mut head: Head,
    request: impl FnOnce(RequestContext, Head) -> Request,
) -> HttpResponse {
    let allowed_origin = (route.action == cors::EXPORT).then(|| cors::allowed_origin(&broker, &head));
    let origin = std::mem::take(&mut head.origin);
    let shown = head.shown.take();
    let visit = RequestContext::begin(broker.clone(), route.guard, route.action, origin, shown);
    let room = visit.room();
    let outcome = visit.conduct(|visit| request(visit, head).handle()).await;
    let mut response = outcome
        .map_or_else(|error| failure_in(route.dialect, &error), |response| body::in_pieces(response, room));
    if let Some(origin) = allowed_origin {
        cors::allow(origin, &mut response);
    }
    sealing::see_off(&broker, route.guard, route.action, &mut response).await;
    response
}

pub enum Miss {
    Path,
    Method(&'static Methods),
    Preflight,
}

pub fn find(head: &Head) -> Result<(Route, Parameters), Miss> {
    let path = head.uri.path();
    let found = ROUTER.at(path).or_else(|_| ROUTER.at(path.strip_suffix('/').unwrap_or(path)));
    let found = found.map_err(|_| Miss::Path)?;
    let takes = |(method, route): &&(Method, Route)| {
        *method == head.method
            || (route.guard == Guard::Probe && (&head.method, method) == (&Method::HEAD, &Method::GET))
            || (route.dialect == Dialect::Vault && vault::stands_for(&head.method, method))
    };
    let Some((_, route)) = found.value.iter().find(takes) else {
        let is_export = found.value.iter().any(|(_, route)| route.action == cors::EXPORT);
        return Err(if is_export && head.method == Method::OPTIONS {
            Miss::Preflight
        } else {
            Miss::Method(found.value)
        });
    };
    let decoded = |value| percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned();
    Ok((*route, found.params.iter().map(|(name, value)| (name, decoded(value))).collect()))
}

fn failure_in(dialect: Dialect, error: &Error) -> HttpResponse {
    match dialect {
        Dialect::Keyward => failure(error),
        Dialect::Vault => vault::failure(error),
    }
}

pub fn no_route() -> Error {
    Code::NoRoute.with_message("there is no such route; /openapi.json lists them")
}

fn wrong_method(methods: &Methods) -> HttpResponse {
    let allowed = methods.iter().map(|(method, _)| method.as_str()).collect::<Vec<_>>().join(", ");
    let error =
        Code::WrongMethod.with_message(format!("this route does not take that method; use {allowed}"));
    let mut response = failure_in(methods[0].1.dialect, &error);
    if let Ok(allowed) = HeaderValue::from_str(&allowed) {
        response.headers_mut().insert(ALLOW, allowed);
    }
    response
}
