//! The short-lived JWTs of devices. A device gets one by opening a sealed box, which proves that it
//! has its secret key.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use governor::clock::Clock;
use governor::{DefaultKeyedRateLimiter, Quota};
use josekit::jws::alg::hmac::{HmacJwsSigner, HmacJwsVerifier};
use josekit::jws::{HS256, JwsHeader, JwsSigner};
use josekit::jwt::{self, JwtPayload};

use super::throttle::too_soon;
use super::{Device, Role, unknown_token};
use crate::audit::Precondition;
use crate::crypto::sealed_box::{self, BoxPublicKey};
use crate::crypto::secret::{Bearer, KeyBytes, SecretKey, SecretText};
use crate::crypto::{mac, random};
use crate::custody::IntegrityKey;
use crate::store::{Db, DeviceRow, Durability, RunningRow, Tx};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::time::Time;

const PROOF_TTL: Duration = Duration::from_secs(120);
const LOGINS: Quota =
    Quota::per_second(NonZeroU32::new(1).unwrap()).allow_burst(NonZeroU32::new(30).unwrap());
const SALT: &str = "device token salt";
const KEY_CLAIM: &str = "key";

/// A token for one purpose is useless for any other.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Calls,
    /// Sealed to the old key, on the way to this new one.
    LeavingFor(&'a BoxPublicKey),
    /// Sealed to this new key.
    Arriving(&'a BoxPublicKey),
}

impl Purpose<'_> {
    fn audience(self) -> String {
        match self {
            Self::Calls => "keyward-device".into(),
            Self::LeavingFor(key) => format!("keyward-old-key:{}", key.fingerprint()),
            Self::Arriving(key) => format!("keyward-new-key:{}", key.fingerprint()),
        }
    }
}

pub struct DeviceTokens {
    signer: HmacJwsSigner,
    verifier: HmacJwsVerifier,
    ttl: Duration,
    /// By address too, so that a stranger who knows a device's id cannot shut it out.
    logins: DefaultKeyedRateLimiter<(Option<IpAddr>, Option<String>)>,
}

impl DeviceTokens {
    pub(super) fn new(db: &Db, integrity: &IntegrityKey, ttl: Duration) -> Result<Self> {
        // No backup holds the salt. Otherwise an old backup and its shares could forge a device's
        // tokens, and with those fetch keys that were stored long after it.
        let salt = db.write(Durability::Disk, |tx| {
            let value = tx.running(SALT)?.unwrap_or_else(|| random::bytes::<32>().into());
            tx.save(&RunningRow { id: SALT.into(), value: value.clone() }).map(|()| value)
        })?;
        let key: KeyBytes = mac::hkdf(integrity.expose(), Some(&salt), b"keyward device jwt v1");
        Ok(Self {
            signer: HS256.signer_from_bytes(key.expose()).map_err(Error::internal)?,
            verifier: HS256.verifier_from_bytes(key.expose()).map_err(Error::internal)?,
            ttl,
            logins: DefaultKeyedRateLimiter::keyed(LOGINS),
        })
    }

    /// Unknown ids share one allowance for each address.
    pub fn admit_login(&self, ip: Option<IpAddr>, device: Option<&DeviceRow>) -> Result<()> {
        self.logins.check_key(&(ip, device.map(|device| device.id.clone()))).map_err(|refused| {
            too_soon(
                Code::RateLimited,
                "this device has logged in too often",
                refused.wait_time_from(self.logins.clock().now()),
            )
        })
    }

    /// Bound to the device's present key, so that rotating the key ends it.
    pub fn issue(&self, device: &DeviceRow, purpose: Purpose) -> Result<Bearer> {
        let mut header = JwsHeader::new();
        let mut claims = JwtPayload::new();
        let now = SystemTime::now();
        header.set_token_type("JWT");
        claims.set_subject(&device.id);
        claims.set_audience(vec![purpose.audience()]);
        claims.set_issued_at(&whole_seconds(now));
        claims.set_expires_at(&whole_seconds(
            now + if matches!(purpose, Purpose::Calls) { self.ttl } else { PROOF_TTL },
        ));
        claims
            .set_claim(KEY_CLAIM, Some(sealed_box::fingerprint(&device.public_key).into()))
            .map_err(Error::internal)?;
        jwt::encode_with_signer(&claims, &header, &self.signer).map(Bearer::new).map_err(Error::internal)
    }

