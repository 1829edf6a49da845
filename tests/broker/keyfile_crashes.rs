//! `kill -9` and a full disk, by strace, at each call that changes a key-file folder.

use std::collections::HashMap;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use crate::keyfile_folder::*;
use crate::support::*;

const KILL: &str = "signal=KILL";
const FULL_DISK: &str = "error=ENOSPC";
/// Which of these exist depends on the architecture.
const CHANGES: &str = "trace=/^(write|rename|unlink|link|mkdir)(at2?)?$";

/// Returns how it ended, and its calls.
fn traced(ca: &Ca, command: &Command, options: &[&str]) -> (Ran, String) {
    let (mut strace, log) = (tool("strace"), ca.file("strace.log", ""));
    strace.arg("-o").arg(&log).args(["-e", CHANGES]).args(options);
    strace.arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => strace.env(name, value),
            None => strace.env_remove(name),
        };
    }
    (strace.run(), fs::read_to_string(log).unwrap())
}

/// Copies of the folder, each as the command left it when the fault struck at another call.
fn wrecks(ca: &Ca, fault: &str, command: impl Fn(&Ca) -> Command) -> Vec<Ca> {
    let rehearsal = ca.copy();
    let (ran, calls) = traced(&rehearsal, &command(&rehearsal), &[]);
    assert!(ran.status.success(), "{ran:?}");
    let (mut counts, mut wrecks) = (HashMap::<&str, u32>::new(), Vec::new());
    for (name, arguments) in calls.lines().filter_map(|line| line.split_once('(')) {
        let count = counts.entry(name).and_modify(|count| *count += 1).or_insert(1);
        if name == "write" && arguments.starts_with("2,") {
            continue;
        }
        let wreck = ca.copy();
        let (ran, calls) =
            traced(&wreck, &command(&wreck), &["-e", &format!("inject={name}:{fault}:when={count}")]);
        assert!(ran.status.signal() == Some(9) || calls.contains("INJECTED"), "{name} {count}: {ran:?}");
        wrecks.push(wreck);
    }
    assert!(wrecks.len() >= 3, "{calls}");
    wrecks
}

fn is_pending(ca: &Ca) -> bool {
    ca.dir.join(TABLE).exists() && ca.json(TABLE).get("pending_key").is_some()
}

#[track_caller]
fn assert_tidy(ca: &Ca) {
    let is_draft =
        |path: &std::path::PathBuf| path.file_name().unwrap().to_string_lossy().starts_with(".keyward-");
    // A draft of a secret file is known by its contents, and an empty one holds nothing.
    assert!(!ca.snapshot().iter().any(|(path, bytes)| is_draft(path) && !bytes.is_empty()));
    assert!(!is_pending(ca) && ca.json(KEY)["key_check"] == ca.json(TABLE)["key_check"]);
}

#[test]
fn a_killed_migration_leaves_files_that_open() {
    for form in ["legacy", "envelope"] {
        let wrecks = wrecks(&Ca::koi(form), KILL, |ca| ca.by_passphrase("open"));
        assert!(wrecks.iter().any(is_pending));
        for wreck in wrecks {
            wreck.opens(&mut wreck.by_passphrase("open"));
            assert_tidy(&wreck);
        }
    }
}

#[test]
fn a_migration_that_cannot_write_still_gives_the_key() {
    let ca = Ca::koi("envelope");
    let before = ca.snapshot();
    let (ran, _) = traced(&ca, &ca.by_passphrase("open"), &["-e", "inject=write:error=ENOSPC:when=1"]);
    assert!(ran.stdout == ca.pair.key_pem && ran.stderr.contains("not migrated"), "{ran:?}");
    assert!(ca.snapshot() == before);
}

#[test]
fn an_interrupted_protect_either_opens_or_can_be_run_again() {
    let protect = |ca: &Ca| {
        let mut protect = ca.protect();
        protect.args(["--type", "auto", "--cert"]).arg(ca.file("cert", &ca.pair.certificate_pem));
        protect
    };
    for wreck in [KILL, FULL_DISK].into_iter().flat_map(|fault| wrecks(&Ca::unprotected(), fault, protect)) {
        if !wreck.dir.join(TABLE).exists() {
            protect(&wreck).succeeds();
        }
        wreck.opens(&mut wreck.command("open"));
        assert!(wreck.dir.join("ca-cert.pem").exists() && !is_pending(&wreck));
    }
}

#[test]
fn an_interrupted_add_remove_or_rekey_leaves_every_listed_unlock_slot_working() {
    let ca = Ca::auto();
    let prf_output = ca.add_fido2("AQID");
    let remove = format!("remove {}", ca.listed("id")[0]);
    for (words, fault) in ["add --type auto", &remove, "rekey --keep-auto"]
        .into_iter()
        .flat_map(|words| [(words, KILL), (words, FULL_DISK)])
    {
        let by_fido2 = |ca: &Ca, words: &str| {
            let mut command = ca.command(words);
            command.env("KEYWARD_PRF_OUTPUT", &prf_output);
            command
        };
        for wreck in wrecks(&ca, fault, |ca| by_fido2(ca, words)) {
            let alone = wreck.two_files_alone();
            alone.opens(&mut by_fido2(&alone, "open"));
            // A rekey opens every auto unlock slot, and would drop one that did not work.
            assert_eq!(by_fido2(&wreck, "rekey --keep-auto").json()["dropped"], json!([]));
            wreck.opens(&mut by_fido2(&wreck, "open"));
            assert_tidy(&wreck);
        }
    }
}

#[test]
fn a_pending_key_survives_the_next_change_and_overwrites_no_other_key() {
    let wrecks = wrecks(&Ca::auto(), KILL, |ca| ca.command("rekey --keep-auto"));
    let wreck = wrecks.into_iter().find(is_pending).unwrap();

    let read_only = wreck.copy();
    let swapped = wreck.copy();
    tool("chmod").arg("a-w").arg(&read_only.dir).succeeds();
    read_only.opens(&mut read_only.command("open"));
    assert!(is_pending(&read_only));
    tool("chmod").arg("u+w").arg(&read_only.dir).succeeds();

    swapped.take(KEY, &Ca::auto());
    swapped.refuses(&mut swapped.command("open"), "replaced since");

    wreck.command("add --type auto").succeeds();
    wreck.opens(&mut wreck.command("open"));
}

#[test]
fn a_totp_code_that_gave_the_key_is_spent_wherever_the_kill_falls() {
    let ca = Ca::auto();
    let [_, code] = totp_codes(&ca.command("add --type totp").json());
    let open = |ca: &Ca| {
        let mut open = ca.command("open");
        open.env("KEYWARD_TOTP", &code);
        open
    };
    let mut wrecks = wrecks(&ca, KILL, open);
    let about_to_print = wrecks.pop().unwrap();
    open(&about_to_print).fails("already used");
    wrecks[0].opens(&mut open(&wrecks[0]));
}
