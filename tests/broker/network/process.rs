//! Signals and core dumps.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use super::*;

#[test]
fn sigterm_lets_rest_and_grpc_calls_finish_and_sighup_does_not_stop_the_broker() {
    let mut broker = with_grpc("", "");
    signal(&broker, Signal::HUP);
    let mut client = grpc_client(&broker, json!({"token": broker.site.root_token, "pause": true}));
    let mut client = client.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut printed = BufReader::new(client.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(printed.next().unwrap(), "begun");
    let body = plaintext_of(3).to_string();
    let mut idle = RawHttp::kept_alive(&broker.root.url);
    let mut call = RawHttp::begin(
        &broker.root,
        ENCRYPT,
        &format!("Expect: 100-continue\r\nContent-Length: {}", body.len()),
    );
    assert_eq!(call.head().status, 100);

    signal(&broker, Signal::TERM);
    assert_eq!(idle.read_until_closed(), b"");
    let sealed = call.send(body).reply().is(200)["data"].text("ciphertext");
    assert!(client.wait().unwrap().success());
    assert!(printed.next().unwrap().contains("\"OK\""));
    assert_eq!(broker.wait_for_exit().code(), Some(0));

    broker.resume();
    broker.root.post("/v1/transit/decrypt/k", json!({"ciphertext": sealed})).is(200);
    assert_eq!(broker.events("user.list").len(), 2);
}

#[test]
fn the_broker_cannot_dump_core_or_be_read_by_a_debugger_unless_that_is_allowed() {
    let mut broker = Broker::start();
    for is_allowed in [false, true] {
        broker.stop();
        broker.resume_with(|command| {
            command.env("KEYWARD_ALLOW_DEBUGGER", if is_allowed { "1" } else { "" });
            // The kernel makes root:root the owner of a non-dumpable process's `/proc` files. Under root,
            // use another group so that the two cases differ.
            if rustix::process::getuid().is_root() {
                command.gid(65_534);
            }
        });
        let file = |name| format!("/proc/{}/{name}", broker.pid());
        let memory = fs::metadata(file("mem")).unwrap();
        assert_eq!((memory.uid(), memory.gid()) != (0, 0), is_allowed);
        let limits = fs::read_to_string(file("limits")).unwrap();
        let core: Vec<_> =
            limits.split_once("Max core file size").unwrap().1.split_whitespace().take(2).collect();
        assert_eq!(core, ["0", "0"]);
    }
}
