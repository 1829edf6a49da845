//! The device agent, behind a loopback relay that changes or loses the broker's answers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use crate::certificate_helpers::*;
use crate::support::*;

/// Runs `command` through the relay, and returns its result and the paths that it requested. `alter` gets
/// each path and the broker's reply; returning `None` closes the connection instead.
fn relayed(
    broker: &Broker,
    command: &mut Command,
    alter: impl Fn(&str, Value) -> Option<Value> + Sync,
) -> (Ran, Vec<String>) {
    let answer = |path: &str, status, reply| {
        let Some(answer) = alter(path, reply) else { return String::new() };
        response(status, "", &if answer.is_null() { String::new() } else { answer.to_string() })
    };
    with_relay(broker, answer, |address| command.env("KEYWARD_ADDR", address).run())
}

/// Calls `run` with the relay's address. `answer` turns a path, and the broker's status and reply, into
/// the text that is sent back.
fn with_relay<T>(
    broker: &Broker,
    answer: impl Fn(&str, u16, Value) -> String + Sync,
    run: impl FnOnce(&str) -> T,
) -> (T, Vec<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let done = AtomicBool::new(false);
    let address = listener.local_addr().unwrap();
    std::thread::scope(|scope| {
        let relay = scope.spawn(|| {
            let callers = listener.incoming().take_while(|_| !done.load(Ordering::SeqCst));
            callers.filter_map(|caller| relay_one(broker, caller.unwrap(), &answer)).collect()
        });
        // The scope waits for the relay, so stop that even if `run` panics.
        let ran = catch_unwind(AssertUnwindSafe(|| run(&format!("http://{address}"))));
        done.store(true, Ordering::SeqCst);
        drop(TcpStream::connect(address));
        (ran.unwrap_or_else(|panic| resume_unwind(panic)), relay.join().unwrap())
    })
}

/// `None` if the caller hangs up.
fn relay_one(
    broker: &Broker,
    mut caller: TcpStream,
    answer: impl Fn(&str, u16, Value) -> String,
) -> Option<String> {
    let mut reader = BufReader::new(&caller);
    let head: Vec<_> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |start: &str| head.iter().find_map(|line| line.strip_prefix(start));
    let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    let [method, path, _] = head.first()?.split(' ').collect::<Vec<_>>()[..] else { panic!("{head:?}") };
    // The relay serves one caller at a time, so it must not wait out a long poll.
    let forwarded = if path.contains("wait=") { path.split_once('?').unwrap().0 } else { path };
    let reply = Api::new(&broker.root.url, header("authorization: Bearer ")).send(method, forwarded, body);
    caller.write_all(answer(path, reply.status, reply.is(reply.status)).as_bytes()).ok()?;
    Some(path.into())
}

fn response(status: u16, headers: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status} X\r\nconnection: close\r\n{headers}content-length: {}\r\n\r\n{body}",
        body.len()
    )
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
        ("certificate_id", "another".into(), "another certificate"),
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

