//! The OIDC and Kubernetes issuers whose JWTs the config trusts, and their public keys.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::crypto::jws::{PublicJwk, Unverified};
use crate::crypto::jwt::{Claims, Expected, JwtError};
use crate::crypto::pki;
use crate::crypto::secret::{Bearer, SecretText};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::time::Time;
use crate::support::{files, http, json, text};

const CLOCK_SKEW: Duration = Duration::from_secs(30);
/// Anyone can send a JWT with an unknown `kid`. Without this limit, each one would cause a fetch.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
/// While an issuer is unreachable, its last keys are trusted for this long.
const MAX_KEY_AGE: Duration = Duration::from_secs(3600);

/// An `[[auth.jwt]]` table of the config.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerSettings {
    pub issuer: String,
    audience: String,
    /// If neither this nor `jwks_file` is set, the URL comes from the issuer's discovery document.
    jwks_url: Option<String>,
    pub jwks_file: Option<PathBuf>,
    /// CA certificates to trust instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// A bearer token for fetching the keys, which Kubernetes asks for.
    pub token_file: Option<PathBuf>,
    #[serde(default = "IssuerSettings::default_claim")]
    claim: String,
}

struct Issuer {
    settings: IssuerSettings,
    keys: RwLock<Option<(Arc<[PublicJwk]>, Instant)>>,
    last_fetch: Mutex<Option<Instant>>,
    is_down: AtomicBool,
    has_withdrawn_key: AtomicBool,
}

pub(super) struct Issuers(Vec<Issuer>);

pub(super) struct VerifiedJwt<'a> {
    pub issuer: &'a str,
    pub claim: &'a str,
    pub subject: String,
    pub expires_at: Time,
}

impl Issuers {
    pub fn new(all: &[IssuerSettings]) -> Self {
        Self(
            all.iter()
                .map(|settings| Issuer {
                    settings: settings.clone(),
                    keys: RwLock::default(),
                    last_fetch: Mutex::default(),
                    is_down: AtomicBool::default(),
                    has_withdrawn_key: AtomicBool::default(),
                })
                .collect(),
        )
    }

    pub fn claim_of(&self, issuer: &str) -> Option<&str> {
        self.find(issuer).map(|found| found.settings.claim.as_str())
    }

    /// Whether the JWT's `iss` is a configured issuer. This verifies nothing.
    pub fn is_from_known_issuer(&self, jwt: &str) -> bool {
        !self.0.is_empty() && self.parse(jwt).is_some()
    }

