//! Uploading files written by `openssl`, through REST and `cert put`. The parser's unit tests cover every
//! format.

use crate::support::*;

const PASSPHRASE: &str = "pässword";

fn openssl(site: &Site, arguments: &str) {
    site.tool("openssl").args(arguments.split(' ')).env("PASS", PASSPHRASE).succeeds();
}

fn self_sign(site: &Site, name: &str, algorithm: &str) {
    openssl(
        site,
        &format!("req -x509 -nodes -subj /CN={name} -newkey {algorithm} -keyout {name}.key -out {name}.crt"),
    );
}

/// Uploads through REST, and returns the reply with the equivalent CLI command. `files` pairs each CLI flag
/// with its file.
fn upload(
    broker: &Broker,
    name: &str,
    files: &[(&str, &str)],
    passphrase: Option<&str>,
) -> (Reply, std::process::Command) {
    let mut body = json!({"name": name, "passphrase": passphrase});
    let mut command = broker.cli(&["cert", "put", name]);
    command.envs(passphrase.map(|passphrase| ("KEYWARD_PASSPHRASE", passphrase)));
    for &(flag, file) in files {
        let field = match flag {
            "--cert" => "certificate",
            "--key" => "private_key",
            _ => "pkcs12",
        };
        body[field] = base64(std::fs::read(broker.site.path(file)).unwrap()).into();
        command.args([flag, file]);
    }
    (broker.root.post("/v1/certificates", body), command)
}

#[test]
fn every_file_format_gives_the_same_stored_key() {
    let broker = Broker::start();
    let site = &broker.site;
    let device = Device::enroll(&broker.root);
    for algorithm in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519"] {
        self_sign(site, "a", algorithm);
        openssl(site, "pkcs8 -topk8 -nocrypt -in a.key -outform DER -out a.der");
        openssl(site, "x509 -in a.crt -outform DER -out a.cer");
        openssl(site, "pkcs8 -topk8 -in a.key -passout env:PASS -out locked.key");
        openssl(site, "pkcs12 -export -legacy -in a.crt -inkey a.key -passout env:PASS -out legacy.p12");
        openssl(site, "pkcs12 -export -in a.crt -inkey a.key -passout pass: -out empty.p12");
        let notepad =
            format!("\u{feff}my key\n{}{}", site.read("a.key"), site.read("a.crt")).replace('\n', "\r\n");
        site.write("both.txt", notepad.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
        let mut forms = vec![
            (vec![("--cert", "a.cer"), ("--key", "a.der")], None),
            (vec![("--cert", "a.crt"), ("--key", "locked.key")], Some(PASSPHRASE)),
            (vec![("--cert", "both.txt")], None),
            (vec![("--pkcs12", "legacy.p12")], Some(PASSPHRASE)),
            (vec![("--pkcs12", "empty.p12")], None),
        ];
        if algorithm != "ed25519" {
            openssl(site, "pkey -traditional -des3 -in a.key -passout env:PASS -out old.key");
            forms.push((vec![("--cert", "a.crt"), ("--key", "old.key")], Some(PASSPHRASE)));
        }
        let expected = std::fs::read(site.path("a.der")).unwrap();
        for (files, passphrase) in forms {
            let name = format!("{algorithm} {files:?}");
            let (reply, mut put) = upload(&broker, &name, &files, passphrase);
            let id = reply.is(201).text("id");
            assert_eq!(device.fetch(&id), expected, "{name}");
            assert_eq!(put.json()["version"], 2);
            assert_eq!(device.fetch(&id), expected, "{name}");
            assert_eq!(device.bundle(&id).is(200)["certificate_pem"], site.read("a.crt"));
        }
    }
}

#[test]
fn each_bad_upload_gets_a_specific_error_and_stores_nothing() {
    let broker = Broker::start();
    let site = &broker.site;
    self_sign(site, "a", "ed25519");
    self_sign(site, "other", "ed25519");
    openssl(site, "pkcs8 -topk8 -in a.key -passout env:PASS -out locked.key");
    openssl(site, "pkcs12 -export -in a.crt -inkey a.key -passout env:PASS -out a.p12");
    openssl(site, "pkey -in a.key -pubout -out a.pub");
    openssl(site, "req -new -key a.key -subj /CN=a -out a.csr");
    site.write("cut.key", &site.read("a.key")[..60]);
    let with_key = |key| vec![("--cert", "a.crt"), ("--key", key)];
    for (files, passphrase, code, words) in [
        (with_key("locked.key"), None, "PASSPHRASE_REQUIRED", "passphrase is missing"),
        (with_key("locked.key"), Some("guess"), "WRONG_PASSPHRASE", "passphrase is wrong"),
        (vec![("--pkcs12", "a.p12")], None, "PASSPHRASE_REQUIRED", "passphrase is missing"),
        (vec![("--pkcs12", "a.p12")], Some("guess"), "WRONG_PASSPHRASE", "passphrase is wrong"),
        (with_key("a.pub"), None, "BAD_KEY", "a public key"),
        (with_key("a.csr"), None, "BAD_KEY", "CSR"),
        (with_key("cut.key"), None, "BAD_KEY", "cut short"),
        (with_key("other.key"), None, "KEY_MISMATCH", "does not match"),
        (vec![("--cert", "a.csr"), ("--key", "a.key")], None, "BAD_CERTIFICATE", "CSR"),
    ] {
        let (reply, mut put) = upload(&broker, "web", &files, passphrase);
        let message = reply.refused(400, &format!("CERTS::{code}"));
        assert!(message.contains(words), "{files:?}: {message}");
        put.fails(words);
    }
    broker.root.post("/v1/certificates", json!({"name": "web"})).refused(400, "REQUEST::INVALID");
    assert_eq!(broker.root.get("/v1/certificates").is(200)["certificates"], json!([]));
}

/// A keystore as `keytool -genkeypair` leaves it, and the shorter-lived certificate that a CA then issued.
fn keystore_with_placeholder(site: &Site) {
    self_sign(site, "ca", "ed25519");
    self_sign(site, "web", "rsa:2048 -days 3650");
    openssl(site, "pkcs12 -export -in web.crt -inkey web.key -passout pass: -out keystore.p12");
    openssl(site, "req -x509 -key web.key -subj /CN=web -CA ca.crt -CAkey ca.key -out issued.pem");
}

const LEFT_OUT: &str = "left out CN=web (self-signed, ";

#[test]
fn the_named_certificate_wins_over_a_keystores_placeholder() {
    let broker = Broker::start();
    let site = &broker.site;
    keystore_with_placeholder(site);
    let (reply, mut put) =
        upload(&broker, "web", &[("--cert", "issued.pem"), ("--key", "keystore.p12")], None);
    let stored = reply.is(201);
    assert_eq!(stored["certificate_pem"], site.read("issued.pem"));
    assert!(stored["warnings"][0].as_str().unwrap().starts_with(LEFT_OUT), "{stored}");
    assert!(broker.root.certificate(&stored.text("id"))["warnings"].is_null());

    let mut protect = site.keyward(&["keyfile", "protect", "--dir", "protected"]);
    protect
        .args(["--cert", "issued.pem", "--key", "keystore.p12"])
        .env("KEYWARD_PASSPHRASE", "a long passphrase");
    for command in [&mut put, &mut protect] {
        let output = command.output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.contains(LEFT_OUT), "{said}");
    }
    assert_eq!(site.read("protected/ca-cert.pem"), site.read("issued.pem"));
}
