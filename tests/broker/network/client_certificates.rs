//! Authentication by client certificate.

use openssl::hash::MessageDigest;
use openssl::x509::{X509, X509Name};

use super::*;

const OPTIONAL: &str = "client_ca = \"clients.pem\"\n";

impl TlsBroker {
    /// Creates a user and binds the subject to it. Returns the binding's path.
    #[track_caller]
    fn bind(&self, name: &str, subject: &str) -> String {
        self.as_root("/v1/principals", &["--data", &json!({"name": name, "roles": ["user"]}).to_string()])
            .is(201);
        let workload = json!({"type": "certificate", "subject": subject}).to_string();
        let bound =
            self.as_root(&format!("/v1/principals/{name}/identities"), &["--data", &workload]).is(201);
        format!("/v1/principals/{name}/tokens/{}", bound.text("id"))
    }

    fn who_is(&self, client: &str) -> Option<Reply> {
        self.curl(Some(client), WHO_AM_I, &[])
    }

    /// Writes `client.pem`, whose common name is `bytes` in the ASN.1 string type `tag`.
    fn issue_with_raw_name(&self, tag: u8, bytes: &[u8]) {
        let der = |tag: u8, content: &[u8]| [&[tag, content.len() as u8], content].concat();
        let common_name = [der(6, &[0x55, 4, 3]), der(tag, bytes)].concat();
        let subject = X509Name::from_der(&der(0x30, &der(0x31, &der(0x30, &common_name)))).unwrap();
        let model = self.clients.issue(&self.site, "client", &[]);
        let mut builder = X509::builder().unwrap();
        builder.set_subject_name(&subject).unwrap();
        builder.set_issuer_name(model.certificate.issuer_name()).unwrap();
        builder.set_not_before(model.certificate.not_before()).unwrap();
        builder.set_not_after(model.certificate.not_after()).unwrap();
        builder.set_pubkey(&model.key).unwrap();
        builder.sign(&self.clients.key, MessageDigest::sha256()).unwrap();
        self.site.write("client.pem", builder.build().to_pem().unwrap());
    }

    fn over_grpc(&self, client: Option<&str>) -> String {
        grpc(self, json!({"ca": "ca.pem", "client": client})).text("status")
    }
}

#[test]
fn each_kind_of_subject_name_authenticates_over_rest_and_grpc_until_revoked() {
    let broker = TlsBroker::start("", OPTIONAL);
    let kinds = [
        ("by-uri", "uri:spiffe://example.com/a", &["dns:b.example.com", "uri:spiffe://example.com/a"][..]),
        ("by-dns", "dns:B.example.com", &["dns:b.EXAMPLE.com"]),
        ("by-email", "email:c@example.com", &["email:c@example.com"]),
        ("by-cn", "cn:by-cn", &[]),
    ];
    let bindings = kinds.map(|(name, subject, _)| broker.bind(name, subject));
    for (name, _, alternatives) in kinds {
        broker.clients.issue(&broker.site, name, alternatives);
        assert_eq!(broker.who_is(name).unwrap().is(200)["name"], name);
        assert_eq!(broker.over_grpc(Some(name)), "OK");
        assert_eq!(
            broker.as_root("/v1/audit/events?action=user.list", &[]).is(200)["events"][0]["actor"],
            name
        );
    }
    broker.keyward(&["principal", "bind", "root", "cn:by-cn"]).fails("AUTH::ALREADY_BOUND");
    broker.keyward(&["principal", "bind", "root", "by-cn"]).fails("start it with uri:");

    let mut show = broker.keyward(&["principal", "show"]);
    show.env_remove("KEYWARD_TOKEN")
        .env("KEYWARD_CLIENT_CERT", "by-cn.pem")
        .env("KEYWARD_CLIENT_KEY", "by-cn.key");
    assert_eq!(show.json()["name"], "by-cn");

    broker.as_root(&bindings[3], &["--request", "DELETE"]).is(204);
    broker.who_is("by-cn").unwrap().refused(401, UNAUTHENTICATED);
    assert_eq!(broker.over_grpc(Some("by-cn")), "UNAUTHENTICATED");
}

