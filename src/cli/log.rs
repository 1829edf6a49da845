//! The log, on standard error.

use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::output;
use crate::broker::{LogFormat, LogSettings};
use crate::support::error::Error;

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

pub fn start(settings: &LogSettings) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match FORMAT.get_or_init(|| settings.format) {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => {
            std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
            lines.json().flatten_event(true).boxed()
        }
    };
    // Log only keyward's own events. Those of `cryptoki` and the HTTP crates may contain secrets.
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("keyward", Level::INFO))
        .init();
}

/// Reports the error that ends the process. With JSON logging it is JSON too, so that a collector keeps it.
pub fn fatal_error(error: &Error) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{error}"),
        _ => output::notice(&format!("error: {error}")),
    }
}
