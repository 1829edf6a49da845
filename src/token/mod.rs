//! The PKCS#11 token: the only user of `cryptoki`.

mod check;
mod connection;
mod failure;
mod gcm;
mod keys;
mod leaks;
mod login;
mod module;
mod objects;
mod one_shot;
mod pool;
mod selector;
mod session;
mod settings;
mod slots;
pub mod softhsm;
mod supervisor;
mod templates;

pub use check::Fitness;
pub use gcm::{NonceMode, Wrapped};
pub use keys::{Blob, EnvelopeKey, EnvelopeKind, ImportedKey, MasterKey, ObjectName};
pub use leaks::Leak;
pub use login::Login;
pub use module::Module;
pub use objects::TokenObject;
pub use pool::Token;
pub use selector::Selector;
pub use session::TokenSession;
pub use settings::TokenSettings;
pub use slots::{PinState, TokenSlot};
