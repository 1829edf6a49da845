//! Unlock slots. A random unlock key encrypts a secret, and each unlock slot wraps that key by its
//! own method, so that any one of them opens it. The formats are in `docs/unlock.md`.

mod add;
mod fido2;
mod key;
pub mod keyfile;
mod messages;
mod open;
mod passphrase;
mod quorum;
mod rekey;
mod secret_files;
mod slot;
mod table;
#[cfg(test)]
mod tests;
mod totp;

pub use fido2::{Fido2Proof, PrfOutput};
pub use key::{Protected, UnlockKey};
pub use messages::{AddedSlot, NewSlot, Proof, SlotKind, SlotView};
pub use open::UnlockOutcome;
pub use quorum::QuorumProgress;
pub use rekey::Rekeyed;
pub use secret_files::SecretFiles;
pub use table::SlotTable;
