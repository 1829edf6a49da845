//! Which of several certificates for one key or one issuer is chosen, and what is said about the others.

use openssl::asn1::Asn1Time;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::x509::{X509, X509Name};

use super::*;
use crate::support::time::Time;

/// Writes certificates for the keys `key`, `middle`, `root` and `old`. Each line has a file name, the
/// subject's key, the issuer's key, and the first and last day counted from today. A key is named after
/// its subject, and `middle2` is a second key with the name `middle`. There are no key identifiers.
fn certificates(lines: &[(&str, &str, &str, i64, i64)]) -> Fixture {
    let fixture = Fixture::new(P256);
    for name in ["middle", "middle2", "root", "old"] {
        fixture.openssl(&format!("genpkey -algorithm {P256} -out {name}"));
    }
    let key = |file: &str| PKey::private_key_from_pem(fixture.text(file).as_bytes()).unwrap();
    let name = |key: &str| {
        let mut name = X509Name::builder().unwrap();
        name.append_entry_by_text("CN", key.trim_end_matches('2')).unwrap();
        name.build()
    };
    let day = |offset: i64| Asn1Time::from_unix(Time::now().seconds() + offset * 86_400).unwrap();
    for &(file, subject, issuer, first_day, last_day) in lines {
        let mut builder = X509::builder().unwrap();
        builder.set_version(2).unwrap();
        builder.set_subject_name(&name(subject)).unwrap();
        builder.set_issuer_name(&name(issuer)).unwrap();
        builder.set_pubkey(&key(subject)).unwrap();
        builder.set_not_before(&day(first_day)).unwrap();
        builder.set_not_after(&day(last_day)).unwrap();
        builder.sign(&key(issuer), MessageDigest::sha256()).unwrap();
        fixture.write(file, builder.build().to_pem().unwrap());
    }
    fixture
}

/// The order within each file does not matter, and neither do duplicates.
#[track_caller]
fn assert_choice(fixture: &Fixture, certificate_file: &str, key_file: &str, chain: &str, warnings: &[&str]) {
    let reversed_twice = |names: &str| names.rsplit(' ').map(|name| fixture.text(name).repeat(2)).collect();
    let given = (fixture.joined(certificate_file), fixture.joined(key_file));
    for (certificates, key) in [given, (reversed_twice(certificate_file), reversed_twice(key_file))] {
        let pair = read_pair(certificates, key).unwrap();
        assert_eq!(pair.chain_pem, fixture.joined(chain));
        assert_eq!(pair.warnings.len(), warnings.len(), "{:?}", pair.warnings);
        for words in warnings {
            assert!(pair.warnings.iter().any(|warning| warning.contains(words)), "{:?}", pair.warnings);
        }
        // A device reads the stored chain again.
        assert_eq!(read_pair(&pair.chain_pem, fixture.text("key")).unwrap().chain_pem, pair.chain_pem);
    }
}

#[test]
fn the_certificate_file_wins_and_then_a_ca_and_then_the_newest_that_is_valid() {
    let fixture = certificates(&[
        ("placeholder", "key", "key", -1, 3650),
        ("long", "key", "middle", -100, 700),
        ("renewed", "key", "middle", -2, 90),
        ("future", "key", "middle", 10, 800),
        ("expired", "key", "middle", -90, -1),
    ]);
    let named = "the certificate file has another for the key";
    assert_choice(&fixture, "long", "key placeholder", "long", &["left out CN=key (self-signed, "]);
    assert_choice(&fixture, "long", "key renewed", "long", &[named]);
    assert_choice(&fixture, "placeholder", "key renewed", "placeholder", &[named]);
    assert_choice(&fixture, "long", "key long", "long", &[]);
    assert_choice(&fixture, "placeholder long", "key", "long", &["a CA issued another"]);
    assert_choice(&fixture, "renewed long", "key", "renewed", &["there is a newer one"]);
    assert_choice(&fixture, "future long expired", "key", "long", &["not valid yet", "has expired"]);
    assert_choice(&fixture, "expired", "key", "expired", &["though it has expired"]);
    assert_choice(&fixture, "future", "key", "future", &["though it is not valid yet"]);
}

#[test]
fn an_expired_issuer_gives_way_to_a_valid_one() {
    let fixture = certificates(&[
        ("leaf", "key", "middle", -1, 90),
        ("m", "middle", "root", -9, 900),
        ("m-expired", "middle", "root", -900, -1),
        ("r", "root", "root", -9, 900),
        ("cross", "root", "old", -9, 900),
        ("cross-expired", "root", "old", -900, -1),
        ("o", "old", "old", -900, 900),
    ]);
    assert_choice(&fixture, "leaf m-expired m", "key", "leaf m", &["it has expired"]);
    assert_choice(&fixture, "leaf m-expired", "key", "leaf m-expired", &["though it has expired"]);
    assert_choice(&fixture, "leaf m r cross o", "key", "leaf m cross r o", &[]);
    let both = ["it has expired", "it issued only what was left out"];
    assert_choice(&fixture, "leaf m cross-expired o r", "key", "leaf m r", &both);
    assert_choice(&fixture, "leaf m", "key cross-expired", "leaf m", &["it has expired"]);
    assert_choice(&fixture, "leaf m r", "key cross", "leaf m r", &["another for that issuer"]);
}

#[test]
fn the_chain_of_a_certificate_that_was_left_out_goes_with_it() {
    let fixture = certificates(&[
        ("leaf", "key", "middle", -1, 90),
        ("before", "key", "middle2", -50, 300),
        ("m", "middle", "root", -9, 900),
        ("m2", "middle2", "old", -90, 2000),
        ("o", "old", "old", -900, 900),
    ]);
    let its_issuers = "it issued only what was left out";
    assert_choice(&fixture, "leaf m", "key before m2", "leaf m", &["another for the key", its_issuers]);
    assert_choice(&fixture, "leaf m before m2", "key", "leaf m", &["a newer one", its_issuers]);
    assert_choice(&fixture, "leaf", "key m2 m", "leaf m", &["is no issuer of the chain"]);
    assert_choice(&fixture, "o leaf", "key", "leaf o", &["an intermediate may be missing"]);
}

#[test]
fn cas_that_signed_each_other_appear_once() {
    let fixture = certificates(&[
        ("leaf", "key", "root", -1, 90),
        ("there", "root", "old", -9, 900),
        ("back", "old", "root", -9, 900),
    ]);
    assert_choice(&fixture, "back leaf there", "key", "leaf there back", &[]);
}
