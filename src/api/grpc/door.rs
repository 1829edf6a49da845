//! What happens around every RPC. The caller's token and role are checked before its message is
//! read, so one who may not call can make the broker hold nothing.

use std::error::Error as _;
use std::sync::Arc;

use http_body_util::{BodyExt, Full};
use tonic::body::Body;
use tonic::codegen::http::{HeaderValue, Request, Response};
use tonic::codegen::{Bytes, Service};
use tonic::service::Routes;
use tonic::{Code as Grpc, Status};

use super::user::{Method, has_too_many_fields};
use crate::api::budget::MemoryReservation;
use crate::api::peer::Peer;
use crate::api::vault_headers;
use crate::api::visit::{Guard, RequestContext};
use crate::broker::Broker;
use crate::support::error::{Code, Error, ErrorClass, Result, refuse};

/// A flag for compression, and the message's length.
const PREFIX_LEN: usize = 5;

pub async fn answer(broker: Arc<Broker>, mut routes: Routes, request: Request<Body>) -> Response<Body> {
    let mut call = async move |request| routes.call(request).await.unwrap_or_else(|never| match never {});
    let Some(Method { action, admits, largest_message }) = Method::at(request.uri().path()) else {
        return call(request).await;
    };
    let (mut head, body) = request.into_parts();
    let peer = head.extensions.get::<Peer>().cloned().unwrap_or_default();
    let (origin, shown) = peer
        .describe(&broker.config, |name| head.headers.get_all(name).into_iter().map(HeaderValue::as_bytes));
    let request_id = origin.request_id.clone();
    let conducted =
        RequestContext::begin(broker, Guard::Token, action, origin, shown).conduct(|mut visit| async move {
            vault_headers::check(head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())))?;
            admits(&visit)?;
            let room = visit.room();
            let message = visit.wait_on_caller(read(body, largest_message, &room)).await?;
            head.extensions.insert(Arc::new(visit));
            let response = call(Request::from_parts(head, Body::new(Full::new(message)))).await;
            match response.extensions().get::<Status>() {
                Some(status) => Err(error_in(status)),
                None => Ok(response.map(|body| Body::new(body.map_frame(move |frame| room.keep_for(frame))))),
            }
        });
    let mut response = conducted.await.unwrap_or_else(|error| status_of(error).into_http());
    if let Some(id) = request_id.and_then(|id| HeaderValue::try_from(id).ok()) {
        response.headers_mut().insert("x-request-id", id);
    }
    response
}

async fn read(mut body: Body, limit: usize, room: &MemoryReservation) -> Result<Bytes> {
    let mut bytes = Vec::new();
    let mut expected = None;
    while let Some(frame) = body.frame().await {
        let frame =
            frame.map_err(|_| Code::Invalid.with_message("the message was cut off; send it again"))?;
        bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
        if let (None, Some([_, length @ ..])) = (expected, bytes.first_chunk::<PREFIX_LEN>()) {
            let length = u32::from_be_bytes(*length) as usize;
            if length > limit {
                refuse!(TooLarge, "the message is over the limit of {} MiB; send less", limit >> 20);
            }
            room.make_for(length).await?;
            bytes.reserve_exact((PREFIX_LEN + length).saturating_sub(bytes.len()));
            expected = Some(PREFIX_LEN + length);
        }
        if expected.is_some_and(|expected| bytes.len() > expected) {
            refuse!(Invalid, "the call has more than one message; send one");
        }
    }
    if has_too_many_fields(bytes.get(PREFIX_LEN..).unwrap_or_default()) {
        refuse!(
            Invalid,
            "the message has far more fields than the limit of 100 recipients allows; send fewer"
        );
    }
    Ok(bytes.into())
}

pub fn status_of(error: Error) -> Status {
    let code = match error.code.class() {
        ErrorClass::BadInput => Grpc::InvalidArgument,
        ErrorClass::Unauthenticated => Grpc::Unauthenticated,
        ErrorClass::Forbidden => Grpc::PermissionDenied,
        ErrorClass::NotFound => Grpc::NotFound,
        ErrorClass::WrongMethod => Grpc::Unimplemented,
        ErrorClass::Conflict => Grpc::FailedPrecondition,
        ErrorClass::TooLarge | ErrorClass::TooMany => Grpc::ResourceExhausted,
        ErrorClass::Unavailable => Grpc::Unavailable,
        ErrorClass::Internal => Grpc::Internal,
    };
    let mut status = Status::new(code, format!("{}: {error}", error.code.name()));
    status
        .metadata_mut()
        .insert("keyward-code", tonic::metadata::MetadataValue::from_static(error.code.name()));
    status.set_source(Arc::new(error));
    status
}

/// A status that is not ours is tonic's, about a message that it could not decode.
fn error_in(status: &Status) -> Error {
    let ours = status.source().and_then(|source| source.downcast_ref::<Error>());
    ours.cloned().unwrap_or_else(|| {
        Code::Invalid.with_message(
            "the message does not fit user.proto, or is compressed; send it plain, as that file says",
        )
    })
}
