//! The credential that a request carries, before it has been verified.

use std::sync::Arc;

use super::ClientCertificate;
use crate::crypto::secret::{Bearer, SecretText};

#[derive(Clone)]
pub enum PresentedCredential {
    Bearer(Bearer),
    Certificate(Arc<ClientCertificate>),
}

impl PresentedCredential {
    /// As in OpenBao, `X-Vault-Token` takes precedence: a gateway may add its own, stronger bearer token.
    pub fn in_headers(vault_token: Option<&[u8]>, authorization: Option<&str>) -> Option<Self> {
        let bearer = |token: &str| Self::Bearer(Bearer::new(token.trim()));
        if let Some(token) = vault_token.filter(|token| !token.trim_ascii().is_empty()) {
            return Some(bearer(&String::from_utf8_lossy(token)));
        }
        let (scheme, token) = authorization?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| bearer(token))
    }
}
