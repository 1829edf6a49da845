//! The device agent, behind a loopback relay that changes or loses the broker's answers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::certificate_helpers::*;
use crate::support::*;

/// Runs `command` through the relay, and returns its result and the paths that it requested. `alter` gets
/// each path and the broker's reply; returning `None` closes the connection instead.
fn relayed(
    broker: &Broker,
    command: &mut Command,
    alter: impl Fn(&str, Value) -> Option<Value> + Sync,
) -> (Ran, Vec<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let done = AtomicBool::new(false);
    let address = listener.local_addr().unwrap();
    std::thread::scope(|scope| {
        let relay = scope.spawn(|| {
            let callers = listener.incoming().take_while(|_| !done.load(Ordering::SeqCst));
            callers.map(|caller| relay_one(broker, caller.unwrap(), &alter)).collect()
        });
        let ran = command.env("KEYWARD_ADDR", format!("http://{address}")).run();
        done.store(true, Ordering::SeqCst);
        drop(TcpStream::connect(address));
        (ran, relay.join().unwrap())
    })
}

fn relay_one(broker: &Broker, mut caller: TcpStream, alter: impl Fn(&str, Value) -> Option<Value>) -> String {
    let mut reader = BufReader::new(&caller);
    let head: Vec<_> =
        reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let header = |start: &str| head.iter().find_map(|line| line.strip_prefix(start));
    let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).unwrap();
    let [method, path, _] = head[0].split(' ').collect::<Vec<_>>()[..] else { panic!("{head:?}") };
    let reply = Api::new(&broker.root.url, header("authorization: Bearer ")).send(method, path, body);
    if let Some(answer) = alter(path, reply.is(reply.status)) {
        let answer = if answer.is_null() { String::new() } else { answer.to_string() };
        let head = format!(
            "HTTP/1.1 {} X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
            reply.status,
            answer.len()
        );
        caller.write_all((head + &answer).as_bytes()).unwrap();
    }
    path.into()
}

/// Replaces the top-level `field` in every reply that has it.
fn replacing(field: &str, value: Value) -> impl Fn(&str, Value) -> Option<Value> + Sync {
    move |_, mut answer| {
        if let Some(found) = answer.get_mut(field) {
            *found = value.clone();
        }
        Some(answer)
    }
}

#[track_caller]
fn assert_failed(ran: &Ran, words: &str) {
    assert!(
        ran.status.code() == Some(1) && format!("{}{}", ran.stdout, ran.stderr).contains(words),
        "{ran:?}"
    );
}

#[test]
fn an_inconsistent_bundle_is_not_installed() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let pair = Pair::new();
    let other = Pair::new();
    broker.root.store(&pair, json!({}));
    for (field, value, words) in [
        ("key_fingerprint", other.fingerprint, "fingerprint"),
        ("certificate_pem", other.certificate_pem, "does not match"),
        ("privkey_tag", base64([0; 16]), "does not open"),
        ("privkey_nonce", base64([0; 3]), "does not open"),
        ("enc_scheme", "plaintext".into(), "no key sealed"),
        ("wrap_alg", "ml-kem".into(), "newer release"),
    ] {
        assert_failed(
            &relayed(&broker, &mut agent.sync(&["--json"]), replacing(field, value.into())).0,
            words,
        );
        assert!(!agent.out(&pair.name).exists());
    }
    assert!(relayed(&broker, &mut agent.sync(&[]), |_, answer| Some(answer)).0.status.success());
    assert!(agent.has(&pair.name, &pair));
}

#[test]
fn a_data_key_sent_in_place_of_a_jwt_is_not_returned_to_the_server() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let id = broker.root.store(&Pair::new(), device_required());
    let bundle = broker.root.get(&format!("/v1/devices/{}/certificates/{id}/bundle", agent.id)).is(200);
    for (field, mut command, last) in [
        ("sealed_token", agent.sync(&[]), "/login"),
        ("sealed_to_old", agent.command("rotate-key", &[]), "/challenge"),
    ] {
        let (ran, paths) = relayed(&broker, &mut command, replacing(field, bundle["enc_data_key"].clone()));
        assert_failed(&ran, "something other than a token");
        assert!(paths.last().unwrap().ends_with(last), "{paths:?}");
    }
}

