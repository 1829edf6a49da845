//! Whose address goes into the audit trail.

use super::*;

fn address_seen(broker: &Broker, lines: &[&str]) -> String {
    let caller = lines.iter().fold(broker.root.clone(), |api, line| api.with_header("x-forwarded-for", line));
    caller.get(WHO_AM_I).is(200);
    broker.events("auth.whoami")[0].text("ip")
}

#[test]
fn x_forwarded_for_is_believed_only_through_trusted_proxies() {
    let mut broker = with_grpc("trusted_proxies = [\"127.0.0.1\", \"10.0.0.0/8\"]", "");
    for (lines, expected) in [
        (&[][..], "127.0.0.1"),
        (&["192.0.2.1"], "192.0.2.1"),
        (&["192.0.2.9, 192.0.2.1,10.1.1.1"], "192.0.2.1"),
        (&["192.0.2.9", "192.0.2.1", "10.1.1.1"], "192.0.2.1"),
        (&["10.2.2.2, 192.0.2.1:4711"], "192.0.2.1"),
        (&["[2001:db8::1]:4711, ::ffff:10.1.1.1"], "2001:db8::1"),
        (&["junk, 192.0.2.1"], "192.0.2.1"),
        (&["192.0.2.9, junk, 10.1.1.1"], "10.1.1.1"),
        (&["192.0.2.9,"], "127.0.0.1"),
    ] {
        assert_eq!(address_seen(&broker, lines), expected, "{lines:?}");
    }
    grpc(&broker, json!({"token": broker.site.root_token, "forwarded_for": ["192.0.2.9", "192.0.2.1"]}));
    assert_eq!(broker.events("user.list")[0]["ip"], "192.0.2.1");

    broker.site.configure_with("behind_tls_proxy = true\ntrusted_proxies = [\"10.0.0.0/8\"]", "");
    broker.restart();
    assert_eq!(address_seen(&broker, &["192.0.2.1, 10.1.1.1"]), "127.0.0.1");
}
