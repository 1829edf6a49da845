//! Confirmations piped to destructive commands.

use std::process::Stdio;

use super::*;

#[test]
fn a_piped_confirmation_is_obeyed_and_a_missing_one_gives_a_warning() {
    let broker = Broker::start();
    for _ in 0..4 {
        broker.rotate("master-keys");
    }
    broker.wait_for_rewrap();
    let destroy = |version: &str| broker.cli(&["master", "destroy", version]);
    let utf16: Vec<u8> = "\u{feff}no\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for answer in [&b"no\n"[..], b"N", b"\n", b"yesterday's list\n", &utf16] {
        destroy("2").feed(answer).fails("not confirmed");
    }
    assert_eq!(broker.masters().list("versions").len(), 5);

    assert_eq!(destroy("1").feed("\u{feff} Yes\r\n").run().stderr, "");
    assert_eq!(destroy("2").arg("--yes").feed("no\n").run().stderr, "");
    assert!(destroy("3").run().stderr.contains("--yes"));
    // An open pipe that sends nothing must not block a script for ever.
    let mut silent =
        destroy("4").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    assert!(wait_for("the command", || silent.try_wait().unwrap()).success());
    assert_eq!(broker.masters().list("versions").len(), 1);
}

#[test]
fn every_destructive_command_stops_on_a_piped_no() {
    let broker = Broker::start();
    broker.root.store(&Pair::new(), json!({"name": "web"}));
    broker.rotate("envelope-key");
    broker.wait_for_rewrap();
    let cli = |words: &str| broker.cli(&words.split(' ').collect::<Vec<_>>());
    for setup in ["signing create s", "transit create k", "user mount m", "user register"] {
        cli(setup).succeeds();
    }
    for command in [
        "envelope destroy 1",
        "cert delete web",
        "signing delete s",
        "transit trim k --min-available-version 1",
        "transit delete k",
        "user drop-retired",
        "user delete root",
    ] {
        cli(command).feed("no\n").fails("not confirmed");
    }
}
