//! Every key is made at run time by the `openssl` command.

mod chains;
mod choices;
mod forms;
mod limits;
mod other_tools;
mod refusals;

use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::ber::{INTEGER, OID, SEQUENCE, Value};
use super::{CertifiedKey, PrivateKey};
use crate::crypto::secret::{Passphrase, SecretText};
use crate::support::error::{Code, Result};

const RSA: &str = "RSA -pkeyopt rsa_keygen_bits:2048";
const P256: &str = "EC -pkeyopt ec_paramgen_curve:P-256";
const ED25519: &str = "ED25519";

/// A folder that starts with a key in `key` and its self-signed certificate in `cert`.
struct Fixture(TempDir);

impl Fixture {
    fn new(algorithm: &str) -> Self {
        let fixture = Self(TempDir::new().unwrap());
        fixture.openssl(&format!("genpkey -algorithm {algorithm} -out key"));
        fixture.openssl("req -x509 -key key -subj /O=Example/CN=example.com -days 30 -out cert");
        fixture
    }

    fn openssl(&self, arguments: &str) -> Vec<u8> {
        let mut command = Command::new("openssl");
        command.args(arguments.split_whitespace()).current_dir(&self.0).stdin(Stdio::null());
        let output = command.output().expect("these tests need the `openssl` command");
        assert!(output.status.success(), "openssl {arguments}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    fn pkcs12(&self, password: &str, options: &str) -> Vec<u8> {
        self.openssl(&format!("pkcs12 -export -inkey key -in cert -passout pass:{password} {options}"))
    }

    fn pkcs8(&self) -> Vec<u8> {
        self.openssl("pkcs8 -topk8 -nocrypt -in key -outform DER")
    }

    fn text(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn joined(&self, names: &str) -> String {
        names.split(' ').map(|name| self.text(name)).collect()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), content).unwrap();
    }
}

fn read_key(file: impl AsRef<[u8]>, passphrase: Option<&str>) -> Result<PrivateKey> {
    PrivateKey::read(file.as_ref(), passphrase.map(Passphrase::new).as_ref())
}

fn read_pair(certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Result<CertifiedKey> {
    CertifiedKey::read(certificate.as_ref(), key.as_ref(), None)
}

fn read_pkcs12(file: &[u8], passphrase: Option<&str>) -> Result<CertifiedKey> {
    CertifiedKey::read_pkcs12(file, passphrase.map(Passphrase::new).as_ref())
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, code: Code, words: &str) {
    let Err(error) = result else { panic!("accepted, but expected {words:?}") };
    assert_eq!(error.code, code, "{error}");
    assert!(error.message.contains(words) && error.message.contains("; "), "{error}");
}

// For the forms that the `openssl` command does not write.

fn tlv(tag: u8, content: &[u8]) -> Vec<u8> {
    let digits = content.len().to_be_bytes();
    let digits = &digits[digits.iter().take_while(|digit| **digit == 0).count()..];
    match content.len() {
        length @ 0..0x80 => [&[tag, length as u8], content].concat(),
        _ => [&[tag, 0x80 | digits.len() as u8], digits, content].concat(),
    }
}

fn sequence(fields: &[&[u8]]) -> Vec<u8> {
    tlv(SEQUENCE, &fields.concat())
}

fn integer(number: u64) -> Vec<u8> {
    tlv(INTEGER, &[&[0][..], &number.to_be_bytes()].concat())
}

fn named(name: &str, content: &[u8]) -> Vec<u8> {
    sequence(&[&tlv(OID, openssl::asn1::Asn1Object::from_str(name).unwrap().as_slice()), content])
}

fn fields(der: &[u8]) -> Vec<&[u8]> {
    Value::whole(der).unwrap().sequence().unwrap().iter().map(|field| field.encoding).collect()
}

fn content(der: &[u8]) -> &[u8] {
    Value::whole(der).unwrap().content
}

fn pkcs8_v2(v1: &[u8], spki: &[u8]) -> Vec<u8> {
    let v1 = fields(v1);
    let attributes = tlv(0xa0, &[]);
    sequence(&[&[INTEGER, 1, 1], v1[1], v1[2], &attributes, &tlv(0x81, content(fields(spki)[1]))])
}

fn explicit(name: &str, content: &[u8]) -> Vec<u8> {
    named(name, &tlv(0xa0, content))
}

fn plain_safe(bags: &[&[u8]]) -> Vec<u8> {
    explicit("pkcs7-data", &tlv(4, &sequence(bags)))
}

fn pfx(safes: &[&[u8]], mac: &[u8]) -> Vec<u8> {
    sequence(&[&[INTEGER, 1, 3], &plain_safe(safes), mac])
}
