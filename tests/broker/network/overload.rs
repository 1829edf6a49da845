//! Requests that exceed the broker's memory limit.

use super::*;

const MIN_MEMORY_CONFIG: &str = "[limits]\nmemory_mib = 128\nread_timeout = \"2m\"";

fn peak_mib(broker: &Broker) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", broker.pid())).unwrap();
    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<usize>().unwrap() >> 10
}

#[test]
fn at_the_memory_limit_large_requests_get_503_and_small_ones_are_served() {
    let broker = Broker::with_config(MIN_MEMORY_CONFIG);
    let mut large_upload = RawHttp::begin(&broker.root, ENCRYPT, &format!("Content-Length: {}", 32 * MIB));
    // This is more than the kernel buffers, so once it is sent the broker has reserved memory for the body.
    large_upload.send(vec![b' '; 31 * MIB]);
    let batch = json!({"batch_input": vec![json!({"plaintext": ""}); 500]});
    std::thread::scope(|scope| {
        for body in [plaintext_of(8 * MIB), batch.clone()] {
            scope.spawn(|| {
                let refusal = broker.root.post(ENCRYPT, body);
                assert!(
                    refusal.is(503).to_string().contains("SYS::BUSY")
                        && refusal.header("retry-after").is_some()
                );
            });
        }
        broker.root.post(ENCRYPT, plaintext_of(1000)).is(200);
        assert!(broker.is_healthy());
    });
    drop(large_upload);
    broker.root.post(ENCRYPT, batch).is(200);
}

/// A scaled-down run. The manual has the figures for the full size.
#[test]
fn a_small_overload_is_answered_in_bounded_memory() {
    let broker = Broker::with_config(MIN_MEMORY_CONFIG);
    let at_rest = peak_mib(&broker);
    let mut load = python("network_overload.py");
    load.args(["--parallel", "12", "--mib", "1", "--huge-mib", "200", "--stalled", "200"]);
    load.env("KEYWARD_ADDR", &broker.root.url).env("KEYWARD_TOKEN", &broker.site.root_token);
    let seen: Value = serde_json::from_str(&load.succeeds()).unwrap();
    for (load, allowed) in [
        ("small", "200"),
        ("large", "200 503"),
        ("announced", "413"),
        ("chunked", "413"),
        ("deep", "400"),
        ("too_many_items", "400"),
        ("tiny_items", "400 503"),
    ] {
        assert!(
            seen[load].as_object().unwrap().keys().all(|status| allowed.contains(status)),
            "{load}: {seen}"
        );
    }
    let peak = peak_mib(&broker);
    assert!(peak < at_rest + 192, "from {at_rest} MiB to {peak} MiB");
    assert!(broker.is_healthy());
}
