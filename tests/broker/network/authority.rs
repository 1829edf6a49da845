//! Certificate authorities, and a broker that serves TLS under one.

use std::ops::Deref;

use openssl::asn1::Asn1Time;
use openssl::bn::BigNum;
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};

use super::*;

pub const TLS: &str = "[tls]\ncertificate = \"server.pem\"\nkey = \"server.key\"\n";
pub const SERVER_NAMES: &[&str] = &["ip:127.0.0.1"];

pub struct Authority {
    pub certificate: X509,
    pub key: PKey<Private>,
}

impl Authority {
    /// Creates a root CA. Like the other constructors, it writes `NAME.pem` and `NAME.key`.
    pub fn root(site: &Site, name: &str) -> Self {
        Self::make(site, None, name, None, in_seconds(86_400)).unwrap()
    }

    pub fn subordinate(&self, site: &Site, name: &str) -> Self {
        Self::make(site, Some(self), name, None, in_seconds(86_400)).unwrap()
    }

    /// Issues a leaf certificate whose common name is `name`.
    pub fn issue(&self, site: &Site, name: &str, alternatives: &[&str]) -> Self {
        self.issue_until(site, name, alternatives, in_seconds(3600))
    }

    pub fn issue_until(&self, site: &Site, name: &str, alternatives: &[&str], expiry: i64) -> Self {
        Self::make(site, Some(self), name, Some(alternatives), expiry).unwrap()
    }

    fn make(
        site: &Site,
        issuer: Option<&Self>,
        name: &str,
        leaf: Option<&[&str]>,
        expiry: i64,
    ) -> Result<Self, ErrorStack> {
        let key = PKey::ec_gen("prime256v1")?;
        let mut subject = X509Name::builder()?;
        let mut builder = X509::builder()?;
        subject.append_entry_by_text("CN", name)?;
        let subject = subject.build();
        builder.set_version(2)?;
        builder.set_serial_number(&*BigNum::from_u32(fastrand::u32(1..))?.to_asn1_integer()?)?;
        builder.set_subject_name(&subject)?;
        builder.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.certificate.subject_name()))?;
        builder.set_pubkey(&key)?;
        builder.set_not_before(&*Asn1Time::from_unix(in_seconds(-3600))?)?;
        builder.set_not_after(&*Asn1Time::from_unix(expiry)?)?;
        let mut alternatives = SubjectAlternativeName::new();
        for alternative in leaf.unwrap_or_default() {
            match alternative.split_once(':').unwrap() {
                ("uri", uri) => alternatives.uri(uri),
                ("dns", host) => alternatives.dns(host),
                ("email", address) => alternatives.email(address),
                (_, ip) => alternatives.ip(ip),
            };
        }
        match leaf {
            None => builder.append_extension(BasicConstraints::new().critical().ca().build()?)?,
            Some([]) => {}
            Some(_) => builder.append_extension(alternatives.build(&builder.x509v3_context(None, None))?)?,
        }
        builder.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256())?;
        let certificate = builder.build();
        site.write(&format!("{name}.pem"), certificate.to_pem()?);
        site.write(&format!("{name}.key"), key.private_key_to_pem_pkcs8()?);
        Ok(Self { certificate, key })
    }
}

/// A broker whose certificate is issued by `ca.pem`. The site also has `clients.pem`, for use as
/// `client_ca`.
pub struct TlsBroker {
    pub broker: Broker,
    pub ca: Authority,
    pub clients: Authority,
}

impl TlsBroker {
    /// `in_tls` is appended to the `[tls]` table.
    pub fn start(top_level: &str, in_tls: &str) -> Self {
        let site = Site::new();
        let ca = Authority::root(&site, "ca");
        let clients = ca.subordinate(&site, "clients");
        ca.issue(&site, "server", SERVER_NAMES);
        clients.issue(&site, "operator", &[]);
        site.configure_with(&format!("{GRPC}{top_level}"), &format!("{TLS}{in_tls}"));
        let started = Self { broker: site.init(&[]).serve(), ca, clients };
        started.as_root("/v1/engine/mount", &["--data", r#"{"name": "m", "type": "user"}"#]).is(201);
        started
    }

    /// Calls the broker with curl, using the named client certificate. Returns `None` if the handshake
    /// fails.
    pub fn curl(&self, client: Option<&str>, path: &str, more: &[&str]) -> Option<Reply> {
        let mut curl = self.site.tool("curl");
        curl.args(["--silent", "--noproxy", "*", "--cacert", "ca.pem", "--write-out", "\n%{http_code}"]);
        if let Some(name) = client {
            curl.args(["--cert", &format!("{name}.pem"), "--key", &format!("{name}.key")]);
        }
        let ran = curl.args(more).arg(format!("{}{path}", self.root.url)).run();
        let (body, status) = ran.stdout.rsplit_once('\n').filter(|_| ran.status.success())?;
        Some(Reply { status: status.parse().unwrap(), headers: Default::default(), body: body.into() })
    }

    #[track_caller]
    pub fn as_root(&self, path: &str, more: &[&str]) -> Reply {
        let header = format!("Authorization: Bearer {}", self.site.root_token);
        self.curl(Some("operator"), path, &[&["--header", &header], more].concat()).unwrap()
    }

    /// A CLI command that calls the broker as root and trusts its CA.
    pub fn keyward(&self, arguments: &[&str]) -> Command {
        let mut command = self.cli(arguments);
        command.env("KEYWARD_CACERT", "ca.pem");
        command
    }
}

impl Deref for TlsBroker {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        &self.broker
    }
}
