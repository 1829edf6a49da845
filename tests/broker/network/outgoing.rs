//! The trust anchors, proxies and hints of keyward's own HTTP client.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;

use openssl::ssl::{SslAcceptor, SslFiletype, SslMethod};
use parking_lot::Mutex;

use super::*;

/// Only the mock proxies are asked for this name, so it is never looked up.
const PROXIED_URL: &str = "https://keys.corp.test:8750";

/// A proxy that speaks CONNECT and SOCKS5, and joins every caller to one broker.
struct MockProxy {
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl MockProxy {
    fn to(broker: &Broker) -> Self {
        let target = broker.root.url.split_once("://").unwrap().1.to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), requests: Arc::default() };
        let requests = proxy.requests.clone();
        std::thread::spawn(move || {
            for mut caller in listener.incoming().flatten() {
                let mut requests = requests.lock();
                requests.push(accept_tunnel(&mut caller));
                let server = TcpStream::connect(&target).unwrap();
                relay(caller.try_clone().unwrap(), server.try_clone().unwrap());
                relay(server, caller);
            }
        });
        proxy
    }

    fn take_requests(&self) -> String {
        std::mem::take(&mut *self.requests.lock()).concat()
    }
}

fn take(stream: &mut impl Read, length: u8) -> Vec<u8> {
    let mut bytes = vec![0; length.into()];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

fn read_head(stream: &mut impl Read) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.extend(take(stream, 1));
    }
    String::from_utf8(head).unwrap()
}

/// Returns what the caller asked for.
fn accept_tunnel(caller: &mut TcpStream) -> String {
    let mut first = [0];
    caller.peek(&mut first).unwrap();
    if first != [5] {
        let head = read_head(caller);
        caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        return head;
    }
    // RFC 1928, with no authentication and a target that is a name.
    let methods = take(caller, 2)[1];
    take(caller, methods);
    caller.write_all(&[5, 0]).unwrap();
    let name_length = take(caller, 5)[4];
    let name = String::from_utf8(take(caller, name_length)).unwrap();
    take(caller, 2);
    caller.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
    format!("SOCKS {name}")
}

fn relay(mut from: TcpStream, mut to: TcpStream) {
    std::thread::spawn(move || {
        drop(io::copy(&mut from, &mut to));
        drop(to.shutdown(Shutdown::Write));
    });
}

/// `keyward status`, with `env` as its only proxy variables.
fn status(broker: &Broker, url: &str, env: &[(&str, &str)]) -> Command {
    let mut command = broker.cli(&["status"]);
    for name in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command.env("KEYWARD_ADDR", url).env("KEYWARD_CACERT", "ca.pem").envs(env.iter().copied());
    command
}

/// Starts a broker that serves `NAME.pem`, which the caller has written.
fn serving(site: Site, name: &str) -> Broker {
    site.configure(&TLS.replace("server", name));
    site.init(&[]).serve()
}

#[test]
fn any_certificate_of_the_chain_is_a_trust_anchor_as_in_curl() {
    let site = Site::new();
    let root = Authority::root(&site, "ca");
    root.subordinate(&site, "sibling");
    Authority::root(&site, "other");
    // The address is in the common name alone, as `openssl req -subj` leaves it.
    root.subordinate(&site, "issuing").issue(&site, "127.0.0.1", &[]);
    site.write("leaf.pem", site.read("127.0.0.1.pem"));
    site.write("127.0.0.1.pem", site.read("leaf.pem") + &site.read("issuing.pem"));
    site.write("both.pem", site.read("other.pem") + &site.read("issuing.pem"));
    let broker = serving(site, "127.0.0.1");
    let url = &broker.root.url;
    for (anchor, is_trusted) in [
        ("ca.pem", true),
        ("issuing.pem", true),
        ("both.pem", true),
        ("leaf.pem", true),
        ("sibling.pem", false),
        ("other.pem", false),
    ] {
        let mut curl = broker.site.tool("curl");
        curl.args(["--silent", "--noproxy", "*", "--cacert", anchor, &format!("{url}/livez")]);
        assert_eq!(curl.run().status.success(), is_trusted, "curl with {anchor}");
        let ran = status(&broker, url, &[("KEYWARD_CACERT", anchor)]).run();
        assert_eq!(ran.status.success(), is_trusted, "{anchor}: {ran:?}");
    }
    status(&broker, url, &[("KEYWARD_CACERT", ""), ("SSL_CERT_FILE", "issuing.pem")]).succeeds();
    status(&broker, url, &[("KEYWARD_CACERT", "other.pem"), ("SSL_CERT_FILE", "ca.pem")])
        .fails("certificate verify failed");
    let proxy = MockProxy::to(&broker);
    status(&broker, "https://192.0.2.1", &[("https_proxy", &proxy.address)]).fails("IP address mismatch");
}

