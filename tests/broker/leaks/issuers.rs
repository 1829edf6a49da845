//! Where the bearer token for fetching an issuer's keys may go.

use super::*;
use crate::network::authority::{Authority, SERVER_NAMES};
use crate::network::issuer::{Issuer, IssuerKey};

/// Returns the status of a call made with the issuer's JWT, and the requests received by the `jwks_uri`
/// server.
fn fetch(site: Site, issuer: &Issuer, keys_at: &Issuer, settings: &str) -> (u16, String) {
    let key = IssuerKey::new("a");
    keys_at.state.lock().keys = vec![key.public()];
    issuer.state.lock().jwks_uri = Some(format!("{}/keys", keys_at.url));
    site.write("token", "service-account-token");
    site.configure(&format!(
        "[[auth.jwt]]\nissuer = {:?}\naudience = 'keyward'\ntoken_file = 'token'\n{settings}",
        issuer.url
    ));
    let broker = site.init(&[]).serve();
    broker.cli(&["principal", "bind", "root", "web", "--issuer", &issuer.url]).succeeds();
    let jwt = key.sign(&json!({"iss": issuer.url, "aud": "keyward", "sub": "web", "exp": 4_000_000_000u64}));
    let status = broker.bearing(&jwt).get("/v1/auth/whoami").status;
    assert!(issuer.state.lock().requests[0].contains("service-account-token"));
    (status, keys_at.state.lock().requests.concat())
}

#[test]
fn the_bearer_token_is_sent_only_to_the_issuers_origin_or_over_verified_tls() {
    let plain = || Issuer::start(Vec::new(), None);
    let (status, requests) = fetch(Site::new(), &plain(), &plain(), "");
    assert!(
        status == 200 && requests.starts_with("GET /keys") && !requests.contains("service-account-token"),
        "{requests}"
    );

    for keys_over_tls in [true, false] {
        let site = Site::new();
        let ca = Authority::root(&site, "ca");
        let secure = |name| Issuer::start(Vec::new(), Some(ca.issue(&site, name, SERVER_NAMES)));
        let issuer = secure("issuer");
        let keys_at = if keys_over_tls { secure("api-server") } else { plain() };
        let (status, requests) = fetch(site, &issuer, &keys_at, "ca_file = 'ca.pem'");
        if keys_over_tls {
            assert!(status == 200 && requests.contains("service-account-token"), "{requests}");
        } else {
            assert_eq!((status, requests.as_str()), (503, ""));
        }
    }
}
