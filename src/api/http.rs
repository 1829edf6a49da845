//! The HTTP server, which the REST API and the console share.

use std::any::Any;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use actix_tls::accept::openssl::TlsStream;
use actix_web::dev::{Extensions, Server, ServiceRequest, ServiceResponse, fn_service};
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::rt::net::TcpStream;
use actix_web::{App, HttpServer, rt};
use futures_util::FutureExt;
use openssl::ssl::SslAcceptorBuilder;

use super::console;
use super::rest::body::HeldChunks;
use super::rest::dispatch::{self, Lookup};
use super::rest::head::Head;
use super::server::DRAIN_TIMEOUT;
use super::tls::client_certificate;
use crate::broker::Broker;

pub fn start(
    broker: &Arc<Broker>,
    listener: TcpListener,
    tls: Option<SslAcceptorBuilder>,
) -> io::Result<Server> {
    let shared = broker.clone();
    let limits = &broker.config.limits;
    let for_each_worker = move || {
        let broker = shared.clone();
        rt::spawn(broker.clone().wipe_stack_on_seal());
        App::new().default_service(fn_service(move |raw| answer(broker.clone(), raw).map(Ok)))
    };
    let workers = std::thread::available_parallelism()?.get();
    let server = HttpServer::new(for_each_worker)
        .workers(workers)
        .max_connections(limits.connections.div_ceil(workers))
        // Otherwise a few hundred silent connections would keep every other from its handshake.
        .max_connection_rate(limits.connections)
        .tls_handshake_timeout(limits.read_timeout.0)
        .client_request_timeout(limits.read_timeout.0)
        // Most clients send the whole of a refused body before they look for the refusal.
        .client_disconnect_timeout(limits.read_timeout.0)
        .keep_alive(limits.idle_timeout.0)
        .shutdown_timeout(DRAIN_TIMEOUT.as_secs())
        .disable_signals()
        .tcp_nodelay(true)
        .on_connect(note_certificate);
    let server = match tls {
        Some(tls) => server.listen_openssl(listener, tls),
        None => server.listen(listener),
    };
    Ok(server?.run())
}

async fn answer(broker: Arc<Broker>, mut raw: ServiceRequest) -> ServiceResponse {
    let chunks = HeldChunks::of(&mut raw);
    let head = Head::take(&broker, &mut raw);
    let (http, payload) = raw.into_parts();
    let request_id = head.origin.request_id.clone();
    let mut response = match dispatch::find(&head) {
        Lookup::UnknownPath if !head.uri.path().starts_with("/v1/") => {
            // Boxed, so that its size is not that of every API call.
            Box::pin(console::answer(broker, head, payload)).await
        }
        lookup => dispatch::answer(broker, lookup, head, payload).await,
    };
    if let Some(id) = request_id.and_then(|id| HeaderValue::try_from(id).ok()) {
        response.headers_mut().insert(HeaderName::from_static("x-request-id"), id);
    }
    let response = ServiceResponse::new(http, response);
    match chunks {
        Some(chunks) => response.map_body(|_, reply| chunks.until_sent(reply)),
        None => response,
    }
}

fn note_certificate(connection: &dyn Any, data: &mut Extensions) {
    let secured = connection.downcast_ref::<TlsStream<TcpStream>>();
    if let Some(certificate) = secured.and_then(|stream| client_certificate(stream.ssl())) {
        data.insert(certificate);
    }
}
