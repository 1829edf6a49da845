//! Migrating Koi's key files.

use crate::keyfile_folder::*;
use crate::support::*;

#[test]
fn each_koi_format_opens_read_only_and_migrates_once_writable() {
    for form in ["legacy", "legacy-no-params", "envelope", "half-migrated"] {
        let ca = Ca::koi(form);
        ca.refuses(ca.command("open").env("KEYWARD_PASSPHRASE", "slip"), "wrong passphrase");
        let before = ca.snapshot();
        assert_eq!(ca.listed("id")[0], "koi-1");
        tool("chmod").arg("a-w").arg(&ca.dir).succeeds();
        ca.opens(ca.command("open").env("KEYWARD_PASSPHRASE", "cafe\u{301} au lait"));
        ca.refuses(&mut ca.by_passphrase("add --type auto"), "read-only");
        assert!(ca.snapshot() == before, "{form}");

        tool("chmod").arg("u+w").arg(&ca.dir).succeeds();
        let first = ca.by_passphrase("open").run();
        assert_eq!(first.stdout, ca.pair.key_pem);
        assert_eq!(
            first.stderr.contains("not carried over: passphrase, auto, totp"),
            !form.contains("legacy")
        );
        assert_eq!((&ca.json(KEY)["format"], ca.listed("type")), (&json!(1), vec!["passphrase".into()]));
        ca.opens(&mut ca.by_passphrase("open"));
    }
}

#[test]
fn adding_an_unlock_slot_migrates_the_files_first() {
    let ca = Ca::koi("envelope");
    ca.by_passphrase("add --type auto").succeeds();
    ca.opens(&mut ca.command("open"));
}

#[test]
fn damaged_files_and_excessive_kdf_costs_are_reported_and_change_nothing() {
    type Damage = fn(&mut Value);
    let cases: [(&str, Damage, &str); 5] = [
        (KEY, |key| key["ciphertext"] = vec![7; 150].into(), "ca-key.enc is damaged"),
        (KEY, |key| key["nonce"] = json!([1]), "ca-key.enc is damaged"),
        (KEY, |key| key["kdf_params"]["m_cost"] = u32::MAX.into(), "over the limit"),
        (TABLE, |table| table["version"] = 3.into(), "version 3"),
        (TABLE, |table| table["slots"] = json!([{"type": "auto_unlock"}]), "no passphrase unlock slot"),
    ];
    let ca = Ca::koi("envelope");
    for (name, damage, words) in cases {
        let copy = ca.copy();
        copy.edit(name, damage);
        copy.refuses(&mut copy.by_passphrase("open"), words);
    }
}
