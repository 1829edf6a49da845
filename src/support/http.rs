//! Settings shared by all outgoing HTTP calls.

use std::net::IpAddr;
use std::sync::Arc;

use openssl::x509::X509;
use ureq::Agent;
use ureq::config::ConfigBuilder;
use ureq::http::Uri;
use ureq::tls::{Certificate, ClientCert, RootCerts, TlsConfig, TlsProvider};
use ureq::typestate::AgentScope;

use super::error::{Error, Result};

/// Without `authorities`, it trusts the system's certificate authorities.
pub fn agent_for(
    url: &str,
    authorities: Option<&[X509]>,
    identity: Option<ClientCert>,
) -> Result<ConfigBuilder<AgentScope>> {
    let roots = authorities
        .map(certificates)
        .transpose()?
        .map_or(RootCerts::PlatformVerifier, |roots| RootCerts::Specific(Arc::new(roots)));
    Ok(Agent::config_builder()
        .tls_config(
            TlsConfig::builder()
                .provider(TlsProvider::NativeTls)
                .root_certs(roots)
                .client_cert(identity)
                .build(),
        )
        .proxy(ureq::Proxy::try_from_env().filter(|_| !is_loopback(url)))
        .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
        // Following a redirect could send a key or a credential to another host.
        .max_redirects(0))
}

pub fn certificates(all: &[X509]) -> Result<Vec<Certificate<'static>>> {
    all.iter()
        .map(|each| Ok(Certificate::from_der(&each.to_der().map_err(Error::internal)?).to_owned()))
        .collect()
}

pub fn is_loopback(url: &str) -> bool {
    let uri = url.parse::<Uri>().unwrap_or_default();
    let host = uri.host().unwrap_or_default();
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// Whether two URLs have the same scheme, host and port. False if either is malformed.
pub fn is_same_origin(one: &str, other: &str) -> bool {
    fn origin(url: &str) -> Option<(bool, String, u16)> {
        let uri = url.parse::<Uri>().ok()?;
        let is_https = uri.scheme_str()? == "https";
        let port = uri.port_u16().unwrap_or(if is_https { 443 } else { 80 });
        Some((is_https, uri.host()?.to_ascii_lowercase(), port))
    }
    origin(one).is_some_and(|one| origin(other) == Some(one))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_the_scheme_the_host_and_the_port() {
        let issuer = "https://id.example/realm";
        assert!(is_same_origin(issuer, "https://ID.example:443/keys"));
        for other in [
            "http://id.example:443/",
            "https://id.example:8443/",
            "https://id.example.other.example/",
            "https://id.example@other.example/",
            "/keys",
        ] {
            assert!(!is_same_origin(issuer, other), "{other}");
        }
    }
}