#[test]
fn a_server_cannot_redirect_a_grant_or_widen_a_hand_back() {
    let broker = Broker::start();
    let holder = Agent::enroll(&broker, "holder");
    for name in ["web", "root-ca"] {
        let id = broker.root.store(&Pair::new(), json!({"name": name, "key_dist_policy": "DEVICE_REQUIRED"}));
        broker.root.set_policy(&id, "HYBRID").is(202);
    }
    let new = Agent::enroll(&broker, "new");
    for (mut command, list, field, value, words) in [
        (
            holder.command("grant", &[&new.fingerprint]),
            "grants",
            "public_key",
            base64(new_box_key().public_key()),
            "no device with",
        ),
        (holder.command("hand-back", &["web"]), "hand_backs", "name", "web".into(), "several certificates"),
    ] {
        let (ran, paths) = relayed(&broker, &mut command, |_, mut answer| {
            if let Some(items) = answer.get_mut(list).and_then(Value::as_array_mut) {
                for item in items {
                    item[field] = json!(value);
                }
            }
            Some(answer)
        });
        assert_failed(&ran, words);
        assert!(!paths.iter().any(|path| path.contains("/wraps/")), "{paths:?}");
    }
}

#[test]
fn a_device_key_rotation_whose_reply_is_lost_loses_no_key() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let pair = Pair::new();
    broker.root.store(&pair, device_required());
    let known = || broker.root.get(&format!("/v1/devices/{}", agent.id)).is(200).text("fingerprint");
    for (lost, rotated) in [("/challenge", false), ("/rotate-key", true)] {
        let (ran, _) = relayed(&broker, &mut agent.command("rotate-key", &[]), |path, answer| {
            (!path.ends_with(lost)).then_some(answer)
        });
        assert_failed(&ran, "cannot reach");
        assert_eq!(known() != agent.fingerprint, rotated);
        agent.sync(&[]).succeeds();
        assert!(agent.has(&pair.name, &pair));
        assert_eq!(agent.command("fingerprint", &[]).succeeds().trim(), known());
        std::fs::remove_dir_all(agent.out("")).unwrap();
    }
}

#[test]
fn an_enrolment_whose_reply_is_lost_can_be_finished_with_another_code() {
    let broker = Broker::start();
    let pair = Pair::new();
    let id = broker.root.store(&pair, device_required());
    let enroll = || {
        let code = broker.bearing(broker.cli(&["device", "code"]).succeeds().trim());
        broker.cli_as(&code, &["device", "enroll", "--dir", "d"])
    };
    assert_failed(&relayed(&broker, &mut enroll(), |_, _| None).0, "cannot reach");
    assert!(!broker.root.master_holds(&id));
    enroll().succeeds();
    broker.site.keyward(&["device", "sync", "--dir", "d", "--out", "out"]).succeeds();
    assert_eq!(broker.site.read(&format!("out/{}/privkey.pem", pair.name)), pair.key_pem);
}

#[test]
fn files_written_by_an_interrupted_sync_are_reported_by_the_next_one() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let [.., last] = ["a", "b", "c"].map(|name| broker.root.store(&Pair::new(), json!({"name": name})));
    let sync = || agent.sync(&["--on-change", "echo $KEYWARD_CHANGED >> told"]);
    assert_failed(
        &relayed(&broker, &mut sync(), |path, answer| (!path.contains(&last)).then_some(answer)).0,
        "cannot reach",
    );
    sync().succeeds();
    assert_eq!(broker.site.read("told"), "a b c\n");
}
