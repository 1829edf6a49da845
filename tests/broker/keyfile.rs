//! `keyward keyfile`, with each kind of unlock slot.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use openssl::pkey::PKey;
use openssl::symm::Cipher;

use crate::keyfile_folder::*;
use crate::support::*;

struct EveryKind {
    ca: Ca,
    totp: Value,
    prf_output: String,
    shares: Vec<String>,
}

fn every_kind() -> EveryKind {
    let ca = Ca::auto();
    ca.command("add --label Ann").env("KEYWARD_NEW_PASSPHRASE", PASSPHRASE).succeeds();
    let totp = ca.command("add --type totp").json();
    EveryKind { totp, prf_output: ca.add_fido2("AQID"), shares: ca.add_quorum(), ca }
}

fn open_with(ca: &Ca, variable: &str, secret: &str) -> Command {
    let mut open = ca.command("open");
    open.env(format!("KEYWARD_{variable}"), secret);
    open
}

fn python_opens(ca: &Ca, kind: &str, secret: &str) -> Value {
    let opened = python("keyfile_open.py").arg(&ca.dir).arg(kind).feed(secret).succeeds();
    serde_json::from_str(&opened).unwrap()
}

fn all_at_once(commands: impl Iterator<Item = Command>) -> Vec<Ran> {
    let threads: Vec<_> = commands.map(|mut command| std::thread::spawn(move || command.run())).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

fn flip_a_bit(field: &mut Value) {
    let mut bytes = openssl::base64::decode_block(field.as_str().unwrap()).unwrap();
    bytes[0] ^= 1;
    *field = base64(bytes).into();
}

#[test]
fn each_kind_of_unlock_slot_opens_in_keyward_and_in_python() {
    let EveryKind { ca, totp, prf_output, shares } = every_kind();
    assert_eq!(ca.listed("type"), ["auto", "passphrase", "totp", "fido2", "quorum"]);
    assert!(ca.command("list").succeeds().contains("2 of 3 shares"));
    ca.opens(&mut ca.command("open"));
    ca.opens(&mut open_with(&ca, "PASSPHRASE", "cafe\u{301} au\u{a0}lait"));
    ca.opens(ca.command("open --with totp").feed(&totp_codes(&totp)[0]));
    ca.opens(ca.command("open").arg("--prf-file").arg(ca.file("prf", format!("\u{feff}{prf_output}\r\n"))));
    ca.opens(ca.command("open --with quorum").feed(format!("Ann: {}\r\nkws1-bad\n{}", shares[2], shares[0])));
    assert_eq!(ca.command("open").json().text("key_fingerprint"), ca.pair.fingerprint);

    let quorum = shares[1..].join(" ");
    let secrets =
        [("passphrase", PASSPHRASE), ("auto", ""), ("totp", ""), ("fido2", &prf_output), ("quorum", &quorum)];
    for (kind, secret) in secrets {
        assert_eq!(python_opens(&ca, kind, secret).text("key"), hex::encode(&ca.pair.key_der), "{kind}");
    }
    for path in ca.snapshot().keys() {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}

#[test]
fn the_key_file_and_slot_table_do_not_open_without_a_secret() {
    let EveryKind { ca, totp, prf_output, shares } = every_kind();
    let copy = ca.two_files_alone();
    copy.refuses(&mut copy.command("open"), "KEYWARD_PASSPHRASE");
    copy.refuses(&mut copy.command("open --with auto"), "no auto unlock slot has its secret file");
    copy.refuses(&mut open_with(&copy, "TOTP", &totp_codes(&totp)[0]), "is missing");
    copy.refuses(&mut open_with(&copy, "PASSPHRASE", "cafe au lait"), "wrong passphrase");
    copy.refuses(&mut open_with(&copy, "PRF_OUTPUT", &random_prf_output()), "wrong FIDO2");
    copy.refuses(&mut open_with(&copy, "SHARES", &shares[0].repeat(2)), "too few shares: 1 of 2");
    copy.refuses(&mut open_with(&copy, "SHARES", &Ca::auto().add_quorum().join(",")), "wrong share");
    copy.opens(&mut open_with(&copy, "PRF_OUTPUT", &prf_output));

    // The two files must not contain any secret that another program could use.
    let stored = format!("{}{}", copy.json(TABLE), copy.json(KEY));
    let unlock_key = python_opens(&ca, "auto", "").text("unlock_key");
    let mut secrets =
        vec![base64(hex::decode(&unlock_key).unwrap()), unlock_key, prf_output, base64(&ca.pair.key_der)];
    for file in ca.secret_files().iter().map(|path| ca.json(path.to_str().unwrap())) {
        secrets.push(file.text("wrapping_key"));
        secrets.extend(file["totp"]["seed"].as_str().map(Into::into));
    }
    assert_eq!(secrets.len(), 7);
    assert!(secrets.iter().chain(&shares).all(|secret| !stored.contains(secret)));
}

#[test]
fn a_totp_code_works_only_once_even_if_reformatted_or_used_concurrently() {
    let ca = Ca::auto();
    let [now, next] = totp_codes(&ca.command("add --type totp").json());
    let raced = all_at_once((0..4).map(|_| open_with(&ca, "TOTP", &now)));
    assert_eq!(raced.iter().filter(|ran| ran.status.success()).count(), 1);
    for gap in [" ", "-", "\u{a0}"] {
        ca.refuses(&mut open_with(&ca, "TOTP", &format!(" {}{gap}{}", &now[..3], &now[3..])), "already used");
    }
    ca.refuses(&mut open_with(&ca, "TOTP", &format!("0{next}")), "wrong TOTP code");

    let read_only = ca.copy();
    tool("chmod").args(["-R", "a-w"]).arg(&read_only.dir).succeeds();
    read_only.refuses(&mut open_with(&read_only, "TOTP", &next), "read-only");
    tool("chmod").args(["-R", "u+w"]).arg(&read_only.dir).succeeds();

    ca.command("rekey").env("KEYWARD_TOTP", format!("{} {}", &next[..3], &next[3..])).succeeds();
    ca.refuses(&mut open_with(&ca, "TOTP", &next), "already used");
}

#[test]
fn enrolment_shows_a_qr_code_and_a_uri() {
    let shown = Ca::auto().command("add --type totp --label a&b").succeeds();
    assert!(shown.contains("█▀▀▀▀▀█") && shown.contains("otpauth://totp/keyward:a%26b?secret="), "{shown}");
}

#[test]
fn slot_changes_leave_the_key_file_unchanged_and_keep_one_usable_slot() {
    let ca = Ca::auto();
    let key_file = ca.json(KEY);
    let remove = |index: usize| ca.command(&format!("remove {}", ca.listed("id")[index]));
    ca.refuses(&mut remove(0), "last unlock slot");
    ca.refuses(&mut ca.command("remove 0123"), "no unlock slot with that id");
    let prf_output = ca.add_fido2("AQID");
    ca.refuses(remove(0).env("KEYWARD_PRF_OUTPUT", random_prf_output()), "wrong FIDO2");

    let copy = ca.two_files_alone();
    let mut remove_last_usable = copy.command(&format!("remove {}", ca.listed("id")[1]));
    copy.refuses(remove_last_usable.env("KEYWARD_PRF_OUTPUT", &prf_output), "lacks its secret file");

    remove(0).succeeds();
    assert!(ca.secret_files().is_empty());
    assert_eq!((ca.listed("type"), ca.json(KEY)), (vec!["fido2".into()], key_file));
    ca.opens(ca.command("open").feed(prf_output));
}

#[test]
fn a_useless_unlock_slot_is_not_added() {
    let ca = Ca::auto();
    let prf_output = ca.add_fido2("AQID");
    ca.refuses(ca.command("add").env("KEYWARD_NEW_PASSPHRASE", "  "), "blank");
    ca.refuses(ca.command("add").arg("--new-passphrase-file").arg(ca.file("cp1252", b"caf\xe9")), "UTF-8");
    ca.refuses(ca.command("add --type fido2 --new-credential-id AQID").feed(prf_output), "already has");
    for bad in [base64([0; 32]), base64([1; 16])] {
        ca.refuses(ca.command("add --type fido2 --new-credential-id BAUG").feed(bad), "PRF output is not");
    }
    for misuse in ["add --threshold 2", "add --type quorum --threshold 6", "add --type fido2"] {
        assert_eq!(ca.command(misuse).run().status.code(), Some(2), "{misuse}");
    }
    let before = ca.snapshot();
    ca.command("add --type quorum").stdout(fs::File::create("/dev/full").unwrap()).fails("standard output");
    assert!(ca.snapshot() == before, "its shares were never seen");
}

#[test]
fn a_removed_unlock_slot_still_works_from_an_old_copy_until_a_rekey() {
    let EveryKind { ca, totp, prf_output, shares } = every_kind();
    let old = ca.copy();
    let ids = ca.listed("id");
    ca.command(&format!("remove {}", ids[3])).succeeds();
    let by_old_table = || {
        let mixed = old.copy();
        mixed.take(KEY, &ca);
        open_with(&mixed, "PRF_OUTPUT", &prf_output).run()
    };
    assert_eq!(by_old_table().stdout, ca.pair.key_pem);

    ca.refuses(ca.command("rekey --keep-auto").env("KEYWARD_SHARES", &shares[0]), "too few shares");
    ca.refuses(ca.command("rekey --keep-auto").env("KEYWARD_PASSPHRASE", "slip"), "wrong passphrase");
    let report = ca.by_passphrase("rekey --keep-auto").env("KEYWARD_SHARES", shares.join(" ")).json();
    assert_eq!((report.list("kept").len(), &report["dropped"][0]["id"]), (3, &totp["id"]));
    assert_eq!(ca.listed("id"), [&*ids[0], &ids[1], &ids[4]]);
    assert!(by_old_table().stderr.contains("does not belong"));
    assert_ne!(python_opens(&ca, "auto", "")["unlock_key"], python_opens(&old, "auto", "")["unlock_key"]);
    ca.opens(&mut ca.by_passphrase("open"));
    ca.opens(&mut open_with(&ca, "SHARES", &shares[1..].join("\n")));

    let wrapping_keys = |ca: &Ca| -> Vec<_> {
        ca.secret_files().iter().map(|path| ca.json(path.to_str().unwrap()).text("wrapping_key")).collect()
    };
    let [new_wrapping_key] = wrapping_keys(&ca).try_into().unwrap();
    assert!(!wrapping_keys(&old).contains(&new_wrapping_key));
    ca.edit(TABLE, |table| table["slots"][0] = old.json(TABLE)["slots"][3].clone());
    ca.refuses(&mut open_with(&ca, "PRF_OUTPUT", &prf_output), "another key");
}

#[test]
fn a_rekey_that_would_keep_nothing_is_refused() {
    let ca = Ca::auto();
    ca.refuses(&mut ca.command("rekey"), "would keep no unlock slot");
}

#[test]
fn parallel_commands_lose_no_unlock_slot() {
    let ca = Ca::auto();
    let words = ["add --type auto", "add --type auto", "rekey --keep-auto", "open"];
    let ran = all_at_once(words.repeat(4).into_iter().map(|words| ca.command(words)));
    assert!(ran.iter().all(|ran| ran.status.success()), "{ran:?}");
    assert_eq!((ca.listed("id").len(), ca.secret_files().len()), (9, 9));
    ca.opens(&mut ca.command("open"));
}

#[test]
fn protect_checks_the_certificate_and_never_overwrites() {
    let ca = Ca::unprotected();
    let key = PKey::private_key_from_pkcs8(&ca.pair.key_der).unwrap();
    let encrypted = key.private_key_to_pkcs8_passphrase(Cipher::aes_256_cbc(), b"of the key").unwrap();
    let protect = |certificate: &str, variable: &str| {
        let mut protect = ca.command("protect");
        protect
            .arg("--key")
            .arg(ca.file("key.der", &encrypted))
            .arg("--cert")
            .arg(ca.file("cert", certificate));
        protect.env("KEYWARD_NEW_PASSPHRASE", PASSPHRASE).env(variable, "of the key");
        protect
    };
    protect(&ca.pair.certificate_pem, "UNRELATED").fails("KEYWARD_KEY_PASSPHRASE");
    protect(&Pair::new().certificate_pem, "KEYWARD_PASSPHRASE").fails("does not match");
    assert!(!ca.dir.exists());
    protect(&ca.pair.certificate_pem, "KEYWARD_KEY_PASSPHRASE").succeeds();
    assert_eq!(fs::read_to_string(ca.dir.join("ca-cert.pem")).unwrap(), ca.pair.certificate_pem);
    ca.opens(&mut ca.by_passphrase("open"));

    for name in [KEY, TABLE] {
        ca.refuses(&mut ca.protect(), &format!("{name} already exists"));
        fs::remove_file(ca.dir.join(name)).unwrap();
    }
    let another = ca.file("another.pem", Pair::new().key_pem);
    ca.refuses(ca.command("protect --type auto").arg("--key").arg(another), "does not match");
    ca.protect().succeeds();
    ca.opens(ca.command("open").arg("--passphrase-file").arg(ca.file("passphrase", PASSPHRASE)));
}

#[test]
fn damaged_files_are_reported_and_left_unchanged() {
    let ca = Ca::unprotected();
    ca.protect().succeeds();
    ca.by_passphrase("add --type auto").succeeds();
    type Damage = fn(&mut Value);
    let cases: [(&str, Damage, &str); 10] = [
        (KEY, |key| flip_a_bit(&mut key["ciphertext"]), "ca-key.enc: the encrypted secret is damaged"),
        (KEY, |key| key["format"] = 2.into(), "newer release"),
        (TABLE, |table| table["format"] = 2.into(), "newer release"),
        (TABLE, |table| table["pending_key"] = json!({"key": {"format": 2}}), "newer release"),
        (TABLE, |table| flip_a_bit(&mut table["slots"][0]["salt"]), "is damaged"),
        (TABLE, |table| flip_a_bit(&mut table["slots"][0]["wrapped_key"]["tag"]), "is damaged"),
        (TABLE, |table| table["slots"][0]["argon2id"]["memory_kib"] = (1 << 20).into(), "over the limit"),
        (TABLE, |table| table["slots"][0]["argon2id"]["passes"] = 100.into(), "over the limit"),
        (TABLE, |table| table["slots"][1]["secret_file"] = "../../key.pem".into(), "malformed"),
        (TABLE, |table| table["slots"] = vec![table["slots"][1].clone(); 33].into(), "too many"),
    ];
    for (name, damage, words) in cases {
        let copy = ca.copy();
        copy.edit(name, damage);
        copy.refuses(&mut copy.by_passphrase("add --type auto"), words);
    }
    for name in [KEY, TABLE] {
        let copy = ca.copy();
        fs::write(copy.dir.join(name), &ca.json(name).to_string()[..50]).unwrap();
        copy.refuses(&mut copy.command("open"), &format!("{name} is damaged"));
        fs::remove_file(copy.dir.join(name)).unwrap();
        copy.refuses(&mut copy.command("open"), &format!("{name} is missing"));
    }

    ca.edit(TABLE, |table| flip_a_bit(&mut table["slots"][0]["salt"]));
    ca.opens(&mut ca.command("open"));
    let secret_file = &ca.secret_files()[0];
    ca.edit(secret_file.to_str().unwrap(), |file| flip_a_bit(&mut file["wrapping_key"]));
    ca.refuses(&mut ca.command("open"), ".json is damaged");
    ca.edit(secret_file.to_str().unwrap(), |file| *file = json!({"format": 2}));
    ca.refuses(&mut ca.command("open"), "newer release");
    fs::set_permissions(secret_file, fs::Permissions::from_mode(0o644)).unwrap();
    ca.refuses(&mut ca.command("open"), "open to other users");
}

#[test]
fn protect_takes_its_key_from_standard_input() {
    let pair = Pair::new();
    for key in [pair.key_pem.as_bytes(), &pair.key_der] {
        let mut ca = Ca::unprotected();
        ca.pair = pair.clone();
        ca.command("protect --key -").feed(key).fails("KEYWARD_NEW_PASSPHRASE");
        let ran = ca.by_passphrase("protect --key -").feed(key).run();
        assert!(ran.status.success() && !ran.stderr.contains("delete -"), "{ran:?}");
        ca.opens(&mut ca.by_passphrase("open"));
    }
}
