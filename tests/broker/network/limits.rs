//! Limits on how often and how much.

use super::*;

const TOO_LARGE: &str = "REQUEST::TOO_LARGE";

#[test]
fn a_rate_limited_principal_gets_retry_after_and_others_are_still_served() {
    let broker = with_grpc("", "[limits]\ncalls_per_second = 1\nburst = 10");
    let alice = broker.user("alice");
    let bob = broker.user("bob");
    let second_token = alice.post("/v1/principals/alice/tokens", json!({})).is(201).text("token");
    for _ in 1..10 {
        alice.get(WHO_AM_I).is(200);
    }
    let refusal = (0..9)
        .map(|_| broker.bearing(&second_token).get(WHO_AM_I))
        .find(|reply| reply.status != 200)
        .unwrap();
    refusal.refused(429, "REQUEST::RATE_LIMITED");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    bob.get(WHO_AM_I).is(200);
    assert!(broker.is_healthy());
    wait_until("the limit to lift", || alice.get(WHO_AM_I).status == 200);
}

#[test]
fn json_may_nest_64_deep() {
    let broker = Broker::start();
    let nested = |depth: usize| {
        let body = format!(r#"{{"plaintext": "", "x": {}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
        broker.root.send("POST", ENCRYPT, body)
    };
    nested(64).is(200);
    assert!(nested(65).is(400).to_string().contains("64 levels"));
}

#[test]
fn the_body_size_limit_is_exact_with_content_length_and_with_chunks() {
    let broker = Broker::start();
    let path = "/v1/principals/root/tokens";
    let padded = |length: usize| [&b"{}"[..], &vec![b' '; length - 2]].concat();
    let chunked = |length| {
        let mut connection = RawHttp::begin(&broker.root, path, "Transfer-Encoding: chunked");
        for chunk in padded(length).chunks(50_000) {
            connection.chunk(chunk);
        }
        connection.chunk(b"").reply()
    };
    broker.root.send("POST", path, padded(MIB)).is(201);
    chunked(MIB).is(201);
    for length in [MIB + 1, 16 * MIB] {
        broker.root.send("POST", path, padded(length)).refused(413, TOO_LARGE);
        chunked(length).refused(413, TOO_LARGE);
    }
    let unsent = RawHttp::begin(&broker.root, ENCRYPT, &format!("Content-Length: {}", 32 * MIB + 1)).reply();
    assert!(unsent.is(413).to_string().contains("32 MiB"));
}
