//! The log, on standard error.

use std::io::{self, Write};
use std::sync::OnceLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::output::{Output, notice};
use crate::broker::{LogFormat, LogSettings};
use crate::support::error::Error;
use crate::support::text;

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

pub fn start(settings: &LogSettings) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| EscapedStderr)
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

/// Escapes the characters with which a name could reorder a line of the log. Each write is one whole event.
struct EscapedStderr;

impl Write for EscapedStderr {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(text::printable_json(&String::from_utf8_lossy(event)).as_bytes())?;
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stderr().flush()
    }
}

/// For code that `serve` runs too, whose JSON log must hold nothing but JSON.
pub fn warning(message: &str) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::warn!("{message}"),
        _ => notice(&format!("warning: {message}")),
    }
}

/// Reports the error that ends the process. With JSON logging it is JSON too, so that a collector keeps it.
pub fn fatal_error(error: &Error, output: Output) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{error}"),
        _ => output.error(error),
    }
}
