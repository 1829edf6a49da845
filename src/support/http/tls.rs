//! TLS for outgoing calls, over OpenSSL. ureq's own connectors cannot trust an issuing CA without its root.

use std::fmt;
use std::io::{self, Read, Write};
use std::sync::OnceLock;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{HandshakeError, SslConnector, SslMethod, SslStream, SslVerifyMode, SslVersion};
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509, X509StoreContextRef, X509VerifyResult};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport, TransportAdapter,
};

use super::url::host_of;

pub(super) const NOT_TLS: &str = "the answer is not TLS";
/// From `openssl/x509_vfy.h`.
const X509_V_ERR_IP_ADDRESS_MISMATCH: i32 = 64;

pub struct ClientTls {
    /// Trusted in place of the system's. Each is a trust anchor, whether or not it is a root.
    pub authorities: Option<Vec<X509>>,
    pub identity: Option<ClientIdentity>,
}

pub struct ClientIdentity {
    /// The leaf comes first.
    pub chain: Vec<X509>,
    pub key: PKey<Private>,
}

pub(super) struct TlsConnector {
    settings: ClientTls,
    uses_proxy: bool,
    /// Built on first use, because loading the system's CAs is slow and plain HTTP needs none.
    for_server: OnceLock<Result<SslConnector, ErrorStack>>,
    for_proxy: OnceLock<Result<SslConnector, ErrorStack>>,
}

impl TlsConnector {
    pub fn new(settings: ClientTls, uses_proxy: bool) -> Self {
        Self { settings, uses_proxy, for_server: OnceLock::new(), for_proxy: OnceLock::new() }
    }

    fn build(&self, trusts_system: bool) -> Result<SslConnector, ErrorStack> {
        let mut builder = SslConnector::builder(SslMethod::tls_client())?;
        builder.set_min_proto_version(Some(SslVersion::TLS1_2))?;
        if trusts_system {
            // An OpenSSL that was built elsewhere does not know where this system keeps its CAs. A place
            // that cannot be read only leaves fewer CAs trusted.
            let found = openssl_probe::probe();
            if let Some(file) = &found.cert_file {
                drop(builder.load_verify_locations(Some(file), None));
            }
            for folder in &found.cert_dir {
                drop(builder.load_verify_locations(None, Some(folder)));
            }
        } else {
            builder.set_cert_store(X509StoreBuilder::new()?.build());
        }
        for authority in self.settings.authorities.iter().flatten() {
            builder.cert_store_mut().add_cert(authority.clone())?;
        }
        builder.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        if let Some(ClientIdentity { chain, key }) = &self.settings.identity
            && let [leaf, issuers @ ..] = &chain[..]
        {
            builder.set_certificate(leaf)?;
            builder.set_private_key(key)?;
            for issuer in issuers {
                builder.add_extra_chain_cert(issuer.clone())?;
            }
        }
        Ok(builder.build())
    }
}

impl<In: Transport> Connector<In> for TlsConnector {
    type Out = Either<In, TlsTransport>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        chained: Option<In>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        let Some(transport) = chained else { return Ok(None) };
        if !details.needs_tls() {
            return Ok(Some(Either::A(transport)));
        }
        // ureq takes the proxy out of the config while it connects to the proxy itself. As in curl, naming
        // the server's CA does not stop the system's CAs from certifying the proxy.
        let connector = if self.uses_proxy && details.config.proxy().is_none() {
            self.for_proxy.get_or_init(|| self.build(true))
        } else {
            self.for_server.get_or_init(|| self.build(self.settings.authorities.is_none()))
        };
        let connector = connector.as_ref().map_err(failure)?;
        let host = host_of(details.uri);
        let mut session = connector.configure().map_err(failure)?;
        let expected = host.clone();
        session.set_verify_callback(SslVerifyMode::PEER, move |is_valid, check| {
            if !is_valid && has_address_as_common_name(check, &expected) {
                check.set_error(X509VerifyResult::OK);
                return true;
            }
            is_valid
        });
        let mut adapter = TransportAdapter::new(transport.boxed(), details.current_time.clone());
        adapter.set_timeout(details.timeout);
        let stream = session.connect(&host, adapter).map_err(handshake_failure)?;
        let buffers =
            LazyBuffers::new(details.config.input_buffer_size(), details.config.output_buffer_size());
        Ok(Some(Either::B(TlsTransport { buffers, stream })))
    }
}

/// A certificate with no alternative names is for the host in its common name. OpenSSL applies that rule
/// only to DNS names, and curl to IP addresses too.
fn has_address_as_common_name(check: &X509StoreContextRef, address: &str) -> bool {
    if check.error().as_raw() != X509_V_ERR_IP_ADDRESS_MISMATCH {
        return false;
    }
    let Some(leaf) = check.current_cert() else { return false };
    let common_name = leaf.subject_name().entries_by_nid(Nid::COMMONNAME).last();
    leaf.subject_alt_names().is_none()
        && common_name.is_some_and(|name| name.data().to_string().is_ok_and(|name| name == address))
}

fn handshake_failure(error: HandshakeError<TransportAdapter>) -> ureq::Error {
    let stream = match error {
        HandshakeError::SetupFailure(cause) => return failure(cause),
        HandshakeError::Failure(stream) | HandshakeError::WouldBlock(stream) => stream,
    };
    let verdict = stream.ssl().verify_result();
    let cause = match stream.into_error().into_io_error() {
        Ok(cause) => return cause.into(),
        Err(cause) => cause,
    };
    let reason = cause.ssl_error().and_then(|stack| stack.errors().first()?.reason());
    match reason {
        Some("wrong version number" | "packet length too long") => ureq::Error::Tls(NOT_TLS),
        _ if verdict != X509VerifyResult::OK => failure(format!("certificate verify failed: {verdict}")),
        Some(reason) => failure(reason),
        None => failure(&cause),
    }
}

fn failure(cause: impl fmt::Display) -> ureq::Error {
    io::Error::other(format!("TLS: {cause}")).into()
}

pub(super) struct TlsTransport {
    buffers: LazyBuffers,
    stream: SslStream<TransportAdapter>,
}

impl Transport for TlsTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        self.stream.get_mut().set_timeout(timeout);
        Ok(self.stream.write_all(&self.buffers.output()[..amount])?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.stream.get_mut().set_timeout(timeout);
        let amount = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(amount);
        Ok(amount > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.get_mut().get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}

// ureq demands `Debug`. Deriving it would print the key and the buffers.
impl fmt::Debug for TlsConnector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("TlsConnector")
    }
}

impl fmt::Debug for TlsTransport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("TlsTransport")
    }
}
