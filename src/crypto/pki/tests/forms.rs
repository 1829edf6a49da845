//! Every form of a key gives the same stored key.

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sha::sha256;
use openssl::sign::Signer;

use super::*;
use crate::crypto::pki::file_in_field;
use crate::crypto::pki::kdf::{Hash, Kdf, KdfPurpose, Method};
use crate::support::encoding::to_base64;

const LEGACY: &str = "-provider default -provider legacy";

#[test]
fn rsa() {
    assert_forms_agree(RSA, "RSA-2048", &["rsa -traditional", "rsa -traditional -outform DER"]);
}

#[test]
fn nist_curves() {
    let forms = [
        "ec",
        "ec -outform DER",
        "ec -no_public",
        "ec -conv_form compressed",
        "ec -conv_form hybrid",
        "ec -param_enc explicit",
        "pkey -ec_conv_form compressed -ec_param_enc explicit",
    ];
    for curve in ["P-256", "P-384", "P-521"] {
        assert_forms_agree(&format!("EC -pkeyopt ec_paramgen_curve:{curve}"), curve, &forms);
    }
}

#[test]
fn ed25519() {
    assert_forms_agree(ED25519, "Ed25519", &[]);
}

fn assert_forms_agree(algorithm: &str, name: &str, own_forms: &[&str]) {
    let fixture = Fixture::new(algorithm);
    let pkcs8 = fixture.pkcs8();
    let spki = fixture.openssl("pkey -in key -pubout -outform DER");
    let mut commands = vec![
        "pkey -text",
        "pkcs8 -topk8 -nocrypt -outform DER",
        "pkcs8 -topk8 -passout pass:sésame",
        "pkcs8 -topk8 -passout pass:sésame -outform DER",
    ];
    if !own_forms.is_empty() {
        commands.push("pkey -traditional -aes256 -passout pass:sésame");
    }
    let written = |command: &&str| (command.to_string(), fixture.openssl(&format!("{command} -in key")));
    let mut files: Vec<_> = commands.iter().chain(own_forms).map(written).collect();
    files.push(("v2".into(), pkcs8_v2(&pkcs8, &spki)));
    files.push(("PKCS#12".into(), fixture.pkcs12("sésame", "")));
    files.push(("old PKCS#12".into(), fixture.pkcs12("sésame", "-legacy")));

    let certificate = fixture.text("cert");
    let passphrase = Passphrase::new("sésame");
    for (form, file) in files {
        let pair = CertifiedKey::read(certificate.as_bytes(), &file, Some(&passphrase)).expect(&form);
        assert_eq!(pair.chain_pem, certificate, "{name}, {form}");
        for key in [pair.key, read_key(&file, Some("sésame")).expect(&form)] {
            assert_eq!(key.pkcs8_der(), pkcs8, "{name}, {form}");
            assert_eq!(*key.pkcs8_pem(), fixture.text("key"));
            assert_eq!(key.fingerprint(), hex::encode(sha256(&spki)));
            assert_eq!(key.algorithm(), name);
        }
    }
}

#[test]
fn every_encryption_of_a_key() {
    let fixture = Fixture::new(P256);
    let v1 =
        "MD5-DES SHA1-DES MD5-RC2-64 SHA1-3DES SHA1-2DES SHA1-RC2-40 SHA1-RC2-128 SHA1-RC4-40 SHA1-RC4-128";
    let v2 = "aes128 aes192 des3 des-cbc rc2-cbc rc2-40-cbc camellia256 aes-256-cfb";
    let hashes = "SHA1 SHA224 SHA384 SHA512 SHA512-256";
    let traditional = "aes128 aes192 des3 des camellia128 aria256 seed";
    let commands = (v1.split(' ').map(|scheme| format!("pkcs8 -topk8 -v1 PBE-{scheme}")))
        .chain(v2.split(' ').map(|cipher| format!("pkcs8 -topk8 -v2 {cipher}")))
        .chain(hashes.split(' ').map(|hash| format!("pkcs8 -topk8 -v2 aes256 -v2prf hmacWith{hash}")))
        .chain(traditional.split(' ').map(|cipher| format!("ec -{cipher}")))
        .chain(["pkcs8 -topk8 -scrypt".into()]);
    let expected = fixture.pkcs8();
    for command in commands {
        let file = fixture.openssl(&format!("{command} -in key -passout pass:пароль🔑 {LEGACY}"));
        assert_eq!(read_key(&file, Some("пароль🔑")).expect(&command).pkcs8_der(), expected);
        assert_refused(read_key(&file, Some("other")), Code::WrongPassphrase, "passphrase is wrong");
        assert_refused(read_key(&file, None), Code::PassphraseRequired, "passphrase is missing");
    }
}

