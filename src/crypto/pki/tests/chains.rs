//! Which certificates are kept, and in what order.

use std::time::Duration;

use super::*;
use crate::crypto::pki::pem;
use crate::support::time::Time;

/// `root` signs `middle`, which signs `leaf`, the certificate for `key`.
fn with_chain() -> Fixture {
    let fixture = Fixture::new(P256);
    for name in ["root", "middle"] {
        fixture.openssl(&format!("genpkey -algorithm {P256} -out {name}.key"));
    }
    fixture.openssl("req -x509 -key root.key -subj /CN=root -out root");
    issue(&fixture, "middle", "-key middle.key -subj /CN=middle", "root");
    issue(&fixture, "leaf", "-key key -subj /O=Bücher/CN=leaf -utf8 -days 90", "middle");
    fixture
}

fn issue(fixture: &Fixture, name: &str, options: &str, issuer: &str) {
    fixture.openssl(&format!("req -x509 {options} -CA {issuer} -CAkey {issuer}.key -out {name}"));
}

#[test]
fn any_order_gives_leaf_first_and_no_key() {
    let fixture = with_chain();
    let expected = fixture.joined("leaf middle root");
    for order in ["key leaf middle root", "root middle leaf key", "middle key root leaf middle key leaf"] {
        let file = fixture.joined(order);
        assert_eq!(read_pair(&file, &file).unwrap().chain_pem, expected);
    }
    for (certificates, key) in
        [("leaf root", "middle key"), ("root middle", "leaf key"), ("leaf root.key", "key root middle")]
    {
        assert_eq!(read_pair(fixture.joined(certificates), fixture.joined(key)).unwrap().chain_pem, expected);
    }
    let mislabelled = fixture.joined("leaf key middle root").replace("PRIVATE KEY", "CERTIFICATE");
    assert_eq!(read_pair(&mislabelled, &mislabelled).unwrap().chain_pem, expected);

    let with_key_behind = [fixture.openssl("x509 -in leaf -outform DER"), fixture.pkcs8()].concat();
    let pair = read_pair(pem::write("CERTIFICATE", &with_key_behind), fixture.text("key")).unwrap();
    assert_eq!(pair.chain_pem, fixture.text("leaf"));
    assert_eq!(pair.subject, "O=Bücher, CN=leaf");
    let in_90_days = Time::now().plus(Duration::from_secs(90 * 86_400));
    assert!(pair.not_after <= in_90_days && in_90_days.since(pair.not_after).as_secs() < 600);
}

#[test]
fn certificate_files_of_every_kind() {
    let fixture = with_chain();
    let der = |name| fixture.openssl(&format!("x509 -in {name} -outform DER"));
    fixture.write("issuers", fixture.joined("root middle"));
    let files = [
        [der("root"), der("leaf"), der("middle"), b"\r\n".into()].concat(),
        fixture.openssl("crl2pkcs7 -nocrl -certfile issuers -certfile leaf"),
        fixture.openssl("crl2pkcs7 -nocrl -certfile issuers -certfile leaf -outform DER"),
        fixture.openssl("pkcs12 -export -in leaf -inkey key -certfile issuers -passout pass:"),
        [fixture.openssl("x509 -in leaf -addtrust serverAuth"), fixture.text("issuers").into()].concat(),
        format!("# {}\n{}", fixture.text("cert").replace('\n', "\n# "), fixture.joined("leaf issuers"))
            .into(),
    ];
    for file in files {
        assert_eq!(
            read_pair(file, fixture.text("key")).unwrap().chain_pem,
            fixture.joined("leaf middle root")
        );
    }
}

#[test]
fn a_certificate_may_write_its_point_or_curve_otherwise() {
    let fixture = Fixture::new(P256);
    let fingerprint = read_key(fixture.text("key"), None).unwrap().fingerprint().to_owned();
    for option in ["-conv_form compressed", "-param_enc explicit"] {
        fixture.openssl(&format!("ec -in key {option} -out other"));
        let certificate =
            fixture.openssl("req -x509 -key other -subj / -addext subjectAltName=DNS:a.example");
        let pair = read_pair(certificate, fixture.text("key")).unwrap();
        assert_eq!((pair.key.fingerprint(), pair.subject.as_str()), (fingerprint.as_str(), "a.example"));
    }
}

#[test]
fn the_latest_leaf_wins_and_every_issuer_stays() {
    let fixture = with_chain();
    issue(&fixture, "renewed", "-key key -subj /CN=leaf -days 400", "middle");
    fixture.openssl(&format!("genpkey -algorithm {P256} -out old.key"));
    fixture.openssl("req -x509 -key old.key -subj /CN=old -out old");
    issue(&fixture, "cross", "-key root.key -subj /CN=root", "old");
    let chain = |names| read_pair(fixture.joined(names), fixture.text("key")).unwrap().chain_pem;
    assert_eq!(
        chain("old root leaf renewed cross cert middle"),
        fixture.joined("renewed middle cross root old")
    );
    assert_eq!(chain("root leaf"), fixture.joined("leaf root"));
}

#[test]
fn of_several_keys_the_certificate_picks_one() {
    let fixture = with_chain();
    let other = Fixture::new(ED25519);
    let both = other.joined("key cert") + &fixture.joined("key leaf");
    let pair = read_pair(fixture.text("leaf"), &both).unwrap();
    assert_eq!((pair.key.pkcs8_der(), pair.chain_pem), (&fixture.pkcs8()[..], fixture.text("leaf")));
    assert_refused(read_pair(&both, &both), Code::BadKey, "several different private keys");
    assert_refused(read_key(&both, None), Code::BadKey, "several different private keys");

    let with_ca_key = fixture.joined("middle.key middle key leaf");
    let pair = read_pair(&with_ca_key, &with_ca_key).unwrap();
    assert_eq!((pair.key.pkcs8_der(), pair.chain_pem), (&fixture.pkcs8()[..], fixture.joined("leaf middle")));
}

#[test]
fn a_key_must_match_the_leaf() {
    let fixture = with_chain();
    let other = Fixture::new(P256);
    let chain = fixture.joined("leaf middle root");
    for key in [other.text("key"), other.joined("key cert"), Fixture::new(ED25519).text("key")] {
        assert_refused(read_pair(&chain, &key), Code::KeyMismatch, "does not match the certificate");
    }
    assert_refused(
        read_pair(other.text("cert"), fixture.joined("key cert")),
        Code::KeyMismatch,
        "does not match",
    );
    assert_refused(read_pair(&chain, fixture.text("middle.key")), Code::KeyMismatch, "one of its issuers");
    assert!(read_pair(fixture.joined("middle root"), fixture.text("middle.key")).is_ok());
}

#[test]
fn a_damaged_issuer_is_not_dropped_in_silence() {
    let fixture = with_chain();
    let middle = fixture.text("middle");
    let lines: Vec<_> = middle.split_inclusive('\n').collect();
    for lost in [0, 3, lines.len() - 1] {
        let file = fixture.text("leaf")
            + &lines[..lost].concat()
            + &lines[lost + 1..].concat()
            + &fixture.text("key");
        assert_refused(read_pair(&file, &file), Code::BadCertificate, "damaged or cut short");
        assert!(read_key(&file, None).is_ok());
    }
}
