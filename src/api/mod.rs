//! The doors of the broker. They parse, call and render; the rules are below them.

mod budget;
mod connections;
pub mod console;
mod grpc;
mod http;
mod peer;
pub mod rest;
mod server;
mod tls;
mod vault_headers;
mod visit;

pub use server::Listeners;