    pub fn verify(&self, jwt: &str) -> Result<VerifiedJwt<'_>> {
        let refused = |jwt_error: JwtError| {
            Code::Unauthenticated.with_message(format!(
                "the JWT is refused: {}; get a new one from its issuer",
                jwt_error.description()
            ))
        };
        let (jwt, claims, issuer) = self.parse(jwt).ok_or_else(|| refused(JwtError::Malformed))?;
        let IssuerSettings { issuer: name, audience, claim, .. } = &issuer.settings;
        let is_candidate = |key: &PublicJwk| {
            (jwt.header.kid.is_none() || key.kid == jwt.header.kid) && key.is_for_signatures()
        };
        let has_signed = |keys: &[PublicJwk]| {
            let mut verifiers =
                keys.iter().filter(|key| is_candidate(key)).filter_map(|key| key.verifier(&jwt.header.alg));
            verifiers.any(|verifier| verifier.accepts(&jwt))
        };
        // Refetch after any failure, not only for an unknown `kid`: some issuers send no `kid`, or reuse it
        // for their next key.
        if !issuer.trusted_keys().is_ok_and(|keys| has_signed(&keys)) {
            issuer.fetch();
            let keys = issuer.trusted_keys()?;
            if !has_signed(&keys) {
                return Err(refused(if keys.iter().any(is_candidate) {
                    JwtError::BadSignature
                } else {
                    JwtError::UnknownKey
                }));
            }
        }
        let expected = Expected { issuer: Some(name), audience: Some(audience), leeway: CLOCK_SKEW };
        claims.check(&expected, Time::now()).map_err(refused)?;
        // Many issuers let a user enter any address, so an unverified one proves nothing.
        if claim == "email"
            && claims.get::<Value>("email_verified").is_some_and(|is| is != true && is != "true")
        {
            refuse!(Unauthenticated, "the JWT's email is not verified; verify it with the issuer");
        }
        match (claims.get(claim), claims.time("exp")) {
            (Some(_), Ok(Some(expires_at))) if expires_at <= Time::now() => Err(refused(JwtError::Expired)),
            (Some(subject), Ok(Some(expires_at))) => {
                Ok(VerifiedJwt { issuer: name, claim, subject, expires_at })
            }
            _ => refuse!(Unauthenticated, "the JWT lacks exp or {claim}; have its issuer add them"),
        }
    }

    /// Refetches the keys of the issuers in use. Returns whether any issuer has withdrawn a key.
    pub fn refresh(&self) -> bool {
        for issuer in &self.0 {
            let is_in_use = issuer.keys.read().is_some();
            if is_in_use {
                issuer.fetch();
            }
        }
        self.take_withdrawals()
    }

    /// Whether some key has been withdrawn since this was last asked.
    pub fn take_withdrawals(&self) -> bool {
        let mut any_withdrawn = false;
        for issuer in &self.0 {
            any_withdrawn |= issuer.has_withdrawn_key.swap(false, SeqCst);
        }
        any_withdrawn
    }

    fn parse<'a>(&self, jwt: &'a str) -> Option<(Unverified<'a>, Claims, &Issuer)> {
        let jwt = Unverified::parse(jwt)?;
        let claims = Claims::parse(&jwt.payload).ok()?;
        let issuer = self.find(&claims.get::<String>("iss")?)?;
        Some((jwt, claims, issuer))
    }

    fn find(&self, name: &str) -> Option<&Issuer> {
        self.0.iter().find(|issuer| issuer.settings.issuer == name)
    }
}

impl Issuer {
    fn trusted_keys(&self) -> Result<Arc<[PublicJwk]>> {
        match &*self.keys.read() {
            Some((keys, fetched)) if fetched.elapsed() < MAX_KEY_AGE => Ok(keys.clone()),
            _ => refuse!(
                IssuerUnavailable,
                "the keys of the JWT's issuer cannot be fetched; try again, and have an operator read the broker's log"
            ),
        }
    }

    fn fetch(&self) {
        // Wait only briefly for another thread's fetch, and not at all if the issuer is down. Otherwise an
        // issuer that hangs would tie up every worker thread.
        let lock_timeout = if self.is_down.load(SeqCst) { Duration::ZERO } else { Duration::from_secs(1) };
        let Some(mut last_fetch) = self.last_fetch.try_lock_for(lock_timeout) else { return };
        if last_fetch.is_some_and(|at| at.elapsed() < MIN_FETCH_INTERVAL) {
            return;
        }
        let fetched = self.settings.fetch_keys();
        *last_fetch = Some(Instant::now());
        self.is_down.store(fetched.is_err(), SeqCst);
        match fetched {
            Ok(keys) => {
                let old = self.keys.write().replace((keys.clone(), Instant::now()));
                let is_gone = |old_key| keys.iter().all(|key| !key.is_same_key(old_key));
                if old.as_ref().is_some_and(|(old, _)| old.iter().any(is_gone)) {
                    self.has_withdrawn_key.store(true, SeqCst);
                }
            }
            Err(error) => tracing::warn!("the keys of {} cannot be fetched: {error}", self.settings.issuer),
        }
    }
}

impl IssuerSettings {
    fn default_claim() -> String {
        "sub".into()
    }

