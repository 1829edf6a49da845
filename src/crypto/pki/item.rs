//! Splits a file into keys, certificates and other items. Each is recognised by its ASN.1 structure, since
//! PEM labels are often wrong.

use zeroize::Zeroizing;

use super::ber::{BIT_STRING, FIELD_0, INTEGER, OCTET_STRING, OID, SEQUENCE, UTC_TIME, Value};
use super::pem::{self, Block, DekInfo};
use super::{embedded, foreign, openssh};
use crate::support::encoding::from_base64;

/// A Kubernetes Secret may hold the base64 of a file that was already base64.
const MAX_ENCODINGS: usize = 3;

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
    /// A keystore, archive or encrypted file that we cannot open, with the error message for it.
    Container(&'static str),
    /// Something sound that is neither a key nor a certificate, with its name.
    Other(&'static str),
}

pub const DAMAGED_KEY: &str = "the private key is damaged or cut short; copy the whole file again";
pub const DSA: &str = "DSA keys are not supported; use an RSA, P-256, P-384, P-521 or Ed25519 key";
pub const RSA_PSS: &str = "RSA-PSS keys, which are restricted to one kind of signature, are not supported; \
                           use a plain RSA key";
const UNKNOWN_LABEL: &str = "the key is in the format of the tool that its BEGIN line names, or else is \
                             damaged; export it from that tool as PKCS#8 PEM";
const PARAMETERS: &str = "only the parameters of a curve or group";

pub fn split(file: &[u8]) -> Vec<Item> {
    split_within(file, MAX_ENCODINGS)
}

fn split_within(file: &[u8], encodings_left: usize) -> Vec<Item> {
    let binary = from_der(file);
    if !binary.is_empty() {
        return binary;
    }
    let text = embedded::remove_last_applied(pem::plain_text(file));
    let blocks = pem::blocks(&text);
    if !blocks.is_empty() {
        return blocks.into_iter().flat_map(|block| from_block(block, encodings_left)).collect();
    }
    if let Some(foreign) = foreign::binary(file).or_else(|| foreign::text(&text)) {
        return vec![foreign];
    }
    encodings_left.checked_sub(1).map(|left| from_encoded(&text, left)).unwrap_or_default()
}

fn from_encoded(text: &str, encodings_left: usize) -> Vec<Item> {
    if let Some(whole) = embedded::from_hex(text).or_else(|| from_base64(text).map(Zeroizing::new)) {
        let items = split_within(&whole, encodings_left);
        if !items.is_empty() {
            return items;
        }
    }
    let values = embedded::base64_values(text);
    let mut items: Vec<_> = values.iter().flat_map(|value| split_within(value, encodings_left)).collect();
    // cert-manager adds keystores that repeat `tls.key` and `tls.crt` under a password.
    let has_key = items.iter().any(|item| matches!(item, Item::Key(_)));
    if has_key && items.iter().any(|item| matches!(item, Item::Certificate(_))) {
        items.retain(|item| !matches!(item, Item::Pkcs12(_)));
    }
    items
}

fn from_block(Block { label, body }: Block, encodings_left: usize) -> Vec<Item> {
    if let Some(foreign) = foreign::labelled(&label) {
        return vec![foreign];
    }
    let item = match (label.as_str(), body) {
        ("OPENSSHPRIVATEKEY", body) => openssh::read(body.as_ref().map(|body| &body.bytes[..])),
        ("DSAPRIVATEKEY", _) => Item::UnusableKey(DSA),
        // Only the label tells this one from a plain RSA key.
        ("RSAPSSPRIVATEKEY", _) => Item::UnusableKey(RSA_PSS),
        ("ECPARAMETERS", Some(body)) => Item::CurveParameters(body.bytes),
        _ if label.ends_with("PARAMETERS") => Item::Other(PARAMETERS),
        (_, Some(pem::Body { bytes, encryption: Some(info) })) => Item::TraditionalEncryptedKey(info, bytes),
        // Someone put BEGIN and END lines around the base64 of a whole PEM file.
        (_, Some(body)) if body.bytes.starts_with(b"-----BEGIN") && encodings_left > 0 => {
            return split_within(&body.bytes, encodings_left - 1);
        }
        (_, body) => {
            let items = body.map(|body| from_der(&body.bytes)).unwrap_or_default();
            return if items.is_empty() { Vec::from_iter(unreadable(&label)) } else { items };
        }
    };
    vec![item]
}

fn unreadable(label: &str) -> Option<Item> {
    match label.strip_suffix("PRIVATEKEY") {
        Some("" | "RSA" | "EC" | "ENCRYPTED") => Some(Item::UnusableKey(DAMAGED_KEY)),
        Some(_) => Some(Item::UnusableKey(UNKNOWN_LABEL)),
        None if label.ends_with("CERTIFICATE") || label == "PKCS7" => Some(Item::DamagedCertificate),
        None => None,
    }
}

impl Item {
    /// What to call an item that is neither a private key nor a certificate.
    pub fn other_name(&self) -> Option<&'static str> {
        match self {
            Self::Other(name) => Some(*name),
            Self::CurveParameters(_) => Some(PARAMETERS),
            _ => None,
        }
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
            [INTEGER, SEQUENCE, SEQUENCE, UTC_TIME, ..] | [SEQUENCE, SEQUENCE, UTC_TIME, ..] => {
                Item::Other("a certificate revocation list (CRL)")
            }
            _ => return None,
        },
        [OID, FIELD_0] if fields[0].name() == Some("pkcs7-envelopedData") => {
            Item::Other("an encrypted PKCS#7 (CMS) message")
        }
        [OID, FIELD_0] => return certificates_in_pkcs7(fields[1]),
        _ => return None,
    };
    Some(vec![item])
}

fn certificates_in_pkcs7(content: Value) -> Option<Vec<Item>> {
    let signed_data = content.field_0()?.sequence()?;
    let certificates = signed_data.iter().find_map(|field| field.tagged(FIELD_0));
    let Some(certificates) = certificates.filter(|field| !field.content.is_empty()) else {
        return Some(vec![Item::Other("a PKCS#7 (CMS) message without certificates")]);
    };
    let certificates = certificates.children()?;
    Some(certificates.iter().map(|certificate| Item::Certificate(certificate.encoding.to_vec())).collect())
}

fn tags(fields: &[Value]) -> Vec<u8> {
    fields.iter().map(|field| field.tag).collect()
}
