//! Files from tools that have a form of their own. Each is read, or is named with a way to convert it.

use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use serde_json::json;

use super::*;
use crate::crypto::pki::kdf::{Hash, Kdf, KdfPurpose, Method};
use crate::crypto::pki::{file_in_field, pem};
use crate::support::encoding::to_base64;

fn shell(fixture: &Fixture, script: &str) -> Vec<u8> {
    let mut command = Command::new("sh");
    let output = command.args(["-ec", script]).current_dir(&fixture.0).stdin(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn encoded_as_kubernetes_and_other_stores_show_it() {
    let fixture = Fixture::new(P256);
    let stale = Fixture::new(P256);
    let both = fixture.joined("key cert");
    let key = to_base64(fixture.text("key").as_bytes());
    let certificate = to_base64(fixture.text("cert").as_bytes());
    let keystore = to_base64(&fixture.pkcs12("secret", ""));
    let applied = json!({"stringData": {"tls.crt": stale.text("cert"), "tls.key": stale.text("key")}});
    let secret = json!({
        "data": {"keystore.p12": keystore, "tls.crt": certificate, "tls.key": key},
        "metadata": {"annotations": {"kubectl.kubernetes.io/last-applied-configuration": format!("{applied}\n")}},
    });
    let wrapped = String::from_utf8(shell(&fixture, "cat key cert | openssl base64")).unwrap();
    let files = [
        to_base64(both.as_bytes()),
        to_base64(to_base64(both.as_bytes()).as_bytes()),
        format!("'{}'%", to_base64(&fixture.pkcs12("", ""))),
        format!("Here is the key:\r\n\r\n{}\r\nThanks, Ann", wrapped.replace('\n', "\r\n  ")),
        format!("-----BEGIN PRIVATE KEY-----\n{wrapped}-----END PRIVATE KEY-----\n"),
        format!("TLS_CERT={certificate}\nTLS_KEY={key}\n"),
        format!(
            "apiVersion: v1\ndata:\n  tls.crt: {certificate}\n  tls.key: {key}\nkind: Secret\nmetadata:\n  \
             annotations:\n    kubectl.kubernetes.io/last-applied-configuration: |\n      {applied}\n"
        ),
        secret.to_string(),
        format!("{secret:#}"),
        hex::encode(fixture.pkcs12("", "")),
        both.replace('\n', "\\u000a").replace('+', "\\u002B").replace('=', "\\u003d"),
        both.replace('\n', "%0A").replace(' ', "%20").replace('+', "%2B").replace('/', "%2F"),
        format!("<pem>{}</pem>", both.replace('\n', "&#xD;&#10;")),
    ];
    let expected = fixture.pkcs8();
    for text in files {
        for file in [text.as_bytes(), &file_in_field(&text)] {
            let pair = read_pair(file, file).expect(&text);
            assert_eq!((pair.key.pkcs8_der(), pair.chain_pem), (&expected[..], fixture.text("cert")));
        }
    }
    assert_refused(read_key(&key[..201], None), Code::BadKey, "cut short");
    assert_refused(read_key(&certificate, None), Code::BadKey, "a certificate but no private key");
}

#[test]
fn the_command_in_the_error_converts_the_key() {
    let fixture = Fixture::new(RSA);
    let expected = fixture.pkcs8();
    let as_jwk =
        "node -p \"JSON.stringify(crypto.createPrivateKey(fs.readFileSync('key')).export({format: 'jwk'}))\"";
    for (make, name) in [
        ("openssl rsa -in key -outform PVK -pvk-none", "PVK"),
        ("openssl rsa -in key -outform MSBLOB", "Microsoft key blob"),
        (as_jwk, "JWK"),
        (&format!("echo '{{\"keys\": ['; {as_jwk}; echo ']}}'"), "JWK"),
    ] {
        let file = shell(&fixture, make);
        assert_refused(read_key(to_base64(&file), None), Code::BadKey, name);
        fixture.write("FILE", &file);
        let message = read_key(file, None).err().unwrap().message;
        shell(&fixture, &format!("rm -f key.pem; {}", message.split('`').nth(1).unwrap()));
        assert_eq!(read_key(fixture.text("key.pem"), None).unwrap().pkcs8_der(), expected);
    }
}

#[test]
fn openssh_keys() {
    let fixture = Fixture::new(P256);
    shell(
        &fixture,
        "ssh-keygen -q -t ed25519 -N '' -f plain; ssh-keygen -q -t ed25519 -a 1 -N secret -f locked",
    );
    let public = read_key(fixture.text("plain"), None).unwrap().openssl().raw_public_key().unwrap();
    let blob = [b"\0\0\0\x0bssh-ed25519\0\0\0\x20", &public[..]].concat();
    assert!(fixture.text("plain.pub").contains(&to_base64(&blob)));
    assert_refused(read_key(fixture.text("plain.pub"), None), Code::BadKey, "a public key");
    assert_refused(read_key(fixture.text("locked"), Some("secret")), Code::BadKey, "ssh-keygen -p -N ''");

    shell(&fixture, "ssh-keygen -q -t ecdsa -N '' -f COPY");
    assert_refused(read_key(fixture.text("COPY"), None), Code::BadKey, "`ssh-keygen -p -m PKCS8 -f COPY`");
    shell(&fixture, "ssh-keygen -p -m PKCS8 -f COPY -N ''");
    assert_eq!(read_key(fixture.text("COPY"), None).unwrap().algorithm(), "P-256");
}

#[test]
fn a_sound_file_of_another_kind_is_named_in_either_place() {
    let fixture = Fixture::new(P256);
    fixture.write("index", "");
    fixture.write("ca.cnf", "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\n");
    let files = [
        (fixture.openssl("ca -config ca.cnf -gencrl -crldays 1 -keyfile key -cert cert"), "(CRL)"),
        (fixture.openssl("ecparam -name prime256v1"), "only the parameters"),
        (fixture.openssl("crl2pkcs7 -nocrl"), "without certificates"),
        (fixture.openssl("cms -encrypt -in key -aes128 -outform DER cert"), "encrypted PKCS#7"),
        (fixture.openssl("enc -aes128 -pbkdf2 -k secret -a -in key"), "openssl enc -d"),
        (shell(&fixture, "gzip -c key"), "gunzip"),
        (pfx(&[&plain_safe(&[])], &[]), "keystore with no private key"),
        (b"\xfe\xed\xfe\xed\0\0\0\x02".into(), "(JKS)"),
        (b"\xce\xce\xce\xce\0\0\0\x02".into(), "-srcstoretype JCEKS"),
        (b"$ANSIBLE_VAULT;1.1;AES256\n6231".into(), "ansible-vault"),
        (b"data:\n  tls.key: ENC[AES256_GCM,data:AAAA]".into(), "sops -d"),
        (br#"{"kty":"OKP","x":"AAAA"}"#.into(), "a public key"),
    ];
    for (file, words) in files {
        assert_refused(read_pair(fixture.text("cert"), &file), Code::BadKey, words);
        assert_refused(read_pair(&file, fixture.text("key")), Code::BadCertificate, words);
    }
    for (label, words) in [("TSS2", "TPM"), ("ENCRYPTED SIGSTORE", "cosign"), ("NEBULA X25519", "BEGIN line")]
    {
        assert_refused(
            read_key(pem::write(&format!("{label} PRIVATE KEY"), &[7; 99]), None),
            Code::BadKey,
            words,
        );
    }
}

/// `openssl pkcs12 -twopass` writes these, but takes its passwords only from a terminal.
fn pkcs12_with_passwords(fixture: &Fixture, of_mac: &str, of_key: &str) -> Vec<u8> {
    let without_mac = fixture.pkcs12(of_key, "-nomac");
    let parts = fields(&without_mac);
    let safes = content(content(fields(parts[1])[1]));
    let password: Vec<u8> = of_mac.encode_utf16().chain([0]).flat_map(u16::to_be_bytes).collect();
    let method = Method::Pkcs12 { hash: Hash::named("SHA256").unwrap(), rounds: 1 };
    let key = Kdf { method, salt: b"salt".into() }.derive(&password, KdfPurpose::Mac, 32).unwrap();
    let key = PKey::hmac(&key).unwrap();
    let tag = Signer::new(MessageDigest::sha256(), &key).unwrap().sign_oneshot_to_vec(safes).unwrap();
    let mac = sequence(&[&sequence(&[&named("SHA256", &[]), &tlv(4, &tag)]), &tlv(4, b"salt")]);
    sequence(&[parts[0], parts[1], &mac])
}

#[test]
fn pkcs12_with_two_passwords() {
    let fixture = Fixture::new(P256);
    let two = pkcs12_with_passwords(&fixture, "first", "second");
    for passphrase in ["first", "second"] {
        assert_refused(read_pkcs12(&two, Some(passphrase)), Code::BadKey, "two passwords");
    }
    assert_refused(read_pkcs12(&two, Some("third")), Code::WrongPassphrase, "passphrase is wrong");
    assert_refused(read_pkcs12(&two, None), Code::PassphraseRequired, "passphrase is missing");
    for (of_mac, of_key) in [("", "secret"), ("secret", "")] {
        let file = pkcs12_with_passwords(&fixture, of_mac, of_key);
        assert_eq!(read_pkcs12(&file, Some("secret")).unwrap().key.pkcs8_der(), fixture.pkcs8());
        assert_refused(read_pkcs12(&file, Some("other")), Code::WrongPassphrase, "passphrase is wrong");
    }
}

#[test]
fn an_error_names_the_file_at_fault() {
    let fixture = Fixture::new(P256);
    let locked = fixture.pkcs12("secret", "");
    assert_refused(
        read_pair(&locked, fixture.text("key")),
        Code::PassphraseRequired,
        "the certificate file: ",
    );
    fixture.write("locked", locked);
    let path = |name| fixture.0.path().join(name);
    let loaded = CertifiedKey::load(&path("cert"), &path("locked"));
    assert_refused(
        loaded,
        Code::PassphraseRequired,
        "locked: it is encrypted, and no passphrase can be given",
    );
}
