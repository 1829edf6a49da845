//! Chooses which of the keys in a file belongs to the certificate.

use std::collections::HashSet;

use super::certificate::Certificate;
use super::contents::Contents;
use crate::crypto::asymmetric::PrivateKey;
use crate::support::error::{Code, Error, Result, refuse};

/// Keeps the work linear when thousands of certificates share a name.
const MAX_CANDIDATES: usize = 4;

pub fn choose<'a>(key_file: &'a Contents, certificates: &[Certificate]) -> Result<&'a PrivateKey> {
    if certificates.is_empty() {
        refuse!(BadCertificate, "the file holds a private key but no certificate; add the certificate");
    }
    let (issuers, leaves): (Vec<_>, Vec<_>) = (key_file.keys.iter())
        .filter(|key| certificates.iter().any(|certificate| certificate.is_for(key)))
        .partition(|key| is_issuer_key(key, certificates));

    // The key must match a certificate in the certificate file. Otherwise a certificate in the key file would
    // hide that the wrong certificate file was given. The exception is a file that holds only issuers.
    let given = || certificates.iter().filter(|certificate| certificate.in_certificate_file);
    let mut chosen = leaves.clone();
    chosen.retain(|key| given().any(|certificate| certificate.is_for(key)));
    if chosen.is_empty() {
        let issuer_names: HashSet<_> = certificates.iter().filter_map(|each| each.issuer_name).collect();
        if given().all(|certificate| issuer_names.contains(&certificate.name)) {
            chosen = leaves;
        }
    }

    match (&chosen[..], &key_file.key_error) {
        ([only], _) => Ok(only),
        ([], Some(fault)) => Err(fault.clone()),
        ([], None) if issuers.is_empty() => Err(mismatch()),
        // A CA's key that is given by mistake must not go out to devices.
        ([], None) => refuse!(
            KeyMismatch,
            "the private key does not match the leaf certificate, but belongs to one of its issuers; give \
             the leaf's key, or to store the issuer's key leave out the certificates that it signed"
        ),
        _ => refuse!(
            BadKey,
            "the key file holds several different private keys, each with a certificate; give one key, or \
             a certificate file with only one key's chain"
        ),
    }
}

pub fn mismatch() -> Error {
    Code::KeyMismatch.with_message(
        "the private key does not match the certificate; give the key that the certificate was issued for",
    )
}

/// Whether `key` signed one of the other certificates.
fn is_issuer_key(key: &PrivateKey, certificates: &[Certificate]) -> bool {
    certificates_for(key, certificates).any(|issuer| {
        let named = certificates.iter().filter(|other| issuer.issued(other) && !other.is_for(key));
        named.take(MAX_CANDIDATES).any(|other| other.x509.verify(key.openssl()).unwrap_or(false))
    })
}

fn certificates_for<'a>(
    key: &PrivateKey,
    certificates: &'a [Certificate],
) -> impl Iterator<Item = &'a Certificate> {
    certificates.iter().filter(|certificate| certificate.is_for(key)).take(MAX_CANDIDATES)
}
