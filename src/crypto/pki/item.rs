//! Splits a file into keys, certificates and other items. Each is recognised by its ASN.1 structure, since
//! PEM labels are often wrong.

use zeroize::Zeroizing;

use super::ber::{BIT_STRING, FIELD_0, INTEGER, OCTET_STRING, OID, SEQUENCE, Value};
use super::pem::{self, Block, DekInfo};
use crate::support::encoding::from_base64;

pub type Der = Zeroizing<Vec<u8>>;

pub enum Item {
    Key(Der),
    EncryptedKey(Der),
    TraditionalEncryptedKey(DekInfo, Der),
    /// A private key that we cannot read, with the error message for it.
    UnusableKey(&'static str),
    CurveParameters(Der),
    Certificate(Vec<u8>),
    DamagedCertificate,
    Pkcs12(Der),
    PublicKey,
    SigningRequest,
}

pub const DAMAGED_KEY: &str = "the private key is damaged or cut short; copy the whole file again";
pub const DSA: &str = "DSA keys are not supported; use an RSA, P-256, P-384, P-521 or Ed25519 key";
pub const RSA_PSS: &str = "RSA-PSS keys, which are restricted to one kind of signature, are not supported; \
                           use a plain RSA key";
const OPENSSH: &str = "the key is in OpenSSH format; convert a copy of an RSA or ECDSA key with \
                       `ssh-keygen -p -m PKCS8 -f COPY`, or give the key as PKCS#8";
const PUTTY: &str = "the key is in PuTTY format; convert an RSA or ECDSA key with \
                     `puttygen FILE -O private-openssh -o key.pem`";
const JAVA: &str = "the file is a Java keystore (JKS); convert it with `keytool -importkeystore \
                    -srckeystore FILE -destkeystore key.p12 -deststoretype PKCS12`";
const PGP: &str =
    "the key is an OpenPGP key; give the PEM, DER or PKCS#12 key that goes with the certificate";
const JWK: &str = "the key is a JSON Web Key (JWK); export it as PKCS#8 PEM";

pub fn split(file: &[u8]) -> Vec<Item> {
    let binary = from_der(file);
    if !binary.is_empty() {
        return binary;
    }
    let text = pem::plain_text(file);
    let blocks = pem::blocks(&text);
    if !blocks.is_empty() {
        return blocks.into_iter().flat_map(from_block).collect();
    }
    if let Some(foreign) = foreign_format(file).or_else(|| foreign_format(text.as_bytes())) {
        return vec![foreign];
    }
    from_base64(&text).map(Zeroizing::new).map(|bare| from_der(&bare)).unwrap_or_default()
}

pub fn foreign_format(file: &[u8]) -> Option<Item> {
    let file = file.trim_ascii_start();
    let starts = |prefixes: &[&[u8]]| prefixes.iter().any(|prefix| file.starts_with(prefix));
    if starts(&[b"PuTTY-User-Key-File"]) {
        Some(Item::UnusableKey(PUTTY))
    } else if starts(&[b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce"]) {
        Some(Item::UnusableKey(JAVA))
    } else if starts(&[b"ssh-", b"ecdsa-sha2-", b"---- BEGIN SSH2 PUBLIC"]) {
        Some(Item::PublicKey)
    } else if starts(&[b"{"]) && file.windows(5).any(|window| window == b"\"kty\"") {
        Some(Item::UnusableKey(JWK))
    } else {
        None
    }
}

fn from_block(Block { label, body }: Block) -> Vec<Item> {
    let item = match (label.as_str(), body) {
        ("OPENSSHPRIVATEKEY", _) => Item::UnusableKey(OPENSSH),
        ("PGPPRIVATEKEYBLOCK", _) => Item::UnusableKey(PGP),
        ("DSAPRIVATEKEY", _) => Item::UnusableKey(DSA),
        // Only the label tells this one from a plain RSA key.
        ("RSAPSSPRIVATEKEY", _) => Item::UnusableKey(RSA_PSS),
        ("ECPARAMETERS", Some(body)) => Item::CurveParameters(body.bytes),
        _ if label.ends_with("PARAMETERS") => return Vec::new(),
        (_, Some(pem::Body { bytes, encryption: Some(info) })) => Item::TraditionalEncryptedKey(info, bytes),
        (_, body) => {
            let items = body.map(|body| from_der(&body.bytes)).unwrap_or_default();
            return if items.is_empty() { Vec::from_iter(damaged(&label)) } else { items };
        }
    };
    vec![item]
}

fn damaged(label: &str) -> Option<Item> {
    if label.ends_with("PRIVATEKEY") {
        Some(Item::UnusableKey(DAMAGED_KEY))
    } else if label.ends_with("CERTIFICATE") || label == "PKCS7" {
        Some(Item::DamagedCertificate)
    } else {
        None
    }
}

/// Several DER files may have been joined, and a transfer may have added padding or a line ending.
fn from_der(mut bytes: &[u8]) -> Vec<Item> {
    let mut items = Vec::new();
    while let Some((value, rest)) = Value::first(bytes) {
        let Some(found) = from_value(value) else { return items };
        items.extend(found);
        bytes = rest;
    }
    if !items.is_empty() && bytes.starts_with(&[SEQUENCE]) {
        items.push(Item::DamagedCertificate);
    }
    items
}

fn from_value(value: Value) -> Option<Vec<Item>> {
    let fields = value.sequence()?;
    let der = || Zeroizing::new(value.encoding.to_vec());
    let item = match tags(&fields)[..] {
        [INTEGER, SEQUENCE] | [INTEGER, SEQUENCE, SEQUENCE] => Item::Pkcs12(der()),
        [INTEGER, INTEGER] | [SEQUENCE, BIT_STRING] => Item::PublicKey,
        [INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, ..]
        | [INTEGER, OCTET_STRING, ..]
        | [INTEGER, SEQUENCE, OCTET_STRING, ..] => Item::Key(der()),
        [SEQUENCE, OCTET_STRING] => Item::EncryptedKey(der()),
        [SEQUENCE, SEQUENCE, BIT_STRING] => match tags(&fields[0].sequence()?)[..] {
            [INTEGER, SEQUENCE, SEQUENCE] | [INTEGER, SEQUENCE, SEQUENCE, FIELD_0] => Item::SigningRequest,
            [FIELD_0, ..] | [INTEGER, SEQUENCE, SEQUENCE, SEQUENCE, ..] => {
                Item::Certificate(value.encoding.to_vec())
            }
            _ => return None,
        },
        [OID, FIELD_0] => return certificates_in_pkcs7(fields[1]),
        _ => return None,
    };
    Some(vec![item])
}

fn certificates_in_pkcs7(content: Value) -> Option<Vec<Item>> {
    let signed_data = content.field_0()?.sequence()?;
    let certificates = signed_data.iter().find_map(|field| field.tagged(FIELD_0))?.children()?;
    Some(certificates.iter().map(|certificate| Item::Certificate(certificate.encoding.to_vec())).collect())
}

fn tags(fields: &[Value]) -> Vec<u8> {
    fields.iter().map(|field| field.tag).collect()
}
