//! `keyward serve`, and what it shares with `keyward dev`.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::input::{self, PinSource};
use super::log;
use crate::api::Listeners;
use crate::broker::{Broker, Config, PinFile, PinVariable};
use crate::crypto::aead::Backend;
use crate::support::error::{Error, Result, refuse};
use crate::token::Module;

/// Run the broker
#[derive(Args)]
#[command(after_help = "Example:\n  keyward serve --config /etc/keyward/keyward.toml")]
pub struct Serve {
    /// The broker's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Listen here instead of where the config says
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    #[command(flatten)]
    pin: PinSource,
}

impl Serve {
    pub fn run(self) -> Result<()> {
        let mut config = Config::load(&self.config)?;
        config.listen = self.listen.unwrap_or(config.listen);
        config.token.pin_file = self.pin.pin_file.clone().or(config.token.pin_file);
        log::start(&config.log);
        if let Some(tls) = &config.tls {
            input::warn_if_exposed(&tls.key);
        }
        let listeners = Listeners::bind(&config)?;
        let module = Arc::new(Module::load(&config.token)?);
        let keepers = PinFile::of(&config.token).into_iter().chain([Arc::new(PinVariable) as _]).collect();
        let pin = self.pin.stored(&config.token)?;
        let broker = Broker::start(config, module, keepers, pin, || {
            if !input::is_interactive() {
                refuse!(
                    Failed,
                    "there is no PIN for the token, and no unlock slot that could unseal the broker; set KEYWARD_PIN, or token.pin_file in the config"
                );
            }
            input::ask("Token PIN", "KEYWARD_PIN")
        })?;
        serve(&broker, listeners, async |_, mut signals| {
            signals.next().await;
            Ok(())
        })
    }
}

/// Serves until `work` returns, then drains the requests and logs out of the token. `work` gets the URL.
pub fn serve<T>(
    broker: &Arc<Broker>,
    listeners: Listeners,
    work: impl AsyncFnOnce(String, Signals) -> Result<T>,
) -> Result<T> {
    let url = listeners.url()?;
    let grpc = listeners.grpc_address();
    let outcome = listeners.serve(broker, async {
        let signals = Signals::new()?;
        if let Some(address) = &grpc {
            tracing::info!("gRPC is at {address}");
        }
        tracing::info!("listening on {url}, with AES by {}", Backend::current().name());
        work(url, signals).await
    });
    broker.close();
    outcome?
}

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn new() -> Result<Self> {
        let listen = |kind| signal(kind).map_err(Error::internal);
        Ok(Self { terminate: listen(SignalKind::terminate())?, interrupt: listen(SignalKind::interrupt())? })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
