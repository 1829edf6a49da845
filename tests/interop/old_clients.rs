//! The CLI and the device agent of release 0.1.0, against the broker under test.

use std::cell::RefCell;
use std::fs;
use std::process::{Child, Command, Stdio};

use data_encoding::BASE64URL_NOPAD;
use openssl::pkey::PKey;

use crate::released_binary;
use crate::support::*;

/// The commands that never call a broker. A group stands for all its commands.
const LOCAL_COMMANDS: &[&str] = &[
    "dev",
    "init",
    "serve",
    "restore",
    "recover",
    "keyfile",
    "completions",
    "man",
    "envelope import",
    "token init",
    "token reset-pin",
    "token check",
];

// Each of these lists has a test, which must run all the commands of its groups.
const ACCESS: &[&str] = &["status", "login", "principal", "policy", "audit"];
const DEVICES: &[&str] = &["cert", "device"];
const ENGINES: &[&str] = &["signing", "user", "transit"];
const CUSTODY: &[&str] = &["master", "envelope", "backup", "verify", "recovery"];
const UNLOCKING: &[&str] = &["token", "unlock", "seal", "unseal"];

const PASSWORD: &str = "a long enough password";
const MESSAGE: &str = "meet at noon";

struct OldCli {
    broker: Broker,
    lines_run: RefCell<Vec<String>>,
}

impl OldCli {
    fn start() -> Self {
        Self::against(Broker::start())
    }

    fn against(mut broker: Broker) -> Self {
        // The broker's process is already running, so this changes only the clients.
        broker.site.launcher = vec![released_binary()];
        Self { broker, lines_run: RefCell::default() }
    }

    /// As root. The line is split at its spaces.
    fn command(&self, line: &str) -> Command {
        self.lines_run.borrow_mut().push(line.into());
        let mut command = self.broker.cli(&line.split(' ').collect::<Vec<_>>());
        command.env("KEYWARD_PASSWORD", PASSWORD).env("KEYWARD_NEW_PASSWORD", PASSWORD);
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        self.command(line).succeeds()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        self.command(line).json()
    }

    #[track_caller]
    fn prints(&self, line: &str, words: &str) {
        let printed = self.run(line);
        assert!(printed.contains(words), "`{line}` should print {words:?}: {printed}");
    }

    fn put_certificate(&self, name: &str, policy: &str) -> Pair {
        let pair = Pair::new();
        self.broker.site.write("cert.pem", &pair.certificate_pem);
        self.broker.site.write("key.pem", &pair.key_pem);
        self.run(&format!("cert put {name} --cert cert.pem --key key.pem --policy {policy}"));
        pair
    }

    fn has_synced(&self, folder: &str, pair: &Pair) -> bool {
        let read = |file| fs::read_to_string(self.broker.site.path(folder).join(file)).unwrap_or_default();
        read("privkey.pem") == pair.key_pem && read("fullchain.pem") == pair.certificate_pem
    }

    #[track_caller]
    fn assert_ran_every_command_in(&self, groups: &[&str]) {
        let lines = self.lines_run.borrow();
        for command in broker_commands().iter().filter(|command| is_in(command, groups)) {
            assert!(lines.iter().any(|line| is_in(line, &[command])), "`{command}` was not run");
        }
    }
}

/// Whether the line begins with the words of one of these commands or groups.
fn is_in(line: &str, commands: &[&str]) -> bool {
    commands.iter().any(|command| format!("{line} ").starts_with(&format!("{command} ")))
}

/// The release's commands and groups that call a broker.
fn broker_commands() -> Vec<String> {
    let listing = project_file("tests/released/0.1.0/commands.txt");
    let commands = listing.lines().map(|line| line.split_once(':').unwrap().0);
    commands
        .filter(|command| !command.is_empty() && !is_in(command, LOCAL_COMMANDS))
        .map(Into::into)
        .collect()
}

#[test]
fn every_command_that_calls_the_broker_belongs_to_a_test() {
    let tested = [ACCESS, DEVICES, ENGINES, CUSTODY, UNLOCKING].concat();
    for command in broker_commands() {
        assert!(is_in(&command, &tested), "{command}");
    }
}

