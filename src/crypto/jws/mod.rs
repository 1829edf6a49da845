//! JSON Web Signatures, and the public keys that verify them.

mod compact;
mod foreign;
mod jwk;

pub use compact::{Algorithm, Hs256Key, RSA_SIZES, Signer, Unverified, Verifier};
pub use foreign::{ForeignKey, UnusableKey};
pub use jwk::{Jwks, PublicJwk, VERIFIED_ALGORITHMS};