#[test]
fn passphrases_in_other_spellings() {
    let fixture = Fixture::new(ED25519);
    fixture.write("latin1", b"s\xe9same");
    let files = [
        (fixture.openssl("pkcs8 -topk8 -in key -passout file:latin1"), Some("sésame")),
        (fixture.openssl("pkcs8 -topk8 -in key -passout pass:"), None),
        // What OpenSSL 1.0 made of "sésame".
        (fixture.pkcs12("sÃ©same", "-legacy"), Some("sésame")),
    ];
    for (file, passphrase) in files {
        assert_eq!(read_key(file, passphrase).unwrap().pkcs8_der(), fixture.pkcs8());
    }
}

#[test]
fn every_kind_of_pkcs12() {
    let fixture = Fixture::new(P256);
    let expected = fixture.pkcs8();
    let kinds = [
        "",
        "-legacy",
        "-legacy -descert -nomaciter -noiter",
        "-nomac -certpbe aes-128-cbc",
        "-legacy -nomac -certpbe PBE-SHA1-RC2-40",
        "-macalg sha512 -name friendly",
        "-keypbe NONE -certpbe NONE",
    ];
    for options in kinds {
        let open = fixture.pkcs12("", options);
        let locked = fixture.pkcs12("secret", options);
        for (file, passphrase) in [(&open, None), (&open, Some("")), (&locked, Some("secret"))] {
            let pair = read_pkcs12(file, passphrase).expect(options);
            assert_eq!((pair.key.pkcs8_der(), pair.chain_pem), (&expected[..], fixture.text("cert")));
        }
        assert_refused(read_pkcs12(&locked, Some("other")), Code::WrongPassphrase, "passphrase");
        assert_refused(read_pkcs12(&locked, None), Code::PassphraseRequired, "passphrase");
    }
    assert!(read_pkcs12(&fixture.pkcs12("", ""), Some("needless")).is_ok());
}

#[test]
fn pkcs12_from_other_writers() {
    let fixture = Fixture::new(P256);
    let certificate = explicit("x509Certificate", &tlv(4, &fixture.openssl("x509 -in cert -outform DER")));
    let key = fixture.openssl("pkcs8 -topk8 -v1 PBE-SHA1-3DES -passout pass: -in key -outform DER");
    let with_id = |kind, content: &[u8], id| {
        let attributes = tlv(0x31, &named("localKeyID", &tlv(0x31, &tlv(4, &[id]))));
        named(kind, &[tlv(0xa0, content), attributes].concat())
    };
    let nested = explicit("safeContentsBag", &sequence(&[&with_id("pkcs8ShroudedKeyBag", &key, 1)]));
    let safe = plain_safe(&[&with_id("certBag", &certificate, 2), &nested]);
    let safes = sequence(&[&safe]);

    let mac = |algorithm: &[u8], key: &[u8]| {
        let key = PKey::hmac(key).unwrap();
        let tag = Signer::new(MessageDigest::sha256(), &key).unwrap().sign_oneshot_to_vec(&safes).unwrap();
        sequence(&[&sequence(&[algorithm, &tlv(4, &tag)]), &tlv(4, b"salt")])
    };
    let hash = Hash::named("SHA256").unwrap();
    let derived = |method| Kdf { method, salt: b"salt".into() }.derive(b"", KdfPurpose::Mac, 32).unwrap();
    let null_password = mac(&named("SHA256", &[]), &derived(Method::Pkcs12 { hash, rounds: 1 }));
    let hmac = named("hmacWithSHA256", &[]);
    let pbkdf2 = named("PBKDF2", &sequence(&[&tlv(4, b"salt"), &integer(9), &integer(32), &hmac]));
    let pbmac1 = named("1.2.840.113549.1.5.14", &sequence(&[&pbkdf2, &hmac]));
    let pbmac1 = mac(&pbmac1, &derived(Method::Pbkdf2 { hash, rounds: 9 }));

    let indefinite = |tag, content: &[u8]| [&[tag, 0x80], content, &[0, 0]].concat();
    let pieces: Vec<u8> = safes.chunks(100).flat_map(|piece| tlv(4, piece)).collect();
    let in_pieces = named("pkcs7-data", &indefinite(0xa0, &indefinite(0x24, &pieces)));
    let ber = indefinite(SEQUENCE, &[&[INTEGER, 1, 3], &in_pieces[..], &null_password].concat());

    for file in [pfx(&[&safe], &null_password), pfx(&[&safe], &pbmac1), ber] {
        assert_eq!(read_pkcs12(&file, None).unwrap().key.pkcs8_der(), fixture.pkcs8());
    }
}