    pub fn check(&self) -> Result<()> {
        if self.audience.is_empty() || (self.jwks_file.is_some() && self.jwks_url.is_some()) {
            refuse!(
                Invalid,
                "an [[auth.jwt]] table has an empty audience, or both jwks_url and jwks_file; correct it"
            );
        }
        if self.jwks_file.is_some() {
            Ok(())
        } else {
            require_secure_url(self.jwks_url.as_ref().unwrap_or(&self.issuer))
        }
    }

    fn fetch_keys(&self) -> Result<Arc<[PublicJwk]>> {
        #[derive(Deserialize)]
        struct Discovery {
            issuer: String,
            jwks_uri: String,
        }
        #[derive(Deserialize)]
        struct Keys {
            keys: Vec<Value>,
        }
        let discovery_url = format!("{}/.well-known/openid-configuration", self.issuer.trim_end_matches('/'));
        let token_file = self.token_file.as_deref();
        let Keys { keys } = match (&self.jwks_file, &self.jwks_url) {
            (Some(path), _) => json::in_file(json::skip_leading_text(&text::decode(&files::read(path)?)))?,
            (None, Some(url)) => self.get(url, token_file)?,
            (None, None) => match self.get(&discovery_url, token_file)? {
                Discovery { issuer, jwks_uri } if issuer == self.issuer => self.get_discovered(&jwks_uri)?,
                _ => refuse!(
                    IssuerUnavailable,
                    "its discovery document is that of another issuer; correct `issuer`, or set jwks_url"
                ),
            },
        };
        // RFC 7517 says to ignore keys that are not understood.
        Ok(keys.into_iter().filter_map(|key| serde_json::from_value(key).ok()).collect())
    }

    /// Fetches a URL that came from the discovery document, and so is less trusted than the config.
    fn get_discovered<T: DeserializeOwned>(&self, url: &str) -> Result<T> {
        let is_https = url.starts_with("https://");
        if self.issuer.starts_with("https://") && !is_https {
            refuse!(
                IssuerUnavailable,
                "its discovery document names keys that would not come over https; set jwks_url"
            );
        }
        // Send `token_file` only to the issuer's origin, or to a host certified by the configured CA.
        // Kubernetes needs the latter, because it names its API server's own address.
        if http::is_same_origin(url, &self.issuer) || (is_https && self.ca_file.is_some()) {
            return self.get(url, self.token_file.as_deref());
        }
        self.get(url, None).map_err(|error| match self.token_file {
            Some(_) => error.context("token_file was not sent to another origin; set jwks_url to allow that"),
            None => error,
        })
    }

    fn get<T: DeserializeOwned>(&self, url: &str, token_file: Option<&Path>) -> Result<T> {
        require_secure_url(url)?;
        let authorities =
            self.ca_file.as_deref().map(|path| pki::certificates_in(&files::read(path)?)).transpose()?;
        let config =
            http::agent_for(url, authorities.as_deref(), None)?.timeout_global(Some(FETCH_TIMEOUT)).build();
        let mut request = ureq::Agent::from(config).get(url);
        if let Some(path) = token_file {
            request =
                request.header("authorization", format!("Bearer {}", Bearer::from_file(path)?.expose()));
        }
        let failed = |cause: ureq::Error| Code::IssuerUnavailable.with_message(format!("{url}: {cause}"));
        let body = request
            .call()
            .and_then(|mut reply| reply.body_mut().with_config().limit(1 << 20).read_to_string());
        json::in_file(&body.map_err(failed)?).map_err(|error: Error| error.context(url))
    }
}

/// Requires https or loopback. Anyone who could alter the keys in transit could act as any bound principal.
fn require_secure_url(url: &str) -> Result<()> {
    if !(url.starts_with("https://") || (url.starts_with("http://") && http::is_loopback(url))) {
        refuse!(
            Invalid,
            "the keys of an [[auth.jwt]] issuer would not come over https; give an https jwks_url, or a jwks_file"
        );
    }
    Ok(())
}
