//! The public half of a JSON Web Key (RFC 7517).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::compact::{Algorithm, MIN_RSA_BITS, Verifier};
use crate::crypto::asymmetric::HashAlgorithm::{Sha256, Sha384, Sha512};
use crate::crypto::asymmetric::{Curve, PrivateKey, PublicComponents, PublicKey, SignatureScheme};
use crate::support::encoding::from_base64;
use crate::support::error::Result;

/// The public members of a JSON Web Key. Any others, private ones too, are dropped on the way in.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct PublicJwk {
    pub kty: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kid: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alg: Option<String>,
    #[serde(rename = "use", skip_serializing_if = "Option::is_none")]
    purpose: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_ops: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    crv: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    x: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    y: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    n: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    e: Option<String>,
}

impl PublicJwk {
    /// If no `kid` is given, the key's thumbprint becomes its `kid`.
    pub fn of(key: &PrivateKey, algorithm: Algorithm, kid: Option<&str>) -> Result<Self> {
        let encode = |bytes: Vec<u8>| Some(URL_SAFE_NO_PAD.encode(bytes));
        let of_type = |kty: &str, curve: Option<&str>| Self {
            kty: kty.into(),
            kid: None,
            alg: Some(algorithm.name().into()),
            purpose: Some("sig".into()),
            key_ops: None,
            crv: curve.map(Into::into),
            x: None,
            y: None,
            n: None,
            e: None,
        };
        let mut jwk = match key.public_components()? {
            PublicComponents::Rsa { modulus, exponent } => {
                Self { n: encode(modulus), e: encode(exponent), ..of_type("RSA", None) }
            }
            PublicComponents::Ec { curve, x, y } => {
                Self { x: encode(x), y: encode(y), ..of_type("EC", Some(curve.name())) }
            }
            PublicComponents::Ed25519(x) => Self { x: encode(x), ..of_type("OKP", Some("Ed25519")) },
            PublicComponents::Ed448(x) => Self { x: encode(x), ..of_type("OKP", Some("Ed448")) },
        };
        jwk.kid = Some(kid.map_or_else(|| jwk.thumbprint(), Into::into));
        Ok(jwk)
    }

    /// RFC 7638: the SHA-256 of the required members, in alphabetical order and without white space.
    fn thumbprint(&self) -> String {
        let kty = Some(self.kty.clone());
        let members = [
            ("crv", &self.crv),
            ("e", &self.e),
            ("kty", &kty),
            ("n", &self.n),
            ("x", &self.x),
            ("y", &self.y),
        ];
        let present: Vec<_> = members
            .iter()
            .filter_map(|(name, value)| Some(format!(r#""{name}":"{}""#, value.as_ref()?)))
            .collect();
        URL_SAFE_NO_PAD.encode(openssl::sha::sha256(format!("{{{}}}", present.join(",")).as_bytes()))
    }

    pub fn is_for_signatures(&self) -> bool {
        self.purpose.as_deref().is_none_or(|purpose| purpose == "sig")
            && self.key_ops.as_ref().is_none_or(|uses| uses.iter().any(|each| each == "verify"))
    }

    /// Compares numeric values, because some writers drop leading zeros and others add them.
    pub fn is_same_key(&self, other: &Self) -> bool {
        let number = |text: &Option<String>| {
            let bytes = from_base64(text.as_deref()?)?;
            Some(bytes.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<_>>())
        };
        let numbers = |jwk: &Self| [&jwk.x, &jwk.y, &jwk.n, &jwk.e].map(number);
        (&self.kty, &self.crv) == (&other.kty, &other.crv) && numbers(self) == numbers(other)
    }

    /// `None` unless this key may be used with `algorithm`. It must suit the key's type, curve and size, and
    /// equal the key's `alg` if the key has one. Other issuers use more algorithms than we sign with.
    pub fn verifier(&self, algorithm: &str) -> Option<Verifier> {
        if !self.is_for_signatures() || self.alg.as_ref().is_some_and(|own| own != algorithm) {
            return None;
        }
        let components = self.components()?;
        let scheme = match (algorithm, &components) {
            (_, PublicComponents::Rsa { modulus, .. }) if is_too_short(modulus) => return None,
            ("RS256", PublicComponents::Rsa { .. }) => SignatureScheme::RsaPkcs1(Sha256),
            ("RS384", PublicComponents::Rsa { .. }) => SignatureScheme::RsaPkcs1(Sha384),
            ("RS512", PublicComponents::Rsa { .. }) => SignatureScheme::RsaPkcs1(Sha512),
            ("PS256", PublicComponents::Rsa { .. }) => SignatureScheme::RsaPss(Sha256),
            ("ES256", PublicComponents::Ec { curve: Curve::P256, .. }) => SignatureScheme::Ecdsa(Sha256),
            ("ES384", PublicComponents::Ec { curve: Curve::P384, .. }) => SignatureScheme::Ecdsa(Sha384),
            ("ES512", PublicComponents::Ec { curve: Curve::P521, .. }) => SignatureScheme::Ecdsa(Sha512),
            ("EdDSA", PublicComponents::Ed25519(_) | PublicComponents::Ed448(_)) => SignatureScheme::EdDsa,
            _ => return None,
        };
        Some(Verifier::new(PublicKey::from_components(&components)?, scheme, algorithm))
    }

    fn components(&self) -> Option<PublicComponents> {
        let decode = |member: &Option<String>| URL_SAFE_NO_PAD.decode(member.as_ref()?).ok();
        Some(match (self.kty.as_str(), self.crv.as_deref()) {
            ("RSA", _) => PublicComponents::Rsa { modulus: decode(&self.n)?, exponent: decode(&self.e)? },
            ("EC", Some(name)) => {
                let curve = Curve::ALL.into_iter().find(|curve| curve.name() == name)?;
                PublicComponents::Ec { curve, x: decode(&self.x)?, y: decode(&self.y)? }
            }
            ("OKP", Some("Ed25519")) => PublicComponents::Ed25519(decode(&self.x)?),
            ("OKP", Some("Ed448")) => PublicComponents::Ed448(decode(&self.x)?),
            _ => return None,
        })
    }
}

/// Counts whole bytes, because some generators make a "2048-bit" modulus of 2047 bits.
fn is_too_short(modulus: &[u8]) -> bool {
    let significant_bytes = modulus.iter().skip_while(|byte| **byte == 0).count();
    significant_bytes * 8 < MIN_RSA_BITS as usize
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Jwks {
    pub keys: Vec<PublicJwk>,
}