#[test]
fn a_common_name_matches_in_every_string_type_and_only_as_a_whole() {
    let [utf8, printable, t61, ia5, universal, bmp] = [12, 19, 20, 22, 28, 30];
    let broker = TlsBroker::start("", OPTIONAL);
    broker.bind("shop", "cn:shop");
    broker.bind("cafe", "cn:café");
    let cases: [(u8, &[u8], Option<&str>); 11] = [
        (utf8, "café".as_bytes(), Some("cafe")),
        (printable, b"shop", Some("shop")),
        (ia5, b"shop", Some("shop")),
        (t61, b"caf\xe9", Some("cafe")),
        (t61, "café".as_bytes(), Some("cafe")),
        (bmp, b"\0s\0h\0o\0p", Some("shop")),
        (bmp, b"\0c\0a\0f\0\xe9", Some("cafe")),
        (universal, b"\0\0\0c\0\0\0a\0\0\0f\0\0\0\xe9", Some("cafe")),
        // These four bytes are two Chinese characters.
        (bmp, b"shop", None),
        (bmp, b"\0s\0h\0o\0p\0\0\0x", None),
        (utf8, b"shop\0x", None),
    ];
    for (tag, bytes, principal) in cases {
        broker.issue_with_raw_name(tag, bytes);
        let reply = broker.who_is("client").unwrap();
        match principal {
            Some(name) => assert_eq!(reply.is(200)["name"], name),
            None => drop(reply.refused(401, UNAUTHENTICATED)),
        }
    }

    let hosts: Vec<_> = (0..100).map(|number| format!("dns:{number}.example.com")).collect();
    broker.clients.issue(&broker.site, "shop", &hosts.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(broker.who_is("shop").unwrap().is(200)["name"], "shop");
}

#[test]
fn an_unbound_expired_or_untrusted_certificate_does_not_authenticate() {
    let broker = TlsBroker::start("", OPTIONAL);
    let site = &broker.site;
    let names = &["dns:shop.example.com"];
    broker.bind("shop", names[0]);
    broker.clients.issue(site, "shop.example.com", &[]);
    assert!(
        broker.who_is("shop.example.com").unwrap().refused(401, UNAUTHENTICATED).contains("principal bind")
    );
    broker.curl(None, WHO_AM_I, &[]).unwrap().refused(401, UNAUTHENTICATED);

    broker.clients.issue_until(site, "expired", names, in_seconds(-60));
    Authority::root(site, "other").issue(site, "foreign", names);
    broker.ca.issue(site, "under-the-root", names);
    for client in ["expired", "foreign", "under-the-root"] {
        assert!(broker.who_is(client).is_none(), "{client}");
        assert_ne!(broker.over_grpc(Some(client)), "OK", "{client}");
    }
}

#[test]
fn a_certificate_loses_to_a_bearer_token_refuses_browsers_and_caps_token_lifetimes() {
    let broker = TlsBroker::start("", OPTIONAL);
    let expiry = in_seconds(600);
    broker.bind("shop", "cn:shop");
    broker.clients.issue_until(&broker.site, "shop", &[], expiry);
    let call = |path, more: &[&str]| broker.curl(Some("shop"), path, more).unwrap();
    for header in
        ["Authorization: Bearer kw_wrong", "Origin: https://example.com", "Sec-Fetch-Site: cross-site"]
    {
        call(WHO_AM_I, &["--header", header]).refused(401, UNAUTHENTICATED);
    }
    for body in ["{}", r#"{"expires_in": "90d"}"#] {
        assert_eq!(expiry_of(&call("/v1/principals/shop/tokens", &["--data", body]).is(201)), expiry);
    }
    call("/v1/principals/shop/password", &["--request", "PUT", "--data", r#"{"password": "long enough"}"#])
        .is(403);
    call("/v1/principals/shop/identities", &["--data", r#"{"type": "certificate", "subject": "cn:x"}"#])
        .is(403);
}

#[test]
fn a_required_certificate_is_checked_against_the_reloaded_client_cas() {
    let broker = TlsBroker::start("", &format!("{OPTIONAL}require_client_certificate = true"));
    let site = &broker.site;
    broker.bind("shop", "dns:shop");
    broker.clients.issue(site, "old", &["dns:shop"]);
    Authority::root(site, "next").issue(site, "new", &["dns:shop"]);
    assert!(broker.curl(None, "/livez", &[]).is_none());
    assert_eq!(broker.over_grpc(None), "UNAVAILABLE");
    assert!(broker.who_is("old").unwrap().status == 200 && broker.who_is("new").is_none());

    std::fs::rename(site.path("next.pem"), site.path("clients.pem")).unwrap();
    signal(&broker, Signal::HUP);
    wait_until("the reload", || broker.log().contains("have been reloaded"));
    assert!(broker.who_is("new").unwrap().status == 200 && broker.who_is("old").is_none());
    assert_eq!([broker.over_grpc(Some("new")), broker.over_grpc(Some("old"))], ["OK", "UNAVAILABLE"]);
}

#[test]
fn a_trusted_proxys_certificate_authenticates_nobody() {
    let broker = TlsBroker::start("trusted_proxies = [\"127.0.0.1\"]", OPTIONAL);
    broker.bind("shop", "cn:operator");
    broker.who_is("operator").unwrap().refused(401, UNAUTHENTICATED);
    assert_eq!(broker.over_grpc(Some("operator")), "UNAUTHENTICATED");
}
