//! `init` and `serve`, and what they leave in the token.

use std::fs;

use openssl::aes::{AesKey, unwrap_key};

use crate::support::*;

#[test]
fn with_the_pin_no_key_can_be_read_or_wrapped_out() {
    for kind in ["locked", "rewrappable"] {
        let site = Site::new().init(&["--envelope", kind]);
        let make = |id| {
            site.pkcs11_tool(&[
                "--keygen",
                "--key-type",
                "aes:32",
                "--id",
                id,
                "--usage-wrap",
                "--extractable",
            ])
            .succeeds()
        };
        let _ = make("aa");
        let _ = make("bb");
        let wrap = |id: &str| {
            site.pkcs11_tool(&[
                "--wrap",
                "-m",
                "AES-KEY-WRAP",
                "--id",
                "aa",
                "--application-id",
                id,
                "-o",
                "out",
            ])
            .run()
        };
        let read = |id: &str| {
            site.pkcs11_tool(&["--read-object", "--type", "secrkey", "--id", id, "-o", "out"]).run()
        };
        assert!(
            wrap("bb").status.success() && read("bb").status.success(),
            "the tool can take out an unprotected key"
        );

        let ids = site
            .sql("SELECT hex(object_id) FROM envelope_keys UNION ALL SELECT hex(object_id) FROM master_keys");
        assert_eq!(ids.lines().count(), 2);
        for id in ids.lines() {
            fs::remove_file(site.path("out")).ok();
            assert!(wrap(id).stderr.contains("CKR_KEY_UNEXTRACTABLE"), "{:?}", wrap(id));
            assert!(!read(id).status.success());
            assert!(fs::read(site.path("out")).unwrap_or_default().is_empty());
        }
    }
}

#[test]
fn only_a_rewrappable_envelope_key_unwraps_a_blob_as_a_readable_key() {
    for (kind, readable) in [("locked", false), ("rewrappable", true)] {
        let site = Site::new().init(&["--envelope", kind]);
        site.write("blob", hex::decode(site.sql("SELECT hex(wrapped_key) FROM master_keys")).unwrap());
        let envelope = site.sql("SELECT hex(object_id) FROM envelope_keys");
        let unwrap = [
            "--unwrap",
            "-m",
            "AES-KEY-WRAP",
            "--id",
            &envelope,
            "-i",
            "blob",
            "--key-type",
            "AES:",
            "--application-id",
            "cc",
            "--extractable",
        ];
        let ran = site.pkcs11_tool(&unwrap).run();
        assert_eq!(ran.status.success(), readable, "{ran:?}");
        assert_eq!(site.serve().cli(&["status"]).succeeds().contains("can read the master keys"), readable);
    }
}

#[test]
fn an_imported_envelope_key_is_the_one_that_wraps_the_master() {
    let mut site = Site::new();
    let key: [u8; 32] = std::array::from_fn(|_| fastrand::u8(..));
    let init = |site: &Site| site.offline(&["init", "--import-envelope-key"]);
    init(&site).env("MASTER_KEY_ENVELOPE_KEY_HEX", "abcd").fails("64 hex digits");
    let printed =
        init(&site).env("MASTER_KEY_ENVELOPE_KEY_HEX", format!(" {}\r\n", hex::encode_upper(key))).json();
    site.take_secrets(&printed);

    let blob = hex::decode(site.sql("SELECT hex(wrapped_key) FROM master_keys")).unwrap();
    assert_eq!(unwrap_key(&AesKey::new_decrypt(&key).unwrap(), None, &mut [0; 32], &blob).unwrap(), 32);
    let broker = site.serve();
    StoredKeys::with_keys(&broker, 1).assert_whole(&broker);
    let objects = broker.root.get("/v1/sys/token/objects").is(200).list("objects");
    assert!(objects.iter().all(|object| object["sensitive"] == true
        && object["extractable"] == false
        && object["modifiable"] == false));
}

#[test]
fn every_record_with_a_master_wrap_has_a_recovery_wrap_unless_init_opted_out() {
    for (flags, shares, wraps) in
        [(&[][..], 5, "3"), (&["--shares", "2", "--threshold", "2"], 2, "3"), (&["--no-recovery"], 0, "0")]
    {
        let broker = Site::new().init(flags).serve();
        StoredKeys::with_keys(&broker, 2);
        assert_eq!(broker.site.shares.len(), shares);
        assert_eq!(broker.site.sql("SELECT count(*) FROM master_wraps"), "3");
        assert_eq!(broker.site.sql("SELECT count(*) FROM recovery_wraps"), wraps);
    }
}

