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
use crate::crypto::jwt::{Claims, Expected, Flaw};
use crate::crypto::pki;
use crate::crypto::secret::{Bearer, SecretText};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::time::Time;
use crate::support::{files, http, json, text};

const CLOCKS_DIFFER_BY: Duration = Duration::from_secs(30);
/// Anyone can send a token with an unknown `kid`, and each would otherwise cause a fetch.
const BETWEEN_FETCHES: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
/// While an issuer is unreachable, its last keys are trusted for this long.
const MAX_TRUST: Duration = Duration::from_secs(3600);

/// An `[[auth.jwt]]` table of the config.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerSettings {
    pub issuer: String,
    audience: String,
    /// Without this or `jwks_file`, the issuer's discovery document names it.
    jwks_url: Option<String>,
    pub jwks_file: Option<PathBuf>,
    /// In place of the system's CAs.
    pub ca_file: Option<PathBuf>,
    /// A bearer token for fetching the keys, which Kubernetes asks for.
    pub token_file: Option<PathBuf>,
    #[serde(default = "IssuerSettings::usual_claim")]
    claim: String,
}

struct Issuer {
    settings: IssuerSettings,
    keys: RwLock<Option<(Arc<[PublicJwk]>, Instant)>>,
    last_try: Mutex<Option<Instant>>,
    is_down: AtomicBool,
    has_withdrawn_key: AtomicBool,
}

pub(super) struct Issuers(Vec<Issuer>);

pub(super) struct Vouched<'a> {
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
                    last_try: Mutex::default(),
                    is_down: AtomicBool::default(),
                    has_withdrawn_key: AtomicBool::default(),
                })
                .collect(),
        )
    }

    pub fn claim_of(&self, issuer: &str) -> Option<&str> {
        self.named(issuer).map(|found| found.settings.claim.as_str())
    }

    /// Whether the token is for this to judge. Nothing in it has been checked.
    pub fn is_named_in(&self, token: &str) -> bool {
        !self.0.is_empty() && self.parse(token).is_some()
    }

    pub fn verify(&self, token: &str) -> Result<Vouched<'_>> {
        let refused = |flaw: Flaw| {
            Code::Unauthenticated.with_message(format!(
                "the JWT is refused: {}; get a new one from its issuer",
                flaw.in_words()
            ))
        };
        let (token, claims, issuer) = self.parse(token).ok_or_else(|| refused(Flaw::Malformed))?;
        let IssuerSettings { issuer: name, audience, claim, .. } = &issuer.settings;
        let fits = |key: &PublicJwk| {
            (token.header.kid.is_none() || key.kid == token.header.kid) && key.is_for_signatures()
        };
        let has_signed = |keys: &[PublicJwk]| {
            let mut verifiers =
                keys.iter().filter(|key| fits(key)).filter_map(|key| key.verifier(&token.header.alg));
            verifiers.any(|verifier| verifier.accepts(&token))
        };
        // Not only for an unknown `kid`: some issuers send none, or keep it for the next key.
        if !issuer.trusted_keys().is_ok_and(|keys| has_signed(&keys)) {
            issuer.fetch();
            let keys = issuer.trusted_keys()?;
            if !has_signed(&keys) {
                return Err(refused(if keys.iter().any(fits) {
                    Flaw::BadSignature
                } else {
                    Flaw::UnknownKey
                }));
            }
        }
        let expected = Expected { issuer: Some(name), audience: Some(audience), leeway: CLOCKS_DIFFER_BY };
        claims.check(&expected, Time::now()).map_err(refused)?;
        // Many issuers let a user type in any address.
        if claim == "email"
            && claims.get::<Value>("email_verified").is_some_and(|is| is != true && is != "true")
        {
            refuse!(Unauthenticated, "the JWT's email is not verified; verify it with the issuer");
        }
        match (claims.get(claim), claims.time("exp")) {
            (Some(_), Ok(Some(expires_at))) if expires_at <= Time::now() => Err(refused(Flaw::Expired)),
            (Some(subject), Ok(Some(expires_at))) => Ok(Vouched { issuer: name, claim, subject, expires_at }),
            _ => refuse!(Unauthenticated, "the JWT lacks exp or {claim}; have its issuer add them"),
        }
    }

    /// Says whether some key has been withdrawn.
    pub fn refresh(&self) -> bool {
        self.0.iter().filter(|issuer| issuer.keys.read().is_some()).for_each(Issuer::fetch);
        self.take_withdrawals()
    }

    /// Whether some key has been withdrawn since this was last asked.
    pub fn take_withdrawals(&self) -> bool {
        self.0.iter().filter(|issuer| issuer.has_withdrawn_key.swap(false, SeqCst)).count() > 0
    }

    fn parse<'a>(&self, token: &'a str) -> Option<(Unverified<'a>, Claims, &Issuer)> {
        let token = Unverified::parse(token)?;
        let claims = Claims::parse(&token.payload).ok()?;
        let issuer = self.named(&claims.get::<String>("iss")?)?;
        Some((token, claims, issuer))
    }

    fn named(&self, name: &str) -> Option<&Issuer> {
        self.0.iter().find(|issuer| issuer.settings.issuer == name)
    }
}

