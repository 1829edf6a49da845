//! Serving gRPC, with the standard health and reflection services beside ours.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::proto::DESCRIPTORS;
use super::user::{SERVICE_NAME, method_at};
use crate::api::connections::Connections;
use crate::broker::Broker;
use crate::support::error::{Error, Result};

const STREAMS_PER_CONNECTION: u32 = 128;
/// Of what anyone may send to the health and reflection services.
const MAX_QUERY_LEN: usize = 4096;

/// Returns once the broker is stopping and the calls in flight have ended.
pub async fn serve(broker: Arc<Broker>, connections: Connections) -> Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(health.max_decoding_message_size(MAX_QUERY_LEN))
        .add_service(
            reflection().build_v1().map_err(Error::internal)?.max_decoding_message_size(MAX_QUERY_LEN),
        )
        .add_service(
            reflection().build_v1alpha().map_err(Error::internal)?.max_decoding_message_size(MAX_QUERY_LEN),
        );
    tokio::spawn(broker.clone().wipe_stack_on_seal());
    let limits = &broker.config.limits;
    let server = Server::builder()
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .http2_keepalive_interval(Some(limits.idle_timeout.0))
        .http2_keepalive_timeout(Some(limits.read_timeout.0));
    let dispatcher =
        Dispatcher { broker: broker.clone(), routes: routes.prepare(), reporter: reporter.clone() };
    let stopping = async {
        broker.stopping().await;
        // This ends the watches, which would otherwise hold up the stop.
        for service in ["", SERVICE_NAME] {
            reporter.clone().clear_service_status(service).await;
        }
    };
    tokio::select! {
        served = server.serve_with_incoming_shutdown(dispatcher, connections.accept(), stopping) => served.map_err(Error::internal),
        never = keep_reporting(&broker, &reporter) => match never {},
    }
}

#[derive(Clone)]
struct Dispatcher {
    broker: Arc<Broker>,
    /// Health and reflection, which need no credential.
    routes: Routes,
    reporter: HealthReporter,
}

impl Service<Request<Body>> for Dispatcher {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Self { broker, mut routes, reporter } = self.clone();
        Box::pin(async move {
            if request.uri().path().starts_with("/grpc.health.") {
                report(&broker, &reporter).await;
            }
            match method_at(request.uri().path()) {
                Some(method) => Ok(method.answer(broker, request).await),
                None => routes.call(request).await,
            }
        })
    }
}

/// For callers of `Watch`. A `Check` gets a fresh answer.
async fn keep_reporting(broker: &Broker, reporter: &HealthReporter) -> Infallible {
    loop {
        tokio::time::sleep(Duration::from_secs(5)).await;
        report(broker, reporter).await;
    }
}

async fn report(broker: &Broker, reporter: &HealthReporter) {
    let health = async { broker.unsealed()?.check_health().await };
    let status = if health.await.is_ok() { ServingStatus::Serving } else { ServingStatus::NotServing };
    for service in ["", SERVICE_NAME] {
        reporter.set_service_status(service, status).await;
    }
}
