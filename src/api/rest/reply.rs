//! Turning results and errors into responses. No reply may be cached.

use std::io;
use std::time::{Duration, Instant};

use actix_web::http::StatusCode;
use actix_web::http::header::{
    CACHE_CONTROL, CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use actix_web::web::Bytes;
use actix_web::{HttpResponse, HttpResponseBuilder, rt};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{self, error::TrySendError};
use utoipa::ToSchema;

use super::request::Request;
use crate::audit::Call;
use crate::broker::{Unsealed, WorkerPool};
use crate::support::error::{Code, Error, ErrorClass, Result};

const SPARE: usize = 500;
const CHUNK: usize = 64 << 10;
/// A reader that stalls holds a thread and a database snapshot.
const MAX_STALL: Duration = Duration::from_secs(60);

pub type Reply = Result<HttpResponse>;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ErrorReply {
    pub error: ErrorBody,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    /// Stable, such as `DEVICES::WRAP_PENDING`.
    pub code: String,
    /// What is wrong, and what to do.
    pub message: String,
}

pub fn respond(status: StatusCode) -> HttpResponseBuilder {
    let mut builder = HttpResponse::build(status);
    builder
        .insert_header((CACHE_CONTROL, HeaderValue::from_static("no-store")))
        .insert_header((X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")));
    builder
}

pub fn ok(body: impl Serialize) -> HttpResponse {
    json(StatusCode::OK, &body)
}

/// Leaves room after a long value for the few fields that follow, which would otherwise double it.
struct Roomy(Vec<u8>);

impl io::Write for Roomy {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() > SPARE {
            self.0.reserve(bytes.len() + SPARE);
        }
        self.0.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn json(status: StatusCode, body: &impl Serialize) -> HttpResponse {
    let mut bytes = Roomy(Vec::with_capacity(4 * SPARE));
    match serde_json::to_writer(&mut bytes, body) {
        Ok(()) => respond(status)
            .insert_header((CONTENT_TYPE, HeaderValue::from_static("application/json")))
            .body(bytes.0),
        Err(fault) => failure(&Error::internal(fault)),
    }
}

pub fn created(body: impl Serialize) -> HttpResponse {
    respond(StatusCode::CREATED).json(body)
}

/// 202 where the rest is up to a device or the token.
pub fn done_or_accepted(done: bool, body: impl Serialize) -> HttpResponse {
    respond(if done { StatusCode::OK } else { StatusCode::ACCEPTED }).json(body)
}

pub fn no_content((): ()) -> HttpResponse {
    respond(StatusCode::NO_CONTENT).finish()
}

pub fn failure(error: &Error) -> HttpResponse {
    failure_with(error, ())
}

/// With the fields of `more` beside `error`.
pub fn failure_with(error: &Error, more: impl Serialize) -> HttpResponse {
    #[derive(Serialize)]
    struct Body<T> {
        #[serde(flatten)]
        reply: ErrorReply,
        #[serde(flatten)]
        more: T,
    }
    refusal(status_of(error.code.class()), error).json(Body {
        reply: ErrorReply {
            error: ErrorBody { code: error.code.name().into(), message: error.message.clone() },
        },
        more,
    })
}

pub fn refusal(status: StatusCode, error: &Error) -> HttpResponseBuilder {
    let mut builder = respond(status);
    match status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            builder.insert_header((RETRY_AFTER, error.retry_after.map_or(1, |wait| wait.as_secs().max(1))))
        }
        StatusCode::UNAUTHORIZED => builder.insert_header((WWW_AUTHENTICATE, "Bearer")),
        _ => &mut builder,
    };
    builder
}

pub fn status_of(class: ErrorClass) -> StatusCode {
    match class {
        ErrorClass::BadInput => StatusCode::BAD_REQUEST,
        ErrorClass::Unauthenticated => StatusCode::UNAUTHORIZED,
        ErrorClass::Forbidden => StatusCode::FORBIDDEN,
        ErrorClass::NotFound => StatusCode::NOT_FOUND,
        ErrorClass::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
        ErrorClass::Conflict => StatusCode::CONFLICT,
        ErrorClass::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        ErrorClass::TooMany => StatusCode::TOO_MANY_REQUESTS,
        ErrorClass::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        ErrorClass::Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// JSON Lines of any length, in bounded memory. A failure after the first chunk breaks the
/// connection, and leaves the lines without the trailer that each format ends with.
pub async fn json_lines(
    request: Request,
    produce: impl FnOnce(&Unsealed, &Call, &mut dyn FnMut(&str) -> Result<()>) -> Result<()> + Send + 'static,
) -> Reply {
    let (sender, mut chunks) = mpsc::channel::<Result<Bytes>>(4);
    let to_reader = sender.clone();
    rt::spawn(async move {
        let produced = request.run_on(WorkerPool::Streams, move |broker, call| {
            let mut chunk = Vec::new();
            produce(broker, call, &mut |line| {
                chunk.extend_from_slice(line.as_bytes());
                chunk.push(b'\n');
                if chunk.len() < CHUNK {
                    Ok(())
                } else {
                    send(broker, &to_reader, std::mem::take(&mut chunk))
                }
            })?;
            if chunk.is_empty() { Ok(()) } else { send(broker, &to_reader, chunk) }
        });
        let outcome = produced.await;
        // A reader that has stalled must not keep the keys in memory.
        drop(request);
        if let Err(error) = outcome {
            drop(sender.send(Err(error)).await);
        }
    });
    let first = chunks.recv().await.transpose()?;
    let body = stream::iter(first.map(Ok)).chain(stream::poll_fn(move |context| chunks.poll_recv(context)));
    Ok(respond(StatusCode::OK).content_type("application/jsonl").streaming(body))
}

fn send(broker: &Unsealed, to_reader: &mpsc::Sender<Result<Bytes>>, chunk: Vec<u8>) -> Result<()> {
    let start = Instant::now();
    loop {
        broker.require_open()?;
        match to_reader.try_reserve() {
            Ok(room) => break room.send(Ok(chunk.into())),
            Err(TrySendError::Full(())) if start.elapsed() < MAX_STALL => {
                std::thread::sleep(Duration::from_millis(1))
            }
            Err(_) => return Err(Code::Busy.with_message("the reader has left or stalled; start again")),
        }
    }
    Ok(())
}
