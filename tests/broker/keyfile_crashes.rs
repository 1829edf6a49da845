//! `kill -9` and a full disk, injected by strace at each system call that changes a key-file folder.

use std::collections::HashMap;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use crate::keyfile_folder::*;
use crate::support::*;

const KILL: &str = "signal=KILL";
const FULL_DISK: &str = "error=ENOSPC";
/// The system calls to trace. It is a pattern because their names depend on the architecture.
const CHANGES: &str = "trace=/^(write|rename|unlink|link|mkdir)(at2?)?$";

/// Runs the command under strace, and returns its result and the trace.
fn traced(ca: &Ca, command: &Command, options: &[&str]) -> (Ran, String) {
    let mut strace = tool("strace");
    let log = ca.file("strace.log", "");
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

/// Runs the command once for each of its system calls, injecting `fault` there. Returns the resulting
/// copies of the folder.
fn interrupted_copies(ca: &Ca, fault: &str, command: impl Fn(&Ca) -> Command) -> Vec<Ca> {
    let trial = ca.copy();
    let (ran, calls) = traced(&trial, &command(&trial), &[]);
    assert!(ran.status.success(), "{ran:?}");
    let mut counts = HashMap::<&str, u32>::new();
    let mut interrupted_copies = Vec::new();
    for (name, arguments) in calls.lines().filter_map(|line| line.split_once('(')) {
        let count = counts.entry(name).and_modify(|count| *count += 1).or_insert(1);
        if name == "write" && arguments.starts_with("2,") {
            continue;
        }
        let interrupted = ca.copy();
        let (ran, calls) = traced(
            &interrupted,
            &command(&interrupted),
            &["-e", &format!("inject={name}:{fault}:when={count}")],
        );
        assert!(ran.status.signal() == Some(9) || calls.contains("INJECTED"), "{name} {count}: {ran:?}");
        interrupted_copies.push(interrupted);
    }
    assert!(interrupted_copies.len() >= 3, "{calls}");
    interrupted_copies
}

fn is_pending(ca: &Ca) -> bool {
    ca.dir.join(TABLE).exists() && ca.json(TABLE).get("pending_key").is_some()
}

#[track_caller]
fn assert_cleaned_up(ca: &Ca) {
    let is_temporary =
        |path: &std::path::PathBuf| path.file_name().unwrap().to_string_lossy().starts_with(".keyward-");
    // An empty temporary file may remain: cleanup recognises them by content, and it holds no secret.
    assert!(!ca.snapshot().iter().any(|(path, bytes)| is_temporary(path) && !bytes.is_empty()));
    assert!(!is_pending(ca) && ca.json(KEY)["key_check"] == ca.json(TABLE)["key_check"]);
}

#[test]
fn a_killed_migration_leaves_files_that_open() {
    for form in ["legacy", "envelope"] {
        let interrupted_copies = interrupted_copies(&Ca::koi(form), KILL, |ca| ca.by_passphrase("open"));
        assert!(interrupted_copies.iter().any(is_pending));
        for interrupted in interrupted_copies {
            interrupted.opens(&mut interrupted.by_passphrase("open"));
            assert_cleaned_up(&interrupted);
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
    for interrupted in
        [KILL, FULL_DISK].into_iter().flat_map(|fault| interrupted_copies(&Ca::unprotected(), fault, protect))
    {
        if !interrupted.dir.join(TABLE).exists() {
            protect(&interrupted).succeeds();
        }
        interrupted.opens(&mut interrupted.command("open"));
        assert!(interrupted.dir.join("ca-cert.pem").exists() && !is_pending(&interrupted));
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
        for interrupted in interrupted_copies(&ca, fault, |ca| by_fido2(ca, words)) {
            let alone = interrupted.two_files_alone();
            alone.opens(&mut by_fido2(&alone, "open"));
            // A rekey opens every auto unlock slot, and would drop one that did not work.
            assert_eq!(by_fido2(&interrupted, "rekey --keep-auto").json()["dropped"], json!([]));
            interrupted.opens(&mut by_fido2(&interrupted, "open"));
            assert_cleaned_up(&interrupted);
        }
    }
}

#[test]
fn a_pending_key_survives_the_next_change_and_overwrites_no_other_key() {
    let interrupted_copies = interrupted_copies(&Ca::auto(), KILL, |ca| ca.command("rekey --keep-auto"));
    let interrupted = interrupted_copies.into_iter().find(is_pending).unwrap();

    let read_only = interrupted.copy();
    let swapped = interrupted.copy();
    tool("chmod").arg("a-w").arg(&read_only.dir).succeeds();
    read_only.opens(&mut read_only.command("open"));
    assert!(is_pending(&read_only));
    tool("chmod").arg("u+w").arg(&read_only.dir).succeeds();

    swapped.take(KEY, &Ca::auto());
    swapped.refuses(&mut swapped.command("open"), "replaced since");

    interrupted.command("add --type auto").succeeds();
    interrupted.opens(&mut interrupted.command("open"));
}

#[test]
fn a_totp_code_is_recorded_as_used_before_the_key_is_printed() {
    let ca = Ca::auto();
    let [_, code] = totp_codes(&ca.command("add --type totp").json());
    let open = |ca: &Ca| {
        let mut open = ca.command("open");
        open.env("KEYWARD_TOTP", &code);
        open
    };
    let mut interrupted_copies = interrupted_copies(&ca, KILL, open);
    let about_to_print = interrupted_copies.pop().unwrap();
    open(&about_to_print).fails("already used");
    interrupted_copies[0].opens(&mut open(&interrupted_copies[0]));
}
