//! The client side: the HTTP client, and the agent that runs on a device.

mod client;
mod folder;
mod handover;
mod install;
mod session;
mod sync;
mod tls;

pub use client::Client;
pub use folder::DeviceFolder;
pub use handover::Handover;
pub use session::Session;
pub use sync::{Outcome, Report, Syncer};
pub use tls::has_client_certificate;
