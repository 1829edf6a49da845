//! Each wrong file is refused with its cause.

use super::*;
use crate::crypto::pki::{file_in_field, pem};

#[test]
fn something_else_in_place_of_the_key_or_the_certificate() {
    let fixture = Fixture::new(RSA);
    let key = fixture.text("key");
    let certificate = fixture.text("cert");
    let wrong = [
        ("pkey -in key -pubout", "a public key"),
        ("rsa -in key -RSAPublicKey_out", "a public key"),
        ("req -new -key key -subj /CN=a", "certificate signing request (CSR)"),
    ];
    for (command, words) in wrong {
        for form in ["PEM", "DER"] {
            let file = fixture.openssl(&format!("{command} -outform {form}"));
            assert_refused(read_pair(&certificate, &file), Code::BadKey, words);
            assert_refused(read_pair(&file, &key), Code::BadCertificate, words);
        }
    }
    assert_refused(read_pair(&key, &certificate), Code::BadKey, "a certificate but no private key");
    assert_refused(read_pair(&key, &key), Code::BadCertificate, "a private key but no certificate");
    assert_refused(read_pair("", &key), Code::BadCertificate, "no certificate");
    assert_refused(read_key("", None), Code::BadKey, "no private key");
    assert_refused(read_key(&key[..500], None), Code::BadKey, "cut short");
    assert_refused(read_pkcs12(&fixture.pkcs12("", "-nokeys"), None), Code::BadKey, "no private key");
    assert_refused(
        read_pkcs12(&fixture.pkcs12("", "-nocerts"), None),
        Code::BadCertificate,
        "no certificate",
    );
    assert_refused(read_pkcs12(&fixture.pkcs12("", "")[..500], None), Code::BadKey, "not a PKCS#12 file");
}

#[test]
fn unsupported_keys_are_named() {
    let fixture = Fixture::new(ED25519);
    fixture.openssl("dsaparam -out parameters 1024");
    fixture.openssl("gendsa -out dsa parameters");
    let made = [
        ("pkey -in dsa", "DSA"),
        ("dsa -in dsa", "DSA"),
        ("dsa -in dsa -outform DER", "DSA"),
        ("genpkey -algorithm X25519", "X25519"),
        ("genpkey -algorithm ED448", "Ed448"),
        ("genpkey -algorithm RSA-PSS -pkeyopt rsa_keygen_bits:1024", "RSA-PSS"),
        ("genrsa -primes 3 1024", "multi-prime"),
        ("ecparam -genkey -name secp256k1", "secp256k1"),
        ("ecparam -genkey -name secp256k1 -param_enc explicit", "curve that is not supported"),
    ];
    for (command, words) in made {
        assert_refused(read_key(fixture.openssl(command), None), Code::BadKey, words);
    }
    let typed = [
        (pem::write("OPENSSH PRIVATE KEY", &[7; 99]).to_string(), "damaged"),
        ("PuTTY-User-Key-File-3: ssh-rsa\n".into(), "puttygen"),
        ("ssh-ed25519 AAAAC3NzaC1lZDI1NTE5".into(), "a public key"),
        (r#"{"kty":"OKP","d":"AA"}"#.into(), "JWK"),
        ("/u3+7QAAAAI=".into(), "keytool -importkeystore"),
    ];
    for (field, words) in typed {
        assert_refused(read_key(file_in_field(&field), None), Code::BadKey, words);
    }
}

#[test]
fn halves_that_disagree() {
    for algorithm in [P256, ED25519, "RSA -pkeyopt rsa_keygen_bits:1024"] {
        let fixture = Fixture::new(algorithm);
        let other = Fixture::new(algorithm);
        let file = pkcs8_v2(&fixture.pkcs8(), &other.openssl("pkey -in key -pubout -outform DER"));
        assert_refused(read_key(file, None), Code::BadKey, "does not match its private half");
    }
    let [one, other] = [(); 2].map(|()| Fixture::new(P256).openssl("ec -in key -outform DER"));
    let one = fields(&one);
    let other = fields(&other);
    let spliced = sequence(&[one[0], one[1], one[2], other[3]]);
    assert_refused(read_key(spliced, None), Code::BadKey, "does not match its private half");
    for scalar in [[0; 32], [0xff; 32]] {
        assert_refused(
            read_key(sequence(&[one[0], &tlv(4, &scalar), one[2]]), None),
            Code::BadKey,
            "damaged",
        );
    }
}

#[test]
fn a_known_curve_with_another_generator() {
    let fixture = Fixture::new(P256);
    let sec1 = fixture.openssl("ec -in key -param_enc explicit -outform DER");
    let sec1 = fields(&sec1);
    let generator = tlv(4, &content(content(sec1[3]))[1..]);
    let mut parameters = fields(content(sec1[2]));
    parameters[3] = &generator;
    let file = sequence(&[sec1[0], sec1[1], &tlv(0xa0, &sequence(&parameters))]);
    assert_refused(read_key(file, None), Code::BadKey, "curve that is not supported");
}

#[test]
fn rsa_with_any_number_changed() {
    let pkcs1 = Fixture::new(RSA).openssl("rsa -in key -traditional -outform DER");
    let with = |index: usize, number: &[u8]| {
        let mut numbers = fields(&pkcs1);
        numbers[index] = number;
        read_key(sequence(&numbers), None)
    };
    for (index, number) in fields(&pkcs1).into_iter().enumerate().skip(1) {
        let mut changed = number.to_vec();
        *changed.last_mut().unwrap() ^= 2;
        assert_refused(with(index, &changed), Code::BadKey, "inconsistent");
        assert_refused(with(index, &integer(0)), Code::BadKey, "RSA");
    }
    assert_refused(with(1, &tlv(INTEGER, &[1; 2049])), Code::BadKey, "16385 bits");
}

#[test]
fn mutated_files_are_refused_or_give_the_same_key() {
    let mut random = fastrand::Rng::with_seed(1);
    for algorithm in [P256, "RSA -pkeyopt rsa_keygen_bits:1024"] {
        let fixture = Fixture::new(algorithm);
        let pkcs8 = fixture.pkcs8();
        let certificate = fixture.openssl("x509 -in cert -outform DER");
        let locked = fixture.openssl("pkey -in key -traditional -aes128 -passout pass:secret");
        let encrypted = fixture.openssl("pkcs8 -topk8 -in key -iter 2 -passout pass:secret -outform DER");
        let files = [
            [&pkcs8[..], &certificate].concat(),
            [encrypted, certificate].concat(),
            [locked, fixture.text("cert").into()].concat(),
            fixture.pkcs12("secret", "-nomac -keypbe NONE -certpbe NONE"),
            fixture.pkcs12("secret", "-legacy -iter 2"),
        ];
        for file in files.iter().cycle().take(1500) {
            let mut file = file.clone();
            for _ in 0..random.usize(1..3) {
                let at = random.usize(..file.len());
                match random.u8(..5) {
                    0 => file.truncate(at + 2),
                    1 => file.insert(at, random.u8(..)),
                    2 => file[at] = random.choice([0, 0x30, 0x80, 0x88, 0xff, b'-', b'\\']).unwrap(),
                    _ => file[at] ^= 1 << random.u8(..8),
                }
            }
            match read_pkcs12(&file, Some("secret")) {
                Ok(pair) => assert_eq!(pair.key.pkcs8_der(), pkcs8),
                Err(error) => assert!(error.code.name().starts_with("CERTS::"), "{error}"),
            }
        }
    }
}