impl Issuer {
    fn trusted_keys(&self) -> Result<Arc<[PublicJwk]>> {
        match &*self.keys.read() {
            Some((keys, fetched)) if fetched.elapsed() < MAX_TRUST => Ok(keys.clone()),
            _ => refuse!(
                IssuerUnavailable,
                "the keys of the JWT's issuer cannot be fetched; try again, and have an operator read the broker's log"
            ),
        }
    }

    fn fetch(&self) {
        // Calls that waited for an issuer that hangs would take every thread of the pool.
        let patience = if self.is_down.load(SeqCst) { Duration::ZERO } else { Duration::from_secs(1) };
        let Some(mut last_try) = self.last_try.try_lock_for(patience) else { return };
        if last_try.is_some_and(|at| at.elapsed() < BETWEEN_FETCHES) {
            return;
        }
        let fetched = self.settings.fetch_keys();
        *last_try = Some(Instant::now());
        self.is_down.store(fetched.is_err(), SeqCst);
        match fetched {
            Ok(keys) => {
                let old = self.keys.write().replace((keys.clone(), Instant::now()));
                let is_gone = |was| keys.iter().all(|key| !key.is_same_key(was));
                if old.as_ref().is_some_and(|(old, _)| old.iter().any(is_gone)) {
                    self.has_withdrawn_key.store(true, SeqCst);
                }
            }
            Err(error) => tracing::warn!("the keys of {} cannot be fetched: {error}", self.settings.issuer),
        }
    }
}

impl IssuerSettings {
    fn usual_claim() -> String {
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
            require_private_path(self.jwks_url.as_ref().unwrap_or(&self.issuer))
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
            (Some(path), _) => json::in_file(json::within_text(&text::decode(&files::read(path)?)))?,
            (None, Some(url)) => self.get(url, token_file)?,
            (None, None) => match self.get(&discovery_url, token_file)? {
                Discovery { issuer, jwks_uri } if issuer == self.issuer => self.get_discovered(&jwks_uri)?,
                _ => refuse!(
                    IssuerUnavailable,
                    "its discovery document is that of another issuer; correct `issuer`, or set jwks_url"
                ),
            },
        };
        // RFC 7517 has a reader pass over the keys that it does not understand.
        Ok(keys.into_iter().filter_map(|key| serde_json::from_value(key).ok()).collect())
    }

    /// For a URL that the issuer chose, and not the operator.
    fn get_discovered<T: DeserializeOwned>(&self, url: &str) -> Result<T> {
        let is_https = url.starts_with("https://");
        if self.issuer.starts_with("https://") && !is_https {
            refuse!(
                IssuerUnavailable,
                "its discovery document names keys that would not come over https; set jwks_url"
            );
        }
        // Kubernetes names its API server's own address, which the cluster's CA vouches for.
        if http::is_same_origin(url, &self.issuer) || (is_https && self.ca_file.is_some()) {
            return self.get(url, self.token_file.as_deref());
        }
        self.get(url, None).map_err(|error| match self.token_file {
            Some(_) => error.context("token_file was not sent to another origin; set jwks_url to allow that"),
            None => error,
        })
    }

    fn get<T: DeserializeOwned>(&self, url: &str, token_file: Option<&Path>) -> Result<T> {
        require_private_path(url)?;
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

/// Whoever could change the keys on their way could become any bound principal.
fn require_private_path(url: &str) -> Result<()> {
    if !(url.starts_with("https://") || (url.starts_with("http://") && http::is_loopback(url))) {
        refuse!(
            Invalid,
            "the keys of an [[auth.jwt]] issuer would not come over https; give an https jwks_url, or a jwks_file"
        );
    }
    Ok(())
}