#[test]
fn sec1_after_its_parameters() {
    let fixture = Fixture::new(P256);
    let parameters = fixture.openssl("ecparam -name prime256v1");
    let sec1 = fixture.openssl("ec -in key -outform DER");
    let without_curve = sequence(&fields(&sec1)[..2]);
    for der in [sec1, without_curve] {
        let file = [&parameters, crate::crypto::pki::pem::write("EC PRIVATE KEY", &der).as_bytes()].concat();
        assert_eq!(read_key(file, None).unwrap().pkcs8_der(), fixture.pkcs8());
    }
}

#[test]
fn text_however_it_was_saved_or_pasted() {
    let fixture = Fixture::new(P256);
    fixture.openssl("ec -in key -aes128 -passout pass:secret -out locked");
    fixture.write("p12", fixture.pkcs12("", ""));
    fixture.openssl("pkcs12 -in p12 -passin pass: -passout pass:secret -out bags");
    let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let expected = fixture.pkcs8();
    let passphrase = Passphrase::new("secret");
    for text in [fixture.joined("key cert"), fixture.joined("cert locked"), fixture.text("bags")] {
        let (first, second) = text.split_at(text.rfind("-----BEGIN").unwrap());
        let prose = "0 Grüße! Copy from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----.";
        let files: Vec<Vec<u8>> = vec![
            format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
            little(&format!("\u{feff}{text}")),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            [first.as_bytes(), &little(second)].concat(),
            [&little(first), second.as_bytes()].concat(),
            format!("{prose}\n{text}\n{prose}").into(),
            serde_json::to_string(&text).unwrap().replace('/', "\\/").into(),
            text.replace("-----", "——-").into(),
        ];
        let line_breaks = ["\r", "\n\t  ", " \n\n", " ", "", "\\n", "\\r\\n", "\n> ", "\n> > ", "\n\u{a0}"];
        for file in files.into_iter().chain(line_breaks.map(|each| text.replace('\n', each).into())) {
            let shown = String::from_utf8_lossy(&file);
            let pair = CertifiedKey::read(&file, &file, Some(&passphrase)).expect(&shown);
            assert_eq!((pair.key.pkcs8_der(), pair.chain_pem), (&expected[..], fixture.text("cert")));
        }
    }
}

#[test]
fn a_field_holds_text_or_base64() {
    let fixture = Fixture::new(ED25519);
    let pem = fixture.text("key");
    let der = fixture.pkcs8();
    let utf16: Vec<u8> = pem.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(*file_in_field(&pem), pem.as_bytes());
    for file in [pem.as_bytes(), &der, &utf16, to_base64(&der).as_bytes()] {
        assert_eq!(*file_in_field(&to_base64(file)), file);
        assert_eq!(read_key(file, None).unwrap().pkcs8_der(), der);
    }
}
