//! Certificates, put in order from the leaf upwards. Nothing here decides whether to trust them.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use openssl::asn1::Asn1Time;
use openssl::x509::{X509, X509Ref, X509VerifyResult};

use super::ber::Value;
use super::pem;
use crate::crypto::asymmetric::PrivateKey;
use crate::support::error::{Code, Error, Result};
use crate::support::text::{printable, truncated};
use crate::support::time::Time;

const MAX_SUBJECT_LEN: usize = 1024;

pub struct Certificate {
    pub x509: X509,
    pub in_certificate_file: bool,
    der: Vec<u8>,
    not_after: Time,
}

/// Each certificate once, in the order given.
pub fn parse(certificate_file: &[Vec<u8>], key_file: &[Vec<u8>]) -> Result<Vec<Certificate>> {
    let mut seen = HashSet::new();
    let all = certificate_file.iter().chain(key_file).enumerate();
    all.filter(|(_, der)| seen.insert(*der))
        .map(|(index, der)| Certificate::parse(der, index < certificate_file.len()).ok_or_else(damaged))
        .collect()
}

pub fn damaged() -> Error {
    Code::BadCertificate.with_message("a certificate is damaged or cut short; copy the whole file again")
}

pub fn expiry_of(certificate: &X509Ref) -> Option<Time> {
    let since_1970 = Asn1Time::from_unix(0).ok()?.diff(certificate.not_after()).ok()?;
    Some(Time::from_seconds(i64::from(since_1970.days) * 86_400 + i64::from(since_1970.secs)))
}

impl Certificate {
    fn parse(bytes: &[u8], in_certificate_file: bool) -> Option<Self> {
        // The chain is public, so whatever follows the certificate, such as a key, is dropped.
        let der = Value::first(bytes)?.0.encoding.to_vec();
        let x509 = X509::from_der(&der).ok()?;
        let not_after = expiry_of(&x509)?;
        Some(Self { x509, in_certificate_file, der, not_after })
    }

    pub fn is_for(&self, key: &PrivateKey) -> bool {
        self.x509.public_key().is_ok_and(|public| key.has_public_key(&public))
    }

    /// Compares names and key identifiers. It does not verify the signature.
    pub fn issued(&self, other: &Self) -> bool {
        self.x509.issued(&other.x509) == X509VerifyResult::OK
    }

    /// A hash that ignores case and string types, as the comparison of names must.
    pub fn name(&self) -> u32 {
        self.x509.subject_name_hash()
    }

    /// `None` if the certificate is its own issuer.
    pub fn issuer_name(&self) -> Option<u32> {
        let own_key_id = self.key_id();
        let own_key = self.issuer_key_id().is_none_or(|id| Some(id) == own_key_id);
        Some(self.x509.issuer_name_hash()).filter(|issuer| *issuer != self.name() || !own_key)
    }

    fn key_id(&self) -> Option<&[u8]> {
        self.x509.subject_key_id().map(|id| id.as_slice())
    }

    fn issuer_key_id(&self) -> Option<&[u8]> {
        self.x509.authority_key_id().map(|id| id.as_slice())
    }
}

/// Never empty.
pub struct Chain<'a>(Vec<&'a Certificate>);

impl<'a> Chain<'a> {
    /// Leaves out older certificates for the key, and those for the file's other keys unless they are issuers.
    pub fn for_key(
        key: &PrivateKey,
        all_keys: &[PrivateKey],
        certificates: &'a [Certificate],
    ) -> Option<Self> {
        let (own, others): (Vec<_>, Vec<_>) =
            certificates.iter().partition(|certificate| certificate.is_for(key));
        let leaf =
            own.into_iter().max_by_key(|leaf| (leaf.not_after, leaf.issuer_name().is_some(), &leaf.der))?;

        let mut issuers = Issuers::new(&others);
        let mut placed = HashSet::new();
        let mut chain = vec![leaf];
        let mut next = 0;
        while let Some(&subject) = chain.get(next) {
            chain.extend(issuers.take_for(subject).into_iter().filter(|issuer| placed.insert(&issuer.der)));
            next += 1;
        }
        // After a missing intermediate the rest cannot be linked, but a client may still need them.
        let unlinked = others.iter().filter(|other| !placed.contains(&other.der));
        chain.extend(unlinked.filter(|other| !all_keys.iter().any(|key| other.is_for(key))));
        Some(Self(chain))
    }

    pub fn to_pem(&self) -> String {
        self.0.iter().map(|certificate| pem::write("CERTIFICATE", &certificate.der).to_string()).collect()
    }

    pub fn not_after(&self) -> Time {
        self.0[0].not_after
    }

    pub fn subject(&self) -> String {
        let leaf = &self.0[0].x509;
        let parts = leaf.subject_name().entries().map(|entry| {
            let kind = entry.object().nid().short_name().ok().filter(|name| *name != "UNDEF");
            let kind = kind.map_or_else(|| entry.object().to_string(), String::from);
            format!("{kind}={}", entry.data().to_string().unwrap_or_default())
        });
        let mut subject = parts.collect::<Vec<_>>().join(", ");
        if subject.is_empty() {
            let names = leaf.subject_alt_names();
            subject.extend(names.iter().flatten().find_map(|name| name.dnsname()));
        }
        printable(truncated(&subject, MAX_SUBJECT_LEN))
    }
}

/// Certificates, indexed by the name and key identifier with which others refer to their issuer. Each list
/// is returned only once, which keeps the work linear and ends the cycles that cross-signing creates.
struct Issuers<'a>(HashMap<IssuerId<'a>, Vec<&'a Certificate>>);

/// A name, alone or with a key identifier.
type IssuerId<'a> = (u32, Option<&'a [u8]>);

impl<'a> Issuers<'a> {
    fn new(certificates: &[&'a Certificate]) -> Self {
        let mut index = HashMap::<_, Vec<_>>::new();
        for &certificate in certificates {
            index.entry((certificate.name(), None)).or_default().push(certificate);
            if let Some(id) = certificate.key_id() {
                index.entry((certificate.name(), Some(id))).or_default().push(certificate);
            }
        }
        Self(index)
    }

    /// Several if the issuer is cross-signed. A root comes last, since it ends a path.
    fn take_for(&mut self, subject: &'a Certificate) -> Vec<&'a Certificate> {
        let Some(name) = subject.issuer_name() else { return Vec::new() };
        let exact = self.0.get_mut(&(name, subject.issuer_key_id())).map(std::mem::take);
        let mut found = exact.or_else(|| self.0.remove(&(name, None))).unwrap_or_default();
        found.sort_by_cached_key(|issuer| {
            (issuer.issuer_name().is_none(), Reverse(issuer.not_after), &issuer.der)
        });
        found
    }
}
