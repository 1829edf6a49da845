//! Reaches a security key through the browser, by a page on loopback that works once.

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

const PATIENCE: Duration = Duration::from_secs(300);

/// What the authenticator gave.
#[derive(Deserialize)]
pub struct Touch {
    pub credential_id: Base64,
    pub prf_output: PrfOutput,
    pub prf_salt: Option<Base64>,
}

#[derive(Template)]
#[template(path = "security_key.html")]
struct Page<'a> {
    /// With none, it enrols a new credential.
    slots: &'a [SlotView],
    is_done: bool,
}

struct Errand {
    host: String,
    path: String,
    slots: Vec<SlotView>,
    waiting: Mutex<Option<oneshot::Sender<Touch>>>,
}

pub fn enrol() -> Result<Touch> {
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
    serve(usable).map(|touch| Fido2Proof { credential_id: touch.credential_id, prf_output: touch.prf_output })
}

fn serve(slots: Vec<SlotView>) -> Result<Touch> {
    let (port, listeners) = bind()?;
    let (sender, touched) = oneshot::channel();
    let errand = Arc::new(Errand {
        // WebAuthn takes no IP address.
        host: format!("localhost:{port}"),
        path: format!("/{}", hex::encode(random::bytes::<32>())),
        slots,
        waiting: Mutex::new(Some(sender)),
    });
    // Printed and not opened, since other users could read it among a browser's arguments.
    output::say("Open this page in a browser on this machine:");
    output::say(&format!("http://{}{}", errand.host, errand.path));
    let app = move || {
        let errand = errand.clone();
        App::new()
            .default_service(web::to(move |request, body| std::future::ready(errand.answer(&request, &body))))
    };
    rt::System::new().block_on(async {
        let server = HttpServer::new(app).workers(1).disable_signals().shutdown_timeout(1);
        let server =
            listeners.into_iter().try_fold(server, HttpServer::listen).map_err(Error::internal)?.run();
        let handle = server.handle();
        rt::spawn(server);
        let touch = tokio::time::timeout(PATIENCE, touched).await;
        handle.stop(true).await;
        let late =
            || Code::Failed.with_message("no security key answered within 5 minutes; run the command again");
        touch.ok().and_then(Result::ok).ok_or_else(late)
    })
}

/// `localhost` is two addresses, and whoever listened on the other would be sent the secret path.
fn bind() -> Result<(u16, Vec<TcpListener>)> {
    loop {
        let four = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).map_err(Error::internal)?;
        let port = four.local_addr().map_err(Error::internal)?.port();
        match TcpListener::bind((Ipv6Addr::LOCALHOST, port)) {
            Err(fault) if fault.kind() == ErrorKind::AddrInUse => {}
            six => return Ok((port, [four].into_iter().chain(six).collect())),
        }
    }
}

impl Errand {
    fn answer(&self, request: &HttpRequest, body: &Bytes) -> HttpResponse {
        let header = |name: HeaderName| request.headers().get(name).and_then(|value| value.to_str().ok());
        // Against a site that has pointed its own name at loopback.
        if header(HOST) != Some(&self.host) {
            return HttpResponse::Forbidden().finish();
        }
        if let Some(asset) = assets::at(request.uri()) {
            return asset;
        }
        let path = request.path().as_bytes();
        let is_ours = path.len() == self.path.len() && openssl::memcmp::eq(path, self.path.as_bytes());
        let mut waiting = self.waiting.lock();
        if !is_ours || waiting.is_none() {
            return HttpResponse::NotFound().finish();
        }
        if request.method() == Method::POST {
            if header(ORIGIN) != Some(&format!("http://{}", self.host)) {
                return HttpResponse::Forbidden().finish();
            }
            match serde_urlencoded::from_bytes::<Touch>(body) {
                Ok(touch) if !touch.credential_id.is_empty() => {
                    drop(waiting.take().map(|sender| sender.send(touch)))
                }
                _ => {
                    return HttpResponse::BadRequest()
                        .body("No security key answered. Go back and try again.");
                }
            }
        }
        let page = Page { slots: &self.slots, is_done: waiting.is_none() };
        let mut response = HttpResponse::Ok().content_type(assets::HTML).force_close().body(page.to_string());
        assets::harden(&mut response);
        response
    }
}