#[test]
fn principals_policies_and_the_audit_trail() {
    let cli = OldCli::start();
    let site = &cli.broker.site;
    cli.prints("status", Site::LABEL);
    cli.run("principal create alice --role user");
    cli.run("principal set-password alice");
    cli.run("principal set-roles alice --role user,auditor");
    cli.run("principal lift-lockout alice");
    cli.run("principal bind alice dns:alice.example");
    cli.prints("principal list", "alice");
    site.write("login", cli.run("login alice"));
    cli.prints("principal show --token-file login", "auditor");

    let issued = cli.json("principal new-token alice --label deploy --expires-in 30d");
    site.write("deploy", issued.text("token"));
    cli.prints("principal tokens alice --token-file deploy", "deploy");
    cli.run(&format!("principal revoke-token alice {}", issued.text("id")));
    cli.command("principal show --token-file deploy").fails("token");

    cli.run("transit create orders");
    cli.command("transit encrypt orders --token-file login").feed(MESSAGE).fails("policy");
    cli.run("policy put shop --principal alice --resource transit/orders --action encrypt");
    cli.command("transit encrypt orders --token-file login").feed(MESSAGE).succeeds();
    cli.prints("policy list", "shop");
    cli.prints("policy show shop", "transit/orders");
    cli.run("policy delete shop");
    cli.run("principal delete alice");

    cli.prints("audit list --action principal. --outcome ok --limit 50", "principal.delete");
    site.write("audit.pub", cli.run("audit public-key"));
    site.write("audit.jsonl", cli.run("audit export"));
    cli.run("audit verify audit.jsonl --public-key audit.pub");
    cli.run("audit verify");
    cli.assert_ran_every_command_in(ACCESS);
}

