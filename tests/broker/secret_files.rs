//! Files that hold secrets: as orchestrators mount them, and as `--out` writes them.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use crate::keyfile_folder::{Ca, totp_codes};
use crate::support::*;

const EXPOSED: &str = "open to other users";

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

fn mode_of(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o777
}

#[test]
fn a_broker_unseals_from_a_read_only_volume_of_links_that_its_group_can_read() {
    let mut broker = Broker::start();
    broker.cli(&["unlock", "add", "--type", "auto"]).succeeds();
    broker.stop();
    // The layout of a Kubernetes secret volume.
    let volume = broker.site.path("unlock-secrets");
    fs::remove_file(volume.join(".lock")).unwrap();
    let name = fs::read_dir(&volume).unwrap().next().unwrap().unwrap().file_name();
    let file = volume.join("..2026").join(&name);
    fs::create_dir(volume.join("..2026")).unwrap();
    fs::rename(volume.join(&name), &file).unwrap();
    symlink("..2026", volume.join("..data")).unwrap();
    symlink(Path::new("..data").join(&name), volume.join(&name)).unwrap();
    chmod(&volume, 0o555);

    for (mode, opens) in [(0o440, true), (0o660, true), (0o444, false)] {
        chmod(&file, mode);
        let started = broker.try_resume(|serve| {
            serve.env_remove("KEYWARD_PIN");
        });
        assert_eq!(started.is_ok() && broker.is_healthy(), opens, "{mode:o}");
        broker.kill();
    }
    assert!(broker.log().contains(EXPOSED));
    chmod(&volume, 0o700);
}

#[test]
fn a_secret_file_may_be_shared_only_with_our_own_user_and_groups() {
    let ca = Ca::auto();
    let file = &ca.secret_files()[0];
    let set_acl = |entry: &str| {
        tool("setfacl").args(["--set", &format!("u::r,g::-,o::-,{entry}")]).arg(file).succeeds()
    };
    let own = file.metadata().unwrap();
    for entry in [format!("u:{}:r", own.uid()), format!("g:{}:r", own.gid())] {
        set_acl(&entry);
        ca.opens(&mut ca.command("open"));
    }
    for entry in ["u:54321:r", "g:54321:r"] {
        set_acl(entry);
        ca.command("open").fails("54321");
    }
}

#[test]
fn spending_a_totp_code_writes_through_a_link_and_keeps_the_groups_access() {
    let ca = Ca::unprotected();
    let added = ca.protect().args(["--type", "totp"]).json();
    let link = &ca.secret_files()[0];
    let target = ca.file("elsewhere.json", fs::read(link).unwrap());
    chmod(&target, 0o640);
    fs::remove_file(link).unwrap();
    symlink(&target, link).unwrap();
    let [code, _] = totp_codes(&added);
    ca.opens(ca.command("open").env("KEYWARD_TOTP", &code));
    assert!(link.is_symlink());
    assert_eq!(mode_of(&target), 0o640);
    ca.command("open").env("KEYWARD_TOTP", &code).fails("already used");
}

#[test]
fn a_pin_file_gets_a_warning_if_others_can_read_it_and_keeps_its_link_and_mode() {
    let site = Site::new();
    site.configure("pin_file = \"pin\"");
    site.write("real-pin", &site.pin);
    symlink("real-pin", site.path("pin")).unwrap();
    for (mode, warns) in [(0o644, true), (0o600, false), (0o640, false)] {
        chmod(&site.path("real-pin"), mode);
        for flags in [&[][..], &["--pin-file", "pin"]] {
            let ran = site.offline(&["token", "objects"]).args(flags).env_remove("KEYWARD_PIN").run();
            assert!(ran.status.success(), "{ran:?}");
            assert_eq!(ran.stderr.contains(EXPOSED), warns, "{mode:o}: {ran:?}");
        }
    }
    site.offline(&["token", "set-pin"]).env("KEYWARD_NEW_PIN", "the next pin").succeeds();
    assert_eq!(site.read("real-pin"), "the next pin");
    assert_eq!(mode_of(&site.path("real-pin")), 0o640);
}

#[test]
fn init_writes_a_new_private_file_and_never_overwrites_one() {
    let mut site = Site::new();
    let init = |site: &Site, out: &str| site.offline(&["init", "--out", out]);
    site.write("taken", "earlier shares");
    symlink("nowhere", site.path("link")).unwrap();
    for out in ["taken", "link", "no/folder"] {
        init(&site, out).fails("cannot create");
    }
    assert_eq!(site.read("taken"), "earlier shares");
    assert_eq!(site.token_labels(), [""; 0]);

    assert_eq!(init(&site, "secrets").json(), json!({"message": "Wrote secrets."}));
    assert_eq!(mode_of(&site.path("secrets")), 0o600);
    let written = site.read("secrets");
    init(&site, "secrets").fails("exists");
    init(&site, "second").fails("already initialised");
    assert_eq!(site.read("secrets"), written);
    assert!(!site.path("second").exists());

    let secrets: Value = serde_json::from_str(&written).unwrap();
    site.take_secrets(&secrets);
    site.write("one-line", secrets.to_string());
    let broker = site.serve();
    for file in ["secrets", "one-line"] {
        broker.cli(&["recovery", "test", "--shares-file", file]).succeeds();
    }
}

#[test]
fn every_command_that_shows_a_secret_once_takes_out() {
    let broker = Broker::start();
    let user = broker.user("bob");
    broker.site.write("ca.key", Pair::new().key_pem);
    broker.site.write("taken", "");
    let commands = [
        ("principal create alice", "kw_"),
        ("principal new-token alice", "kw_"),
        ("login bob", "kw_"),
        ("device code", "kw_"),
        ("unlock add --type quorum", "kws1-"),
        ("recovery reissue", "kws1-"),
        ("keyfile protect --dir ca --key ca.key --type auto", "auto"),
        ("keyfile add --dir ca --type totp", "otpauth://"),
        ("keyfile open --dir ca", "PRIVATE KEY"),
    ];
    for (index, (words, secret)) in commands.into_iter().enumerate() {
        let command = |out: &str| {
            let mut command = broker.cli(&words.split(' ').collect::<Vec<_>>());
            command.args(["--out", out]).env("KEYWARD_PASSWORD", &user.password);
            command.feed(broker.site.shares.join("\n"));
            command
        };
        // Had this changed anything, most of the second runs would fail.
        command("taken").fails("exists");
        let out = format!("out-{index}");
        assert_eq!(command(&out).succeeds(), format!("Wrote {out}.\n"));
        assert!(broker.site.read(&out).contains(secret), "{words}");
        assert_eq!(mode_of(&broker.site.path(&out)), 0o600);
    }
    let show = || broker.cli(&["principal", "show", "--token-file", "out-0"]);
    assert_eq!(show().json()["name"], "alice");
    chmod(&broker.site.path("out-0"), 0o604);
    assert!(show().run().stderr.contains(EXPOSED));

    let redirected = fs::File::create(broker.site.path("redirected")).unwrap();
    chmod(&broker.site.path("redirected"), 0o644);
    assert!(broker.cli(&["device", "code"]).stdout(redirected).run().stderr.contains("use --out"));
}
