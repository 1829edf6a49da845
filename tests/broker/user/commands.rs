//! `keyward user`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;

#[test]
fn the_manuals_commands_run_in_order() {
    let broker = start();
    broker.root.delete("/v1/engine/mounts/people").is(204);
    broker.site.write("report.pdf", MESSAGE);
    let page = include_str!("../../../docs/user.md");
    let printed = broker.follow_manual(page);
    for words in ["lunch at noon", "x25519", "Destroyed 1 private key(s)", "Deleted the mount people"] {
        assert!(printed.contains(words), "{words}: {printed}");
    }
    assert_eq!(fs::read(broker.site.path("copy.pdf")).unwrap(), MESSAGE);
}

#[test]
fn an_output_file_is_private_never_overwritten_and_removed_on_failure() {
    let broker = start();
    let site = &broker.site;
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    let encrypt = ["user", "encrypt", "--to", "bob", "--metadata", "\x1b[2J", "--out", "sealed"];
    broker.cli_as(&alice, &encrypt).feed(MESSAGE).succeeds();
    let envelope = site.read("sealed");
    broker.cli_as(&alice, &encrypt).feed("other").fails("pass --force");
    broker
        .cli_as(&alice, &["user", "re-encrypt", "sealed", "--out", "sealed", "--force"])
        .fails("not addressed to alice");
    assert_eq!(site.read("sealed"), envelope);

    let decrypt = ["user", "decrypt", "--out", "opened"];
    broker.cli_as(&bob, &decrypt).feed(&envelope[..200]).fails("cut off");
    assert!(!site.path("opened").exists());
    let ran = broker.cli_as(&bob, &decrypt).feed(&envelope).run();
    assert_eq!(ran.stderr, "From alice: \\u{1b}[2J\n");
    assert_eq!(fs::read(site.path("opened")).unwrap(), MESSAGE);
    assert_eq!(fs::metadata(site.path("opened")).unwrap().permissions().mode() & 0o777, 0o600);

    broker.cli_as(&alice, &["user", "encrypt", "--to", "bob"]).feed(vec![0; (16 << 20) + 1]).fails("16 MiB");
    mount_curve(&broker, "x25519");
    let usage_error = broker.cli(&["user", "list"]).run();
    assert!(
        usage_error.status.code() == Some(2) && usage_error.stderr.contains("--mount"),
        "{usage_error:?}"
    );
    assert_eq!(broker.cli(&["user", "list", "--mount", "people"]).json().list("users"), ["alice", "bob"]);
}

#[test]
fn an_envelope_is_found_in_pasted_text_and_two_envelopes_are_refused() {
    let broker = start();
    let root = MountClient::from(&broker.root);
    let decrypt = |saved: &[u8]| broker.cli(&["user", "decrypt", "--json"]).feed(saved).run();
    // These three lengths give each kind of base64 padding.
    for metadata in ["a", "ab", "abc"] {
        let message = json!({"recipients": ["root"], "plaintext": base64(MESSAGE), "metadata": metadata});
        let reply = root.post("/encrypt", message).is(200);
        let envelope = reply.text("envelope");
        let lines: Vec<_> =
            envelope.as_bytes().chunks(64).map(|line| str::from_utf8(line).unwrap()).collect();
        let utf16: Vec<_> =
            format!("\u{feff}{envelope}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let texts = [
            format!("Here it is:\r\n\r\n  {}\r\n\r\nThanks\r\nAlice\r\n", lines.join("\r\n  ")),
            format!("{envelope}\nAlice\n"),
            lines.join("\n\n"),
            format!("\"{envelope}\"\n"),
            format!("{reply:#}"),
            json!({"envelope": envelope}).to_string(),
            base64(format!("{:#}\n", unpacked(&envelope))),
        ];
        for saved in texts.map(String::into_bytes).into_iter().chain([utf16]) {
            let ran = decrypt(&saved);
            assert!(ran.stdout.contains(&base64(MESSAGE)), "{}: {ran:?}", String::from_utf8_lossy(&saved));
        }
        for two in [
            format!("{envelope}\n{envelope}"),
            format!("{envelope}\nand also:\n{envelope}"),
            format!("{reply}\n{reply}"),
        ] {
            let ran = decrypt(two.as_bytes());
            assert!(ran.stdout.is_empty() && ran.stderr.contains("more than one envelope"), "{ran:?}");
        }
    }
}

#[test]
fn rotate_warns_and_changes_nothing_without_confirm_or_retain() {
    let broker = start();
    let root = MountClient::from(&broker.root);
    let envelope = root.encrypt(&["root"]);
    let usage_error = broker.cli(&["user", "rotate"]).run();
    assert!(
        usage_error.status.code() == Some(2) && usage_error.stderr.contains("warning:"),
        "{usage_error:?}"
    );
    root.assert_decrypts(&envelope, "root");
    let confirmed = broker.cli(&["user", "rotate", "--confirm"]).run();
    assert!(confirmed.status.success() && confirmed.stderr.contains("warning:"), "{confirmed:?}");
    root.decrypt(&envelope).refused(400, BAD_ENVELOPE);
}
