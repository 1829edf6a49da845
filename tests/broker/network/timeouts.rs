//! Clients that stall. Each test has one short timeout, so it is that one which ends them.

use super::*;

const SHORT_READ: &str = "[limits]\nread_timeout = 3\nidle_timeout = \"1h\"\nmemory_mib = 128";

#[test]
fn a_client_that_stalls_anywhere_in_a_request_is_dropped() {
    let broker = with_grpc("", SHORT_READ);
    let url = &broker.root.url;
    let chunked = "Transfer-Encoding: chunked";
    let silent = Wire::to(url);
    let mut first = Wire::to(url);
    let mut second = Wire::kept_alive(url);
    first.send("GET /livez HT");
    second.send("GET /livez HTTP/1.1\r\nHo");
    let mut at_grpc = Wire::to(&grpc_address(&broker));
    let mut in_body = Wire::begin(&broker.root, ENCRYPT, "Content-Length: 10");
    let mut in_chunks = Wire::begin(&broker.root, ENCRYPT, chunked);
    let mut refused = Wire::begin(&broker.anonymous(), ENCRYPT, chunked);
    in_chunks.chunk(b"{");

    for mut wire in [silent, first, second] {
        assert!(wire.rest().starts_with(b"HTTP/1.1 408"));
    }
    for wire in [&mut in_body, &mut in_chunks] {
        assert!(wire.reply().body.contains("did not arrive"));
    }
    assert!(refused.reply().body.contains(UNAUTHENTICATED));
    for mut wire in [in_body, in_chunks, refused] {
        assert_eq!(wire.rest(), b"");
    }
    at_grpc.rest();
}

#[test]
fn a_client_that_never_shakes_hands_is_dropped() {
    let broker = TlsBroker::start("", SHORT_READ);
    for mut wire in [Wire::to(&broker.root.url), Wire::to(&grpc_address(&broker))] {
        assert_eq!(wire.rest(), b"");
    }
}

#[test]
fn an_idle_connection_is_closed_and_its_place_goes_to_the_next() {
    let broker = Broker::with_config("[limits]\nread_timeout = \"1h\"\nidle_timeout = 1\nconnections = 1");
    let connections = [(); 3].map(|()| Wire::kept_alive(&broker.root.url));
    connections.into_iter().for_each(|mut wire| assert_eq!(wire.rest(), b""));
}

#[test]
fn a_client_that_never_reads_its_reply_loses_it_and_its_memory_is_freed() {
    let broker = Broker::with_config(&SHORT_READ.replace("= 3", "= 5"));
    let body = plaintext_of(6 * MIB).to_string();
    let mut deaf = Wire::begin(&broker.root, ENCRYPT, &format!("Content-Length: {}", body.len()));
    assert_eq!(deaf.send(&body).head().status, 200);
    // A large body of unknown length needs all the memory there is.
    wait_until("the memory", || {
        let mut wire = Wire::begin(&broker.root, ENCRYPT, "Transfer-Encoding: chunked");
        wire.chunk(plaintext_of(20_000).to_string().as_bytes()).chunk(b"").reply().status == 200
    });
    assert!(deaf.rest().len() < body.len());
}