    pub fn proves(&self, token: &Bearer, device: &DeviceRow, purpose: Purpose) -> bool {
        self.claims(token, purpose)
            .is_ok_and(|(claims, _)| claims.subject() == Some(&device.id) && is_for_key_of(&claims, device))
    }

    pub(super) fn device_with(&self, db: &Db, token: &Bearer) -> Result<(Device, Time)> {
        let (claims, expires_at) = self.claims(token, Purpose::Calls)?;
        let device = db.read(|tx| active_device(tx, claims.subject().unwrap_or_default()))?;
        if !is_for_key_of(&claims, &device) {
            return Err(key_has_changed());
        }
        Ok((Device::new(device), expires_at))
    }

    fn claims(&self, token: &Bearer, purpose: Purpose) -> Result<(JwtPayload, Time)> {
        // josekit's own comparison of the MAC stops at the first byte that differs.
        let (signed, given) = token.expose().rsplit_once('.').ok_or_else(unknown_token)?;
        let expected = URL_SAFE_NO_PAD.encode(self.signer.sign(signed.as_bytes()).map_err(Error::internal)?);
        if given.len() != expected.len() || !openssl::memcmp::eq(given.as_bytes(), expected.as_bytes()) {
            return Err(unknown_token());
        }
        let (claims, _) =
            jwt::decode_with_verifier(token.expose(), &self.verifier).map_err(|_| unknown_token())?;
        if claims.audience() != Some(vec![&purpose.audience()]) {
            return Err(unknown_token());
        }
        let Some(left) = claims.expires_at().and_then(|expiry| expiry.duration_since(SystemTime::now()).ok())
        else {
            refuse!(Unauthenticated, "the device's token has expired; log in again");
        };
        Ok((claims, Time::now().plus(left)))
    }

    pub(super) fn sweep(&self) {
        self.logins.retain_recent();
    }
}

impl Precondition for DeviceRow {
    fn check(&self, tx: &mut Tx) -> Result<()> {
        if active_device(tx, &self.id)?.public_key == self.public_key {
            Ok(())
        } else {
            Err(key_has_changed())
        }
    }
}

fn active_device(tx: &mut Tx, id: &str) -> Result<DeviceRow> {
    let Some(device) = tx.device(id)? else {
        refuse!(DeviceRevoked, "this device has been revoked; have its owner enrol it again");
    };
    require_active_owner(tx, &device)?;
    Ok(device)
}

/// A device acts for its owner, so it gets nothing that the owner could not. Its wraps are kept, since
/// it may be a key's only holder, and it works again when the role is given back.
pub fn require_active_owner(tx: &mut Tx, device: &DeviceRow) -> Result<()> {
    let roles = tx.principal(&device.owner_id)?.map(|owner| Role::split(&owner.roles)).unwrap_or_default();
    if !roles.contains(&Role::User) && !roles.contains(&Role::Admin) {
        refuse!(
            Forbidden,
            "the device's owner does not have the role user, so the device is suspended; ask an admin"
        );
    }
    Ok(())
}

fn key_has_changed() -> Error {
    Code::Unauthenticated.with_message("the device's key has changed since this token was made; log in again")
}

fn is_for_key_of(claims: &JwtPayload, device: &DeviceRow) -> bool {
    claims.claim(KEY_CLAIM).and_then(|claim| claim.as_str())
        == Some(&sealed_box::fingerprint(&device.public_key))
}

/// Not every JWT library reads a fraction.
fn whole_seconds(time: SystemTime) -> SystemTime {
    SystemTime::UNIX_EPOCH
        + Duration::from_secs(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
}
