//! The broker's own certificate.

use std::fs;
use std::net::TcpStream;

use openssl::ssl::{SslConnector, SslMethod, SslVersion};
use openssl::x509::X509;

use super::*;

/// Returns the server's certificate, or OpenSSL's error.
fn handshake(broker: &Broker, address: &str, version: SslVersion) -> Result<X509, String> {
    let mut connector = SslConnector::builder(SslMethod::tls_client()).unwrap();
    connector.set_ca_file(broker.site.path("ca.pem")).unwrap();
    connector.set_security_level(0);
    connector.set_min_proto_version(Some(version)).unwrap();
    connector.set_max_proto_version(Some(version)).unwrap();
    let stream = connector.build().connect("127.0.0.1", TcpStream::connect(address).unwrap());
    stream.map(|stream| stream.ssl().peer_certificate().unwrap()).map_err(|cause| cause.to_string())
}

fn listener_addresses(broker: &Broker) -> [String; 2] {
    [broker.root.url.replace("https://", ""), grpc_address(broker)]
}

#[test]
fn rest_and_grpc_accept_only_tls_1_2_and_later() {
    let broker = TlsBroker::start("", "");
    assert_eq!(broker.as_root(WHO_AM_I, &[]).is(200)["name"], "root");
    let token = &broker.site.root_token;
    assert_eq!(grpc(&broker, json!({"ca": "ca.pem", "token": token}))["status"], "OK");
    assert_eq!(grpc(&broker, json!({"token": token}))["status"], "UNAVAILABLE");
    for address in listener_addresses(&broker) {
        handshake(&broker, &address, SslVersion::TLS1_3).unwrap();
        handshake(&broker, &address, SslVersion::TLS1_2).unwrap();
        let refusal = handshake(&broker, &address, SslVersion::TLS1_1).unwrap_err();
        assert!(refusal.contains("alert protocol version"), "{refusal}");
        assert!(
            !RawHttp::to(&address)
                .send("GET /livez HTTP/1.1\r\n\r\n")
                .read_until_closed()
                .starts_with(b"HTTP")
        );
    }
}

#[test]
fn commands_and_the_device_agent_trust_only_the_ca_that_they_are_given() {
    let broker = TlsBroker::start("", "");
    let pair = Pair::new();
    Authority::root(&broker.site, "other");
    broker.cli(&["status"]).fails("KEYWARD_CACERT");
    broker.keyward(&["status"]).env("KEYWARD_CACERT", "other.pem").fails("KEYWARD_CACERT");
    let by_another_name = broker.root.url.replace("127.0.0.1", "localhost");
    broker.keyward(&["status"]).env("KEYWARD_ADDR", by_another_name).fails("mismatch");

    broker.keyward(&["device", "enroll", "--dir", "d", "--name", "d"]).succeeds();
    broker.as_root("/v1/certificates", &["--data", &pair.upload(json!({"name": "web"})).to_string()]).is(201);
    let sync = || broker.site.keyward(&["device", "sync", "--dir", "d", "--out", "out"]);
    sync().fails("KEYWARD_CACERT");
    sync().env("KEYWARD_CACERT", "ca.pem").succeeds();
    assert_eq!(broker.site.read("out/web/privkey.pem"), pair.key_pem);
}

#[test]
fn a_renewed_certificate_is_served_once_both_files_are_in_place() {
    let broker = TlsBroker::start("", "");
    let site = &broker.site;
    let served = || {
        listener_addresses(&broker).map(|address| handshake(&broker, &address, SslVersion::TLS1_3).unwrap())
    };
    let old = served();
    let expiry = in_seconds(7200);
    let next = broker.clients.issue_until(site, "next", SERVER_NAMES, expiry).certificate;
    site.write("chain.pem", site.read("next.pem") + &site.read("clients.pem"));

    fs::rename(site.path("chain.pem"), site.path("server.pem")).unwrap();
    signal(&broker, Signal::HUP);
    wait_until("the warning", || broker.log().contains("the old ones stay in use"));
    assert_eq!(served(), old);

    fs::rename(site.path("next.key"), site.path("server.key")).unwrap();
    wait_until("the reload", || broker.log().contains("have been reloaded"));
    assert_eq!(served(), [next.clone(), next]);
    let line = format!("keyward_tls_certificate_expiry_timestamp_seconds {expiry}\n");
    assert!(broker.as_root("/metrics", &[]).body.contains(&line));
}

#[test]
fn a_non_loopback_address_needs_tls_or_behind_tls_proxy() {
    let site = Site::new();
    let ca = Authority::root(&site, "ca");
    ca.issue(&site, "server", SERVER_NAMES);
    // There is no store, so a config that passes the listener checks fails next with "keyward init".
    let serve = |top_level: &str, tables: &str, listen: &str| {
        site.configure_with(top_level, tables);
        site.offline(&["serve", "--listen", listen])
    };
    serve("", "", "0.0.0.0:0").fails("behind_tls_proxy");
    serve("grpc_listen = \"0.0.0.0:0\"", "", "127.0.0.1:0").fails("behind_tls_proxy");
    serve("behind_tls_proxy = true", "", "0.0.0.0:0").fails("keyward init");
    serve("", TLS, "0.0.0.0:0").fails("keyward init");
    serve("", &TLS.replace("server.key", "ca.key"), "127.0.0.1:0").fails("server.pem");
    serve("", &format!("{TLS}require_client_certificate = true"), "127.0.0.1:0").fails("tls.client_ca");
}

#[test]
fn a_placeholder_in_the_key_file_is_neither_served_nor_presented() {
    let broker = TlsBroker::start("", "");
    let site = &broker.site;
    let served = || handshake(&broker, &listener_addresses(&broker)[0], SslVersion::TLS1_3).unwrap();
    let add_placeholder = |key: &str| {
        let arguments = ["req", "-x509", "-key", key, "-subj", "/CN=placeholder", "-days", "9999"];
        site.write(key, site.read(key) + &site.tool("openssl").args(arguments).succeeds());
    };
    let issued = served();
    add_placeholder("server.key");
    signal(&broker, Signal::HUP);
    wait_until("the reload", || broker.log().contains("have been reloaded"));
    assert!(broker.log().contains("left out CN=placeholder"));
    assert_eq!(served(), issued);

    broker.clients.issue(site, "client", SERVER_NAMES);
    add_placeholder("client.key");
    let mut status = broker.keyward(&["status"]);
    let output = status
        .env("KEYWARD_CLIENT_CERT", "client.pem")
        .env("KEYWARD_CLIENT_KEY", "client.key")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("left out CN=placeholder"), "{said}");
}