#[test]
fn certificates_and_devices_with_a_grant_and_a_hand_back() {
    let cli = OldCli::start();
    let code = cli.run("device code");
    cli.command("device enroll --dir laptop --name laptop").env("KEYWARD_TOKEN", code.trim()).succeeds();
    let pair = cli.put_certificate("web", "HYBRID");
    cli.run("cert unassign web laptop");
    cli.run("cert assign web laptop");
    cli.run("device sync --dir laptop --out laptop-out");
    assert!(cli.has_synced("laptop-out/web", &pair));
    cli.prints("cert list", "web");
    cli.prints("cert show web", &pair.name);
    cli.prints("device list", "laptop");
    cli.prints("device show laptop", "laptop");

    cli.run("cert set web --policy DEVICE_REQUIRED");
    cli.run("device enroll --dir server --name server");
    cli.command("device sync --dir server --out server-out --wait 0").fails("keyward device grant");
    let fingerprint = cli.run("device fingerprint --dir server");
    cli.run(&format!("device grant --dir laptop {}", fingerprint.trim()));
    cli.run("device rotate-key --dir server");
    assert_ne!(cli.run("device fingerprint --dir server"), fingerprint);
    cli.run("device sync --dir server --out server-out");
    assert!(cli.has_synced("server-out/web", &pair));
    cli.run("device revoke laptop");

    cli.run("cert set web --policy HYBRID");
    cli.run("device hand-back --dir server web");
    cli.run("cert set web --allow-export");
    cli.run("principal set-password root");
    cli.prints("cert export web", &pair.key_pem);
    cli.run("cert delete web --yes");
    cli.assert_ran_every_command_in(DEVICES);
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_watching_agent_follows_changes_and_a_key_rotation_and_ends_at_revocation() {
    let cli = OldCli::start();
    cli.run("device enroll --dir laptop --name laptop");
    let first = cli.put_certificate("web", "DEVICE_REQUIRED");
    let mut watch = cli.command("device sync --dir laptop --out out --watch --prune");
    let mut watch = KillOnDrop(watch.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    wait_until("the first files", || cli.has_synced("out/web", &first));

    cli.run("device rotate-key --dir laptop");
    let renewed = cli.put_certificate("web", "DEVICE_REQUIRED");
    wait_until("the renewal", || cli.has_synced("out/web", &renewed));
    cli.run("cert delete web --yes");
    wait_until("the pruning", || !cli.broker.site.path("out/web").exists());
    cli.run("device revoke laptop");
    assert_eq!(wait_for("the watch to end", || watch.0.try_wait().unwrap()).code(), Some(1));
}

#[test]
fn signing_user_and_transit() {
    let cli = OldCli::start();
    cli.broker.site.write("message", MESSAGE);
    use_signing(&cli);
    use_user_envelopes(&cli);
    use_transit(&cli);
    cli.assert_ran_every_command_in(ENGINES);
}

fn use_signing(cli: &OldCli) {
    cli.run("signing create api --alg ES256 --rotate-every 30d --max-token-ttl 1h");
    cli.run("signing config api --cache-ttl 60");
    let claims = json!({"sub": "alice", "aud": "shop"}).to_string();
    cli.broker.site.write("jwt", cli.command("signing sign api --expires-in 15m").feed(claims).succeeds());
    let jwks: Value = serde_json::from_str(&cli.run("signing jwks api")).unwrap();
    cli.run("signing rotate api --force");
    cli.prints("signing verify api jwt --audience shop", "alice");
    cli.command("signing verify api jwt --audience bank").fails("another audience");
    for key in jwks.list("keys") {
        cli.run(&format!("signing revoke api {} --reason leaked", key.text("kid")));
    }
    cli.command("signing verify api jwt").fails("revoked");
    cli.prints("signing show api", "revoked");

    let key = PKey::generate_ed25519().unwrap();
    let record = json!({
        "kid": "outside",
        "publicJWK": {"kty": "OKP", "crv": "Ed25519", "x": BASE64URL_NOPAD.encode(&key.raw_public_key().unwrap())},
        "privatePEM": String::from_utf8(key.private_key_to_pem_pkcs8().unwrap()).unwrap(),
        "createdAt": 1_700_000_000_000_u64,
        "status": "overlap",
    });
    cli.broker.site.write("keys.json", json!([record]).to_string());
    cli.prints("signing import legacy keys.json --verify-for 7d", "Imported 1 key(s)");
    cli.prints("signing list", "legacy");
    cli.run("signing delete legacy --yes");
}

fn use_user_envelopes(cli: &OldCli) {
    cli.run("user mount people --key-algorithm ecdh-p256");
    cli.prints("user mounts", "people");
    cli.run("principal create bob --role user");
    cli.run("user register");
    cli.run("user provision bob");
    cli.prints("user list", "bob");
    cli.prints("user show bob", "ecdh-p256");
    cli.run("user encrypt message --to bob,root --metadata memo --out sealed");
    cli.run("user rotate --retain");
    cli.run("user re-encrypt sealed --out resealed");
    cli.run("user drop-retired --yes");
    assert_eq!(cli.run("user decrypt resealed"), MESSAGE);
    cli.run("user delete bob --yes");
    cli.run("user unmount people --force");
}

fn use_transit(cli: &OldCli) {
    cli.run("transit create billing --derived --auto-rotate-period 30d");
    cli.run("transit rotate billing");
    cli.run("transit encrypt billing message --context march --out encrypted");
    cli.run(
        "transit config billing --min-decryption-version 2 --min-encryption-version 2 --deletion-allowed",
    );
    cli.run("transit trim billing --min-available-version 2 --yes");
    assert_eq!(cli.run("transit decrypt billing encrypted --context march"), MESSAGE);
    cli.prints("transit show billing", "30d");
    cli.run("transit delete billing --yes");

    let version =
        json!({"key": base64([1; 32]), "hmac_key": base64([2; 32]), "creation_time": 1_000_000_000});
    let policy = json!({"keys": {"1": version}, "latest_version": 1, "min_decryption_version": 1});
    cli.broker.site.write("openbao-backup", base64(json!({"policy": policy}).to_string()));
    cli.run("transit restore openbao-backup --name cards");
    cli.prints("transit list", "cards");
}

#[test]
fn rotations_backups_and_recovery_shares() {
    let mut cli = OldCli::against(Broker::with_config(UNLIMITED_EXPORT));
    let stored_keys = StoredKeys::with_keys(&cli.broker, 2);
    cli.run("master rotate");
    cli.run("envelope rotate");
    for key in ["master", "envelope"] {
        cli.prints(&format!("{key} list"), "active");
        cli.prints(&format!("{key} show 2"), "-v2");
    }
    cli.run("master destroy 1 --dry-run");
    for destroy in ["master destroy 1 --yes", "master destroy 2 --yes", "envelope destroy 1 --yes"] {
        cli.run(destroy);
    }
    cli.run("verify");
    cli.run("recovery show");

    for mut change in changes_that_take_a_quorum(&cli) {
        let refusal = change.fails("takes a quorum of recovery shares");
        assert!(refusal.stderr.contains("from a release later than 0.1.0"), "{refusal:?}");
    }
    assert_eq!(cli.json("envelope list")["active"], 2);
    cli.command("recovery test").feed(cli.broker.site.shares.join("\n")).succeeds();
    cli.run("backup backup");
    cli.assert_ran_every_command_in(CUSTODY);

    cli.broker.site.launcher = vec![binary()];
    cli.broker.recover_from("backup");
    stored_keys.assert_whole(&cli.broker);
}

#[test]
fn the_changes_that_take_a_quorum_pass_once_it_is_waived() {
    let config = format!("{UNLIMITED_EXPORT}\n[rotation]\nrequire_quorum = false");
    let mut cli = OldCli::against(Broker::with_config(&config));
    let stored_keys = StoredKeys::with_keys(&cli.broker, 1);
    let [_, _, mut reissued] = changes_that_take_a_quorum(&cli).map(|mut change| change.json());
    assert_eq!(cli.json("envelope list")["active"], 3);
    cli.prints("status", "rewrappable");
    cli.run("backup backup");

    cli.broker.site.shares = serde_json::from_value(reissued["recovery_shares"].take()).unwrap();
    cli.broker.site.launcher = vec![binary()];
    cli.broker.recover_from("backup");
    stored_keys.assert_whole(&cli.broker);
}

fn changes_that_take_a_quorum(cli: &OldCli) -> [Command; 3] {
    let mut import = cli.command("envelope rotate --import-envelope-key");
    import.env("MASTER_KEY_ENVELOPE_KEY_HEX", hex::encode([7; 32]));
    let mut reissue = cli.command("recovery reissue");
    reissue.feed(cli.broker.site.shares.join("\n"));
    [import, cli.command("envelope rotate --kind rewrappable"), reissue]
}

#[test]
fn the_token_unlock_slots_and_the_seal() {
    let mut cli = OldCli::start();
    cli.prints("token list", Site::LABEL);
    cli.prints("token objects", "master key 1");
    cli.run("token login");
    cli.command("token set-pin").env("KEYWARD_NEW_PIN", "the second PIN").succeeds();
    cli.broker.site.pin = "the second PIN".into();

    cli.broker.site.write("passphrase", PASSWORD);
    cli.run("unlock add --label ann --new-passphrase-file passphrase");
    let quorum = cli.json("unlock add --type quorum --threshold 2 --shares 3");
    let shares: Vec<String> = serde_json::from_value(quorum["shares"].clone()).unwrap();
    cli.broker.site.write("shares", shares.join("\n"));
    cli.prints("unlock list", "ann");
    cli.prints(&format!("unlock show {}", quorum.text("id")), "quorum");
    cli.run("seal");
    assert!(!cli.broker.is_healthy());
    cli.run("unseal --shares-file shares");
    cli.run(&format!("unlock remove {}", quorum.text("id")));

    cli.command("unlock rekey --passphrase-file passphrase")
        .env("KEYWARD_NEW_PIN", "the third PIN")
        .succeeds();
    cli.run("seal");
    cli.run("unseal --passphrase-file passphrase");
    assert!(cli.broker.is_healthy());
    cli.assert_ran_every_command_in(UNLOCKING);
}
