//! A blocking client for the REST API.

use std::io::Read;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use ureq::http::{self, Method, Response, Uri};
use ureq::{Agent, AsSendBody, Body};

use super::tls;
use crate::api::rest::ErrorReply;
use crate::api::rest::vault::VaultErrors;
use crate::crypto::secret::{Bearer, SecretText};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::http::{agent_for, is_loopback};
use crate::support::page::MAX_PAGE_LIMIT;
use crate::support::text;

pub const NO_BODY: &() = &();
const MAX_REPLY_BYTES: u64 = 64 << 20;
/// Without it, a connection that dies in mid-reply would hang `device sync --watch`. Streams have no
/// timeout.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Client {
    http: Agent,
    address: String,
    token: Option<Bearer>,
}

impl Client {
    pub fn new(address: &str, token: Option<Bearer>) -> Result<Self> {
        let address = address.trim().trim_end_matches('/');
        let address = if address.contains("://") { address.into() } else { format!("http://{address}") };
        let uri = address.parse::<Uri>().ok().filter(|uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && !address.contains(['@', '?'])
        });
        let Some(uri) = uri else {
            refuse!(
                Misuse,
                "the broker's address is not a plain URL; set KEYWARD_ADDR like https://keyward.example.com"
            )
        };
        if uri.scheme_str() == Some("http")
            && !is_loopback(&address)
            && std::env::var_os("KEYWARD_ALLOW_PLAIN_HTTP").is_none()
        {
            refuse!(
                Misuse,
                "{address} would carry tokens and keys off this machine in the clear; use https, or set KEYWARD_ALLOW_PLAIN_HTTP=1 if the network encrypts"
            );
        }
        if token.as_ref().is_some_and(|token| !token.expose().bytes().all(|byte| byte.is_ascii_graphic())) {
            refuse!(Misuse, "the token has a space or an odd character in it; copy it again");
        }
        let config = agent_for(&address, tls::ca_certificates()?.as_deref(), tls::client_certificate()?)?
            .http_status_as_error(false)
            .timeout_connect(Some(Duration::from_secs(10)))
            .timeout_recv_response(Some(Duration::from_secs(120)))
            .build();
        Ok(Self { http: config.into(), address, token })
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn with_token(&self, token: Option<Bearer>) -> Self {
        Self { token, ..self.clone() }
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, NO_BODY)
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::POST, path, body)
    }

    pub fn put<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::PUT, path, body)
    }

    pub fn patch<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.call(Method::PATCH, path, body)
    }

    pub fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::DELETE, path, NO_BODY)
    }

    /// Every item of a paged list. `split` takes a page apart into its items and its next cursor.
    pub fn every<P: DeserializeOwned, T>(
        &self,
        path: &str,
        mut split: impl FnMut(P) -> (Vec<T>, Option<String>),
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        let mut cursor = Some(String::new());
        let separator = if path.contains('?') { '&' } else { '?' };
        while let Some(after) = cursor {
            let (items, next) = split(
                self.get(&format!("{path}{separator}limit={MAX_PAGE_LIMIT}&cursor={}", segment(&after)))?,
            );
            all.extend(items);
            cursor = next.filter(|next| *next != after);
        }
        Ok(all)
    }

    pub fn stream(&self, method: Method, path: &str) -> Result<impl Read + use<>> {
        Ok(self.send(method, path, NO_BODY, None)?.into_body().into_reader())
    }

    fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: &impl Serialize) -> Result<T> {
        let reply = self.read(self.send(method, path, body, Some(REPLY_TIMEOUT))?)?;
        serde_json::from_slice(if reply.is_empty() { b"null" } else { &reply }).map_err(|cause| {
            Code::Failed.with_message(format!("{} answered with something that this keyward cannot read ({}); check the address and the versions", self.address, text::without_value(&cause.to_string())))
        })
    }

    fn send(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
        timeout: Option<Duration>,
    ) -> Result<Response<Body>> {
        let body = serde_json::to_vec(body).map_err(Error::internal)?;
        let mut request = http::Request::builder().method(method).uri(format!("{}{path}", self.address));
        if let Some(token) = &self.token {
            request = request.header(http::header::AUTHORIZATION, format!("Bearer {}", token.expose()));
        }
        let sent = match &body[..] {
            b"null" => request.body(()).map(|request| self.run(request, timeout)),
            json => request
                .header(http::header::CONTENT_TYPE, "application/json")
                .body(json)
                .map(|request| self.run(request, timeout)),
        };
        let response = sent
            .map_err(|_| Code::Misuse.with_message("an argument is too long for a URL; shorten it"))?
            .map_err(|cause| self.unreachable(&cause))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(match parse_error_reply(&self.read(response)?) {
            Some((code, message)) => Code::from_name(&code)
                .filter(|code| *code != Code::Misuse)
                .unwrap_or(Code::Failed)
                .with_message(format!("{message} ({code})")),
            None => Code::Unreachable.with_message(format!(
                "{} answered {status}, and not as keyward does; check the address and any proxy",
                self.address
            )),
        })
    }

    fn run(
        &self,
        request: http::Request<impl AsSendBody>,
        timeout: Option<Duration>,
    ) -> Result<Response<Body>, ureq::Error> {
        self.http.run(self.http.configure_request(request).timeout_recv_body(timeout).build())
    }

    fn read(&self, response: Response<Body>) -> Result<Vec<u8>> {
        response
            .into_body()
            .with_config()
            .limit(MAX_REPLY_BYTES)
            .read_to_vec()
            .map_err(|cause| self.unreachable(&cause))
    }

    fn unreachable(&self, cause: &ureq::Error) -> Error {
        let tls =
            if self.address.starts_with("https:") { ", KEYWARD_CACERT and KEYWARD_CLIENT_CERT" } else { "" };
        Code::Unreachable.with_message(format!(
            "cannot reach the broker at {} ({cause}); check that it is running, and KEYWARD_ADDR{tls}",
            self.address
        ))
    }
}

/// Returns the code and the message of an error in keyward's format or in Vault's.
fn parse_error_reply(body: &[u8]) -> Option<(String, String)> {
    if let Ok(ErrorReply { error }) = serde_json::from_slice(body) {
        return Some((error.code, error.message));
    }
    let VaultErrors { errors } = serde_json::from_slice(body).ok()?;
    errors.first()?.split_once(": ").map(|(code, message)| (code.into(), message.into()))
}

/// Percent-encodes text for use as one path segment or query value.
pub fn segment(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string().replace("%2D", "-")
}