#[test]
fn init_never_overwrites_and_refuses_what_a_broker_is_using() {
    let mut broker = Broker::start();
    broker.site.offline(&["init"]).fails("in use by a running broker");
    broker
        .site
        .write("other.toml", broker.site.read("keyward.toml").replace(&broker.site.database(), "other.db"));
    broker.site.keyward(&["init", "--config", "other.toml"]).fails("in use by a running broker");
    assert!(!broker.site.path("other.db").exists());

    broker.stop();
    let labels = broker.site.token_labels();
    assert_eq!(broker.site.offline(&["init"]).fails("already initialised").stdout, "");
    assert_eq!(broker.site.token_labels(), labels);
}

#[test]
fn an_sqlite_file_has_one_broker() {
    let broker = Site::on_sqlite().init(&[]).serve();
    broker.site.offline(&["serve"]).fails("in use by a running broker");
}

#[test]
fn an_init_that_cannot_print_its_secrets_leaves_the_store_uninitialised() {
    let site = Site::new();
    site.offline(&["init"]).stdout(fs::File::create("/dev/full").unwrap()).fails("standard output");
    site.offline(&["serve"]).fails("not initialised");
    site.offline(&["init", "--envelope", "rewrappable"]).fails("--envelope locked");
    site.init(&[]).serve().assert_no_orphans();
}

#[test]
fn serve_stops_on_a_wrong_or_empty_token_and_creates_nothing() {
    let site = Site::new().init(&[]);
    let keys_before =
        site.sql("SELECT hex(mac) FROM master_keys UNION ALL SELECT hex(mac) FROM envelope_keys");
    site.replace_token();
    site.offline(&["serve"]).fails("the wrong token or an empty one");
    assert_eq!(site.token_labels(), [""; 0]);

    site.write("other.toml", site.read("keyward.toml").replace(&site.database(), "other.db"));
    site.keyward(&["init", "--config", "other.toml"]).succeeds();
    let master_id = site.sql("SELECT hex(object_id) FROM master_keys");
    site.pkcs11_tool(&["--keygen", "--key-type", "aes:32", "--id", &master_id, "--label", "impostor"])
        .succeeds();
    let labels = site.token_labels();
    site.offline(&["serve"]).fails("is another key");
    assert_eq!(site.token_labels(), labels);

    fs::remove_dir_all(site.path("tokens")).unwrap();
    fs::create_dir(site.path("tokens")).unwrap();
    site.add_token("payroll");
    let output = site.offline(&["serve"]).fails("no token matches").stderr;
    assert!(output.contains("\"payroll\"") && output.contains("may read the token's files"), "{output}");
    assert_eq!(
        site.sql("SELECT hex(mac) FROM master_keys UNION ALL SELECT hex(mac) FROM envelope_keys"),
        keys_before
    );
}

#[test]
fn a_missing_foreign_or_newer_database_is_left_as_it_is() {
    let site = Site::new();
    site.offline(&["serve"]).fails("check the config, or run `keyward init`");
    assert!(!site.has_database());

    site.sql("CREATE TABLE invoices (id INTEGER)");
    let before = site.stored_bytes();
    site.offline(&["init"]).fails("another program's database");
    assert_eq!(site.stored_bytes(), before);

    site.delete_database();
    let site = site.init(&[]);
    site.sql("INSERT INTO __diesel_schema_migrations (version) VALUES ('9999')");
    let before = site.stored_bytes();
    for command in ["serve", "init", "recover"] {
        site.offline(&[command]).feed(site.shares.join("\n")).fails("newer release");
        assert_eq!(site.stored_bytes(), before);
    }
}

#[test]
fn plain_http_stays_on_loopback_unless_a_proxy_provides_tls() {
    let site = Site::new().init(&[]);
    site.offline(&["serve", "--listen", "0.0.0.0:0"]).fails("behind_tls_proxy");
    site.configure_with("behind_tls_proxy = true", "");
    // With the setting, startup passes the TLS check and fails on the missing PIN instead.
    site.offline(&["serve", "--listen", "0.0.0.0:0"]).env_remove("KEYWARD_PIN").fails("no PIN");
}

#[test]
fn the_config_may_be_utf16_and_its_errors_name_the_key_but_not_the_value() {
    let site = Site::new().init(&[]);
    for (setting, words) in [
        ("sesions = 2", "unknown field `sesions`"),
        ("pin = \"86420\"", "unknown field `pin`"),
        ("sessions = \"86420\"", "line 7"),
    ] {
        site.configure(setting);
        assert!(!site.offline(&["serve"]).fails(words).stderr.contains("86420"));
    }
    let utf16 = |text: &str| {
        format!("\u{feff}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    site.configure("pin_file = \"pin\"");
    site.write("keyward.toml", utf16(&site.read("keyward.toml")));
    site.write("pin", utf16(&format!("{} \n\n", site.pin)));
    site.offline(&["token", "login"]).env_remove("KEYWARD_PIN").succeeds();
}
