//! One request, as handlers see it.

use std::ops::Deref;

use actix_web::dev::Payload;
use futures_util::FutureExt;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};
use utoipa::IntoParams;

use super::body::{self, Incoming};
use super::head::Head;
use super::reply::Reply;
use super::routes::Route;
use crate::access::Permit;
use crate::api::vault_headers;
use crate::api::visit::{Guard, RequestContext};
use crate::audit::Call;
use crate::broker::Unsealed;
use crate::support::error::{Result, refuse};
use crate::support::json;

/// Work on a larger body would keep an HTTP worker from its other connections.
const MAX_BRIEF_BODY: usize = 128 << 10;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Force {
    /// Go ahead even if that loses a key for good.
    #[serde(default, deserialize_with = "flag")]
    pub force: Option<bool>,
}

/// Python's `requests` writes `True`, and scripts write `1`.
pub fn flag<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    match String::deserialize(deserializer)?.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(Some(true)),
        "false" | "0" => Ok(Some(false)),
        _ => Err(de::Error::custom("expected true or false")),
    }
}

/// From the path, by name.
pub type Parameters = Vec<(&'static str, String)>;

pub struct Request {
    visit: RequestContext,
    route: Route,
    pub(super) head: Head,
    parameters: Parameters,
    payload: Payload,
    body_length: usize,
}

impl Deref for Request {
    type Target = RequestContext;

    fn deref(&self) -> &RequestContext {
        &self.visit
    }
}

impl Request {
    pub(super) fn new(
        visit: RequestContext,
        route: Route,
        head: Head,
        parameters: Parameters,
        payload: Payload,
    ) -> Self {
        Self { visit, route, head, parameters, payload, body_length: 0 }
    }

    pub(super) async fn handle(self) -> Reply {
        // Only what is surely an id: anything else in a path might be a misplaced secret.
        for (name, id) in self.parameters.iter().filter(|(_, value)| uuid::Uuid::try_parse(value).is_ok()) {
            if *name == "device" {
                self.call().note("device", id.as_str())
            } else {
                self.call().on(id)
            };
        }
        // Health and the like belong to no namespace, and clients send them their usual headers.
        if self.route.guard != Guard::Probe || self.route.action.starts_with("signing.") {
            vault_headers::check(
                self.head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())),
            )?;
        }
        body::announced_length(&self.head, self.route.largest_body)?;
        (self.route.handler)(self).await
    }

    pub fn path(&self, name: &str) -> String {
        let found = self.parameters.iter().find(|(each, _)| *each == name);
        found.map(|(_, value)| value.clone()).unwrap_or_default()
    }

    pub fn query<T: DeserializeOwned>(&self) -> Result<T> {
        let query = self.head.uri.query().unwrap_or_default();
        if query.contains("%00") {
            refuse!(Invalid, "the query holds a NUL; leave it out");
        }
        // `?cursor=&wait=` leaves both out.
        let given: Vec<_> = query
            .split('&')
            .filter(|pair| pair.split_once('=').is_none_or(|(_, value)| !value.is_empty()))
            .collect();
        let given = given.join("&");
        let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(given.as_bytes()));
        serde_path_to_error::deserialize(pairs).map_err(|fault| json::malformed("query", &fault))
    }

    pub fn force(&self) -> Result<bool> {
        Ok(self.query::<Force>()?.force.unwrap_or(false))
    }

    /// Whatever the `Content-Type`.
    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<T> {
        json::object(&self.body().await?)
    }

    /// For operations under policy, which must go by the rules as they are once the body is in.
    pub async fn permit_and_json<P: Permit, T: DeserializeOwned>(&mut self) -> Result<(P, T)> {
        self.permit::<P>()?;
        let body = self.json().await?;
        Ok((self.permit()?, body))
    }

    pub async fn body(&mut self) -> Result<Vec<u8>> {
        let mut incoming =
            Incoming::new(&self.head, &mut self.payload, self.visit.room(), self.route.largest_body)?;
        // Most bodies came with their headers, and need neither a timer nor a second authentication.
        // actix hands them over only once the handler has paused.
        tokio::task::yield_now().await;
        let body = match incoming.finish().now_or_never() {
            Some(body) => body?,
            None => self.visit.wait_on_caller(incoming.finish()).await?,
        };
        self.body_length = body.len();
        Ok(body)
    }

    /// For work that is brief when the body is small and the caches hold what it needs.
    pub async fn run_briefly<T: Send + 'static>(
        &self,
        work: impl Fn(&Unsealed, &Call) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.body_length > MAX_BRIEF_BODY { self.run(work).await } else { self.run_from_cache(work).await }
    }
}
