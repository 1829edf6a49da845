//! JSON Web Signatures, and the public keys that verify them.

mod compact;
mod jwk;

pub use compact::{Algorithm, Hs256Key, RSA_SIZES, Signer, Unverified, Verifier};
pub use jwk::{Jwks, PublicJwk};
