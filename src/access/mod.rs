//! Who may do what: principals, their roles and credentials, and the tokens of devices.

mod caller;
mod credentials;
mod device_tokens;
mod issuers;
mod login;
mod policies;
mod presented;
mod principals;
mod rules;
pub mod throttle;
mod workloads;

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use sha2::{Digest, Sha256};

pub use caller::{
    Admin, Anyone, Auditor, Authenticated, Caller, Device, Enroller, Officer, Owner, Permit, Role, Scope,
    Staff,
};
pub use credentials::{IssuedToken, NewToken, TokenList, TokenView, WhoAmI, issue_credential, new_bearer};
pub use device_tokens::{DeviceTokens, Purpose, require_active_owner};
pub use login::{LoginRequest, PasswordChange};
pub use policies::{PolicyList, PolicyView};
pub use presented::PresentedCredential;
pub use principals::{
    CreatedPrincipal, NewPrincipal, PrincipalChange, PrincipalList, PrincipalView, add_root, folded,
    principal_named,
};
pub use rules::{Action, Effect, Resource, Rule};
pub use workloads::{ClientCertificate, Workload};

use crate::crypto::mac::MacKey;
use crate::crypto::password::Pepper;
use crate::crypto::secret::{Bearer, SecretText};
use crate::custody::IntegrityKey;
use crate::store::{Change, Db, Durability};
use crate::support::cache::Cache;
use crate::support::error::{Code, Error, Result};
use crate::support::text::API_TOKEN_PREFIX;
use crate::support::time::{Span, Time};

const CACHED_CALLERS: usize = 32_768;
const CALLER_TTL: Duration = Duration::from_secs(600);

/// The `[auth]` table of the config.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct AuthSettings {
    pub login_ttl: Span,
    /// For API tokens that are made without an `expires_in`. Unset, those never expire.
    pub token_ttl: Option<Span>,
    pub device_token_ttl: Span,
    pub fresh_login_to_enroll: bool,
    pub jwt: Vec<issuers::IssuerSettings>,
}

impl Default for AuthSettings {
    fn default() -> Self {
        Self {
            login_ttl: Span::seconds(8 * 3600),
            token_ttl: None,
            device_token_ttl: Span::seconds(900),
            fresh_login_to_enroll: false,
            jwt: Vec::new(),
        }
    }
}

/// By the hash of what they showed, with its expiry.
type Callers = Cache<(bool, [u8; 32]), (Authenticated, Option<Time>)>;

pub struct Access {
    db: Db,
    pub settings: AuthSettings,
    pub device_tokens: DeviceTokens,
    issuers: issuers::Issuers,
    pepper: Pepper,
    /// Hides the names that logins were tried with, some of which are passwords.
    name_key: MacKey,
    callers: Arc<Callers>,
    rules: Arc<Cache<(), policies::Rules>>,
}

impl Access {
    pub fn new(db: Db, integrity: &IntegrityKey, settings: AuthSettings) -> Result<Self> {
        let callers = Arc::new(Cache::new(CACHED_CALLERS));
        let rules = Arc::new(Cache::new(1));
        let caches = (rules.clone(), callers.clone());
        db.listen(move |change| {
            if matches!(change, Change::Access | Change::Everything) {
                // In this order, or a caller could be cached anew with the old rules.
                caches.0.clear();
                caches.1.clear();
            }
        });
        Ok(Self {
            device_tokens: DeviceTokens::new(&db, integrity, settings.device_token_ttl.0)?,
            db,
            issuers: issuers::Issuers::new(&settings.jwt),
            settings,
            pepper: integrity.derive("keyward password pepper v1"),
            name_key: integrity.derive("keyward login name v1"),
            callers,
            rules,
        })
    }

    /// The path of a repeated call: no database, no blocking.
    pub fn cached_caller(&self, shown: &PresentedCredential) -> Option<Authenticated> {
        let (identity, expires_at) = self.callers.get(&key_of(shown))?;
        expires_at.is_none_or(|expiry| Time::now() < expiry).then_some(identity)
    }

    pub fn authenticate(&self, shown: &PresentedCredential) -> Result<Authenticated> {
        let ticket = self.callers.ticket();
        let (identity, expires_at) = self.identify(shown)?;
        self.callers.insert(ticket, key_of(shown), (identity.clone(), expires_at), CALLER_TTL);
        Ok(identity)
    }

    fn identify(&self, shown: &PresentedCredential) -> Result<(Authenticated, Option<Time>)> {
        let (principal, credential) = match shown {
            PresentedCredential::Certificate(certificate) => self.holder_of_certificate(certificate)?,
            PresentedCredential::Bearer(bearer) if bearer.expose().starts_with(API_TOKEN_PREFIX) => {
                self.db.read(|tx| credentials::holder_of(tx, &hash_of(bearer)))?
            }
            PresentedCredential::Bearer(bearer) if self.issuers.is_named_in(bearer.expose()) => {
                self.holder_of_jwt(bearer.expose())?
            }
            PresentedCredential::Bearer(bearer) => {
                let (device, expires_at) = self.device_tokens.device_with(&self.db, bearer)?;
                return Ok((Authenticated::Device(device), Some(expires_at)));
            }
        };
        let expires_at = credential.expires_at;
        Ok((
            Authenticated::Principal(Arc::new(Caller::new(&principal, credential, self.all_rules()?))),
            expires_at,
        ))
    }

    pub fn sweep(&self) -> Result<()> {
        if self.issuers.refresh() {
            self.callers.clear();
        }
        self.callers.sweep();
        self.device_tokens.sweep();
        // A day's grace, in which an expired token is still named as such and failures still count.
        let before = Time::now().minus(Duration::from_secs(86_400));
        self.db.write(Durability::Process, |tx| tx.delete_expired_access(before))
    }
}

/// The flag keeps a bearer token from ever being taken for a certificate.
fn key_of(shown: &PresentedCredential) -> (bool, [u8; 32]) {
    match shown {
        PresentedCredential::Bearer(bearer) => (false, hash_of(bearer)),
        PresentedCredential::Certificate(certificate) => (true, certificate.fingerprint),
    }
}

/// A plain hash will do, as tokens are 256 random bits.
fn hash_of(bearer: &Bearer) -> [u8; 32] {
    Sha256::digest(bearer.expose()).into()
}

fn unknown_token() -> Error {
    Code::Unauthenticated
        .with_message("the token is unknown or has been revoked; log in again, or ask an admin for a new one")
}
