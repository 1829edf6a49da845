//! A new key and its self-signed certificate.

use openssl::asn1::Asn1Time;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::x509::{X509, X509Name};

use super::{Value, json};

#[derive(Clone)]
pub struct Pair {
    pub name: String,
    pub certificate_pem: String,
    pub key_pem: String,
    /// PKCS#8.
    pub key_der: Vec<u8>,
    pub fingerprint: String,
}

impl Pair {
    pub fn new() -> Self {
        Self::generate().unwrap()
    }

    fn generate() -> Result<Self, Box<dyn std::error::Error>> {
        let name = format!("host-{:x}.example", fastrand::u64(..));
        let key = PKey::from_ec_key(EcKey::generate(&*EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?)?)?;
        let mut subject = X509Name::builder()?;
        subject.append_entry_by_nid(Nid::COMMONNAME, &name)?;
        let subject = subject.build();
        let mut certificate = X509::builder()?;
        certificate.set_subject_name(&subject)?;
        certificate.set_issuer_name(&subject)?;
        certificate.set_pubkey(&key)?;
        certificate.set_not_before(&*Asn1Time::days_from_now(0)?)?;
        certificate.set_not_after(&*Asn1Time::days_from_now(30)?)?;
        certificate.sign(&key, MessageDigest::sha256())?;
        Ok(Self {
            name,
            certificate_pem: String::from_utf8(certificate.build().to_pem()?)?,
            key_pem: String::from_utf8(key.private_key_to_pem_pkcs8()?)?,
            key_der: key.private_key_to_pkcs8()?,
            fingerprint: hex::encode(openssl::sha::sha256(&key.public_key_to_der()?)),
        })
    }

    /// The request body that uploads this pair, with `fields` added or replaced.
    pub fn upload(&self, fields: Value) -> Value {
        let mut body =
            json!({"name": self.name, "certificate": self.certificate_pem, "private_key": self.key_pem});
        body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        body
    }
}