#[test]
fn proxy_variables_choose_a_tunnel_and_the_brokers_name_is_still_checked() {
    let site = Site::new();
    Authority::root(&site, "ca").issue(&site, "192.0.2.1", &["dns:keys.corp.test", "ip:0.0.0.0"]);
    let broker = serving(site, "192.0.2.1");
    let proxy = MockProxy::to(&broker);
    let with_password = format!("http://user:p%40ss@{}/", proxy.address);

    status(&broker, PROXIED_URL, &[("HTTPS_PROXY", &with_password), ("NO_PROXY", "orp.test")]).succeeds();
    let request = proxy.take_requests();
    assert!(request.starts_with("CONNECT keys.corp.test:8750 ") && request.contains(&base64("user:p@ss")));
    status(&broker, "https://keys.corp.test.", &[("https_proxy", &proxy.address)]).succeeds();
    proxy.take_requests();
    status(&broker, PROXIED_URL, &[("ALL_PROXY", &format!("socks5h://{}", proxy.address))]).succeeds();
    assert!(proxy.take_requests().starts_with("SOCKS keys.corp.test"));

    // On Linux 0.0.0.0 reaches this machine, and yet is not exempt from proxies as loopback is.
    let direct = broker.root.url.replace("127.0.0.1", "0.0.0.0");
    status(&broker, &direct, &[("https_proxy", &proxy.address), ("no_proxy", "a.test, 0.0.0.0/8")])
        .succeeds();
    status(&broker, &direct, &[("http_proxy", &proxy.address)]).succeeds();
    assert_eq!(proxy.take_requests(), "");

    // The common name does not count, since the certificate has alternative names.
    for url in ["https://other.corp.test", "https://192.0.2.1"] {
        let message = status(&broker, url, &[("https_proxy", &with_password)]).fails("mismatch").stderr;
        assert!(message.contains("that https_proxy names") && !message.contains("p%40ss"), "{message}");
    }
}

#[test]
fn an_https_proxy_may_be_certified_by_the_systems_cas() {
    let site = Site::new();
    Authority::root(&site, "ca");
    Authority::root(&site, "system").issue(&site, "proxy", SERVER_NAMES);
    let mut acceptor = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls_server()).unwrap();
    acceptor.set_certificate_chain_file(site.path("proxy.pem")).unwrap();
    acceptor.set_private_key_file(site.path("proxy.key"), SslFiletype::PEM).unwrap();
    let acceptor = acceptor.build();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = format!("https://{}", listener.local_addr().unwrap());
    // It opens the tunnel, and then poses as the broker with its own certificate.
    let tunnel = std::thread::spawn(move || {
        let mut caller = acceptor.accept(listener.accept().unwrap().0).unwrap();
        read_head(&mut caller);
        caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        drop(acceptor.accept(caller));
    });
    let mut command = site.keyward(&["status"]);
    command.env("KEYWARD_ADDR", PROXIED_URL).env("KEYWARD_CACERT", "ca.pem").env("KEYWARD_TOKEN", "kw_any");
    command.env("https_proxy", proxy).env("no_proxy", "other.test");
    command.env("SSL_CERT_FILE", "system.pem").fails("unable to get local issuer certificate");
    assert!(tunnel.join().is_ok(), "the proxy itself was refused");
}

#[test]
fn the_wrong_scheme_gets_a_hint() {
    let secure = TlsBroker::start("", "");
    for scheme in ["http://", ""] {
        status(&secure, &secure.root.url.replace("https://", scheme), &[]).fails("use https://");
    }
    let plain = Broker::start();
    status(&secure, &plain.root.url.replace("http:", "https:"), &[]).fails("use http://");

    // nginx answers in plain HTTP, where keyward hangs up.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut caller in listener.incoming().flatten() {
            read_head(&mut caller);
            let reply = "HTTP/1.1 400 Bad Request\r\n\r\nThe plain HTTP request was sent to HTTPS port";
            caller.write_all(reply.as_bytes()).unwrap();
        }
    });
    status(&secure, &url, &[]).fails("use https://");
}
