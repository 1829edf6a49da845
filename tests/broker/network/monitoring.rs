//! Metrics and the log.

use std::collections::BTreeSet;

use super::*;

const JSON_LOG: &str = "[log]\nformat = \"json\"\ncalls = true";

/// The metric names in `text`. A histogram's series count as one name.
fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    let family = |name| {
        ["_bucket", "_sum", "_count"].iter().find_map(|end| str::strip_suffix(name, end)).unwrap_or(name)
    };
    words.filter(|word| word.starts_with("keyward_")).map(family).collect()
}

#[test]
fn the_manual_lists_every_metric_and_the_alerts_use_only_real_ones() {
    let broker = Broker::start();
    assert_eq!(
        (broker.anonymous().get("/metrics").status, broker.user("u").get("/metrics").status),
        (401, 403)
    );
    let page = broker.root.get("/metrics").body;
    let samples: String = page.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect();
    let manual = project_file("docs/monitoring.md");
    let alerts = project_file("docs/examples/alerts.yml");
    let existing = metrics_in(&samples);
    let watched = metrics_in(&alerts);
    assert_eq!(metrics_in(&manual), existing);
    assert!(watched.len() > 5 && watched.is_subset(&existing), "{watched:?}");
}

#[test]
fn metrics_follow_calls_the_cache_and_certificates() {
    let broker = Broker::start();
    let ca = Authority::root(&broker.site, "ca");
    let expiry = in_seconds(10 * 86_400);
    ca.issue_until(&broker.site, "web", &[], expiry);
    broker.cli(&["cert", "put", "web", "--cert", "web.pem", "--key", "web.key"]).succeeds();
    broker.root.post(ENCRYPT, plaintext_of(3)).is(200);
    let forged = format!("vault:v1:{}", base64([0; 40]));
    broker.root.post("/v1/transit/decrypt/k", json!({"ciphertext": forged})).is(400);
    broker.anonymous().get(WHO_AM_I).is(401);
    for (name, value) in [
        (r#"calls_total{action="transit.encrypt",outcome="ok"}"#, 1),
        (r#"calls_total{action="auth.whoami",outcome="AUTH::UNAUTHENTICATED"}"#, 1),
        (r#"call_seconds_count{action="transit.decrypt"}"#, 1),
        (r#"decryption_failures_total{of="transit"}"#, 1),
        (r#"certificates_expiring{within="7d"}"#, 0),
        (r#"certificates_expiring{within="30d"}"#, 1),
        ("certificate_expiry_timestamp_seconds", expiry as u64),
        ("token_up", 1),
        ("rewrap_backlog", 0),
    ] {
        assert_eq!(broker.metric(&format!("keyward_{name}")), value, "{name}");
    }
    for name in ["token_seconds_count", "key_cache_misses_total", "records", "audit_events_total"] {
        assert!(broker.metric(&format!("keyward_{name}")) > 0, "{name}");
    }
    wait_until("the key to age", || broker.metric(r#"keyward_key_age_seconds{key="master"}"#) > 0);
}

#[test]
fn json_log_lines_carry_the_request_id_and_no_secret() {
    let mut broker = with_grpc("", JSON_LOG);
    let alice = broker.user("alice");
    let plaintext = base64("a secret of some length");
    let login = alice.fresh().token.unwrap();
    let token = broker.site.root_token.clone();
    let id_of = |reply: Reply| reply.header("x-request-id").unwrap().to_owned();
    let chosen = broker.root.with_header("x-request-id", &token);
    let calls = [
        ("transit.encrypt", "ok", id_of(chosen.post(ENCRYPT, json!({"plaintext": plaintext})))),
        ("principal.show", "AUTH::FORBIDDEN", id_of(alice.get(&format!("/v1/principals/{token}")))),
        ("user.list", "ok", grpc(&broker, json!({"token": token})).text("id")),
    ];
    for (action, _, id) in &calls {
        assert_eq!(broker.events(action)[0].text("request_id"), *id);
    }
    broker.stop();
    assert!(broker.try_resume(|command| _ = command.args(["--listen", "nowhere"])).is_err());

    let log = broker.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    for (action, outcome, id) in calls {
        let line = lines.iter().find(|line| line["request_id"] == id).expect(action);
        assert_eq!([&line["action"], &line["outcome"], &line["ip"]], [action, outcome, "127.0.0.1"]);
        assert!(line["seconds"].is_number() && line.text("timestamp").parse::<jiff::Timestamp>().is_ok());
    }
    assert_eq!(lines.last().unwrap()["level"], "ERROR");
    for secret in [&token, &login, &alice.password, &broker.site.pin, &plaintext] {
        assert!(!log.contains(secret), "{secret}");
    }
}
