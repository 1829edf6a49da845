//! Talks to a FIDO2 security key through the browser, using a one-time page served on loopback.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use actix_web::http::Method;
use actix_web::http::header::{HOST, HeaderName, ORIGIN};
use actix_web::web::{self, Bytes};
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, rt};
use askama::Template;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::oneshot;

use super::output;
use crate::api::console::{assets, words};
use crate::crypto::random;
use crate::support::encoding::Base64;
use crate::support::error::{Code, Error, Result, refuse};
use crate::unlock::{Fido2Proof, PrfOutput, SlotView};

const RESPONSE_TIMEOUT: Duration = Duration::from_secs(300);

/// The form that the page posts after the security key has answered.
#[derive(Deserialize)]
pub struct AuthenticatorResponse {
    pub credential_id: Base64,
    pub prf_output: PrfOutput,
    pub prf_salt: Option<Base64>,
}

#[derive(Template)]
#[template(path = "security_key.html")]
struct Page<'a> {
    cx: PageContext,
    /// If this is empty, the page enrols a new credential.
    slots: &'a [SlotView],
    is_done: bool,
}

/// What the console's page frame needs to know.
struct PageContext {
    /// Where `/assets` is, relative to the page.
    root: &'static str,
}

struct OneTimePage {
    host: String,
    path: String,
    slots: Vec<SlotView>,
    waiting: Mutex<Option<oneshot::Sender<AuthenticatorResponse>>>,
}

pub fn enrol() -> Result<AuthenticatorResponse> {
    serve(Vec::new())
}

pub fn prove(slots: &[SlotView]) -> Result<Fido2Proof> {
    let usable: Vec<_> = slots.iter().filter(|slot| slot.prf_salt.is_some()).cloned().collect();
    if usable.is_empty() {
        refuse!(
            Misuse,
            "no fido2 unlock slot has a PRF salt, which a browser needs; pass --prf-file, or use another kind"
        );
    }
    serve(usable)
        .map(|response| Fido2Proof { credential_id: response.credential_id, prf_output: response.prf_output })
}

fn serve(slots: Vec<SlotView>) -> Result<AuthenticatorResponse> {
    let (port, listeners) = bind()?;
    let (sender, receiver) = oneshot::channel();
    let page = Arc::new(OneTimePage {
        // WebAuthn does not accept an IP address as the relying party.
        host: format!("localhost:{port}"),
        path: format!("/{}", hex::encode(random::bytes::<32>())),
        slots,
        waiting: Mutex::new(Some(sender)),
    });
    // Print the URL instead of launching a browser, whose arguments other users could read.
    output::notice("Open this page in a browser on this machine:");
    output::notice(&format!("http://{}{}", page.host, page.path));
    let app = move || {
        let page = page.clone();
        App::new()
            .default_service(web::to(move |request, body| std::future::ready(page.answer(&request, &body))))
    };
    rt::System::new().block_on(async {
        let server = HttpServer::new(app).workers(1).disable_signals().shutdown_timeout(1);
        let server =
            listeners.into_iter().try_fold(server, HttpServer::listen).map_err(Error::internal)?.run();
        let handle = server.handle();
        rt::spawn(server);
        let response = tokio::time::timeout(RESPONSE_TIMEOUT, receiver).await;
        handle.stop(true).await;
        let timed_out =
            || Code::Failed.with_message("no security key answered within 5 minutes; run the command again");
        response.ok().and_then(Result::ok).ok_or_else(timed_out)
    })
}

/// Binds one port on both loopback addresses. `localhost` resolves to either, so a process listening on the
/// other one could receive the secret path.
fn bind() -> Result<(u16, Vec<TcpListener>)> {
    loop {
        let ipv4 = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).map_err(Error::internal)?;
        let port = ipv4.local_addr().map_err(Error::internal)?.port();
        match TcpListener::bind((Ipv6Addr::LOCALHOST, port)) {
            Err(cause) if cause.kind() == ErrorKind::AddrInUse => {}
            ipv6 => return Ok((port, [ipv4].into_iter().chain(ipv6).collect())),
        }
    }
}

impl OneTimePage {
    fn answer(&self, request: &HttpRequest, body: &Bytes) -> HttpResponse {
        let header = |name: HeaderName| request.headers().get(name).and_then(|value| value.to_str().ok());
        // Protects against DNS rebinding, where a site points its own name at loopback.
        if header(HOST) != Some(&self.host) {
            return HttpResponse::Forbidden().finish();
        }
        if let Some(asset) = assets::at(request.uri()) {
            return asset;
        }
        let path = request.path().as_bytes();
        let is_secret_path = path.len() == self.path.len() && openssl::memcmp::eq(path, self.path.as_bytes());
        let mut waiting = self.waiting.lock();
        if !is_secret_path || waiting.is_none() {
            return HttpResponse::NotFound().finish();
        }
        if request.method() == Method::POST {
            if header(ORIGIN) != Some(&format!("http://{}", self.host)) {
                return HttpResponse::Forbidden().finish();
            }
            match serde_urlencoded::from_bytes::<AuthenticatorResponse>(body) {
                Ok(response) if !response.credential_id.is_empty() => {
                    if let Some(sender) = waiting.take() {
                        drop(sender.send(response));
                    }
                }
                _ => {
                    return HttpResponse::BadRequest()
                        .body("No security key answered. Go back and try again.");
                }
            }
        }
        let page = Page { cx: PageContext { root: "." }, slots: &self.slots, is_done: waiting.is_none() };
        let mut response = HttpResponse::Ok().content_type(assets::HTML).force_close().body(page.to_string());
        assets::add_security_headers(&mut response);
        response
    }
}
