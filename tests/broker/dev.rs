//! `keyward dev`.

use std::fs;
use std::path::Path;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::*;

pub struct DevBroker {
    process: Child,
    details: Value,
}

impl DevBroker {
    pub fn start(dir: &Path, flags: &[&str]) -> Self {
        let _ = fs::remove_file(dir.join("dev.json"));
        let mut process = keyward()
            .args(["dev", "--listen", "127.0.0.1:0", "--dir"])
            .arg(dir)
            .args(flags)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let details = wait_for("dev.json", || {
            assert_eq!(process.try_wait().unwrap(), None);
            fs::read(dir.join("dev.json")).ok()
        });
        Self { process, details: serde_json::from_slice(&details).unwrap() }
    }

    pub fn root(&self) -> Api {
        Api::new(&self.details.text("url"), Some(&self.details.text("token")))
    }
}

impl Drop for DevBroker {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

#[test]
fn dev_writes_its_details_when_ready_and_keeps_its_data_when_reopened_or_moved() {
    let parent = TempDir::new().unwrap();
    let dir = parent.path().join("a dev's folder");
    let moved = parent.path().join("moved");
    let first = DevBroker::start(&dir, &["--envelope", "rewrappable"]);
    assert_eq!(
        first.root().get("/v1/auth/whoami").is(200)["roles"],
        json!(["admin", "officer", "auditor", "user"])
    );
    assert_eq!(first.root().get("/v1/sys/status").is(200)["keys"]["envelope_kind"], "rewrappable");
    for name in ["keyward.toml", "softhsm2.conf", "tokens", "keyward.db"] {
        assert!(dir.join(name).exists(), "{name}");
    }
    let sourced = tool("sh").arg("-c").arg(". \"$0/env\" && keyward principal show").arg(&dir).succeeds();
    assert!(sourced.contains("root"));
    let pair = Pair::new();
    let before = first.details.clone();
    let id = first.root().store(&pair, json!({}));
    assert_eq!(before.list("recovery_shares").len(), 5);
    keyward().args(["dev", "--dir"]).arg(&dir).fails("in use");
    drop(first);

    fs::rename(&dir, &moved).unwrap();
    let second = DevBroker::start(&moved, &[]);
    for field in ["token", "module", "token_label", "pin", "so_pin", "recovery_shares"] {
        assert!(!before[field].is_null() && second.details[field] == before[field], "{field}");
    }
    assert!(Path::new(&second.details.text("softhsm_conf")).exists());
    assert_eq!(Device::enroll(&second.root()).fetch(&id), pair.key_der);
}

#[test]
fn a_changed_pin_is_used_at_the_next_start() {
    let dir = TempDir::new().unwrap();
    let first = DevBroker::start(dir.path(), &[]);
    let changed = first
        .root()
        .put("/v1/sys/token/pin", json!({"pin": first.details["pin"], "new_pin": "a new pin"}))
        .is(200);
    assert_eq!(changed["warnings"], json!([]));
    drop(first);
    assert_eq!(DevBroker::start(dir.path(), &[]).details["pin"], "a new pin");
}

#[test]
fn dev_does_not_recreate_a_missing_token_or_database() {
    let dir = TempDir::new().unwrap();
    drop(DevBroker::start(dir.path(), &[]));
    let dev = || {
        let mut command = keyward();
        command.args(["dev", "--listen", "127.0.0.1:0", "--dir"]).arg(dir.path());
        command
    };
    fs::rename(dir.path().join("tokens"), dir.path().join("kept")).unwrap();
    fs::create_dir(dir.path().join("tokens")).unwrap();
    dev().fails("no token matches");
    assert_eq!(fs::read_dir(dir.path().join("tokens")).unwrap().count(), 0);

    fs::rename(dir.path().join("kept"), dir.path().join("tokens")).unwrap();
    fs::remove_file(dir.path().join("keyward.db")).unwrap();
    dev().fails("there is no database");
    assert!(!dir.path().join("keyward.db").exists());
}

#[test]
fn dev_refuses_a_non_loopback_address_before_creating_anything() {
    let parent = TempDir::new().unwrap();
    let ran = keyward().args(["dev", "--listen", "0.0.0.0:0", "--dir"]).arg(parent.path().join("dev")).run();
    assert!(ran.status.code() == Some(2) && ran.stderr.contains("loopback"), "{ran:?}");
    assert!(!parent.path().join("dev").exists());
}

#[test]
fn dev_runs_a_command_returns_its_exit_status_and_cleans_up() {
    let temp = TempDir::new().unwrap();
    let dev = |script: &str| {
        let mut command = keyward();
        command.env("TMPDIR", temp.path()).args([
            "dev",
            "--",
            "sh",
            "-c",
            script,
            env!("CARGO_BIN_EXE_keyward"),
        ]);
        command
    };
    let ran = dev(
        r#"test "$VAULT_ADDR $VAULT_TOKEN" = "$KEYWARD_ADDR $KEYWARD_TOKEN" && "$0" status --json && exit 7"#,
    )
    .run();
    assert_eq!(ran.status.code(), Some(7), "{ran:?}");
    assert_eq!(serde_json::from_str::<Value>(&ran.stdout).unwrap()["sealed"], false);
    keyward()
        .env("TMPDIR", temp.path())
        .args(["dev", "--", "no-such-program"])
        .fails("cannot run no-such-program");

    let mut waiting =
        dev(r#"touch "$TMPDIR/started"; exec sleep 600"#).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the command", || fs::remove_file(temp.path().join("started")).is_ok());
    kill_process(Pid::from_child(&waiting), Signal::TERM).unwrap();
    assert_eq!(waiting.wait().unwrap().code(), Some(128 + 15));
    assert_eq!(fs::read_dir(temp.path()).unwrap().count(), 0);
}

#[test]
fn devs_command_finds_a_keyward_that_is_not_on_the_path() {
    let empty = TempDir::new().unwrap();
    let printed = keyward().env("PATH", empty.path()).args(["dev", "--", "keyward", "status"]).succeeds();
    assert!(printed.contains("unsealed"), "{printed}");
}