/// What proxies, gateways and captive portals send in place of the broker's reply.
fn proxy_replies() -> Vec<String> {
    let page = "<html><body>Please sign in</body></html>";
    let mut replies = vec![String::new(), "not HTTP\r\n\r\n".into(), response(204, "", "")];
    replies.push("HTTP/1.1 200 OK\r\ncontent-length: 500\r\n\r\n{\"certificates\":[".into());
    let bodies = [page, "", "{}", "[]", "null", r#"{"certificates":["#, r#"{"sealed_token":"AAAA"}"#];
    replies.extend(bodies.map(|body| response(200, "", body)));
    replies.push(response(200, "", r#"{"certificates":[]}"#));
    replies.extend([301, 302, 307].map(|status| response(status, "location: /sign-in\r\n", page)));
    replies.extend(
        [400, 401, 403, 404, 407, 413, 429, 500, 502, 503, 504].map(|status| response(status, "", page)),
    );
    replies.push(response(403, "", r#"{"error":{"code":"Forbidden","message":"blocked"}}"#));
    replies.push(response(404, "", r#"{"errors":["upstream: no such route"]}"#));
    replies
}

#[test]
fn no_reply_of_a_proxy_ends_a_watch_or_removes_a_key() {
    let broker = Broker::start();
    // Several devices, because each may log in only 30 times in a row.
    let agents = ["a", "b", "c"].map(|name| Agent::enroll(&broker, name));
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], json!({"name": "web"}));
    for agent in &agents {
        agent.sync(&[]).succeeds();
    }
    let replies = proxy_replies();
    // Each reply replaces all of the broker's, and then all but the login's and the cursor's.
    for (agent, passed) in agents.iter().zip([&[][..], &["/login", "/updates"]]) {
        for reply in &replies {
            let answer = |path: &str, status, real: Value| {
                let is_passed = passed.iter().any(|route| path.contains(route));
                if is_passed { response(status, "", &real.to_string()) } else { reply.clone() }
            };
            let (ran, _) = with_relay(&broker, answer, |address| {
                agent.sync(&["--prune"]).env("KEYWARD_ADDR", address).run()
            });
            assert!(ran.status.code() == Some(1) && agent.has("web", &pairs[0]), "{reply}: {ran:?}");
            if passed.is_empty() {
                let answer = |_: &str, _, _| reply.clone();
                with_relay(&broker, answer, |address| {
                    let watch = Background::start(agent.sync(&["--watch"]).env("KEYWARD_ADDR", address));
                    wait_until("a warning, and no error", || watch.log().contains("warning: "));
                });
            }
        }
    }

    // One watch meets a page at each step of a renewal, and gets through.
    broker.root.renew(&id, &pairs[1], json!({})).is(200);
    let agent = &agents[2];
    let steps = ["/login", "/certificates?", "/bundle", "wait="];
    let next = AtomicUsize::new(0);
    let answer = |path: &str, status, real: Value| {
        if steps.get(next.load(Ordering::SeqCst)).is_some_and(|step| path.contains(step)) {
            next.fetch_add(1, Ordering::SeqCst);
            return response(200, "", "<html>");
        }
        response(status, "", &real.to_string())
    };
    with_relay(&broker, answer, |address| {
        let mut watch = Background::start(agent.sync(&["--watch", "--prune"]).env("KEYWARD_ADDR", address));
        wait_until("the renewal", || agent.has("web", &pairs[1]));
        assert!(watch.exit_status().is_none() && next.load(Ordering::SeqCst) == steps.len());
    });
}

#[test]
fn a_cached_list_or_bundle_neither_prunes_a_key_nor_hides_a_renewal() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let pairs = [Pair::new(), Pair::new()];
    let id = broker.root.store(&pairs[0], json!({"name": "web"}));
    agent.sync(&[]).succeeds();
    let (ran, _) = relayed(&broker, &mut agent.sync(&["--prune"]), replacing("certificates", json!([])));
    assert_failed(&ran, "not pruned");
    assert!(agent.has("web", &pairs[0]));

    let cached = broker.root.get(&format!("/v1/devices/{}/certificates/{id}/bundle", agent.id)).is(200);
    broker.root.renew(&id, &pairs[1], json!({})).is(200);
    let (ran, _) = relayed(&broker, &mut agent.sync(&[]), |path, answer| {
        Some(if path.ends_with("/bundle") { cached.clone() } else { answer })
    });
    assert_failed(&ran, "a proxy that caches");
    agent.sync(&[]).succeeds();
    assert!(agent.has("web", &pairs[1]));
}

#[test]
fn a_certificate_that_a_proxy_blocks_does_not_hold_up_the_others() {
    let broker = Broker::start();
    let agent = Agent::enroll(&broker, "d");
    let [blocked, _] = ["a", "b"].map(|name| broker.root.store(&Pair::new(), json!({"name": name})));
    broker.site.write("told", "");
    let answer = |path: &str, status, real: Value| {
        if path.contains(&blocked) {
            response(403, "", "<html>")
        } else {
            response(status, "", &real.to_string())
        }
    };
    with_relay(&broker, answer, |address| {
        let mut watch = agent.sync(&["--watch", "--on-change", "echo $KEYWARD_CHANGED >> told"]);
        let _watch = Background::start(watch.env("KEYWARD_ADDR", address));
        wait_until("the other certificate", || broker.site.read("told") == "b\n");
    });
}
