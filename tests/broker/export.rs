//! The restrictions on exporting a private key in plaintext.

use crate::certificate_helpers::*;
use crate::support::*;

fn exportable() -> Value {
    json!({"server_decrypt_export": true})
}

#[test]
fn policy_and_export_flag_are_checked_before_the_fresh_login() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let fresh = alice.fresh();
    // With no device enrolled, the master holds every key, so only the export rules can refuse.
    for (policy, flag) in POLICIES.into_iter().flat_map(|policy| [(policy, false), (policy, true)]) {
        let pair = Pair::new();
        let id = alice.store(&pair, json!({"key_dist_policy": policy, "server_decrypt_export": flag}));
        if flag && policy != "DEVICE_REQUIRED" {
            alice.export(&id).refused(401, "AUTH::REAUTH_REQUIRED");
            let reply = fresh.export(&id);
            let exported = reply.is(200);
            assert_eq!(exported.bytes("private_key_der_b64"), pair.key_der);
            assert_eq!(
                (exported.text("enc_scheme"), exported.text("certificate_pem")),
                ("plaintext".into(), pair.certificate_pem)
            );
            assert_eq!(reply.header("cache-control"), Some("no-store"));
            alice.patch(&format!("/v1/certificates/{id}"), json!({"server_decrypt_export": false})).is(200);
        }
        alice.export(&id).refused(403, "CERTS::EXPORT_FORBIDDEN");
        fresh.export(&id).refused(403, "CERTS::EXPORT_FORBIDDEN");
    }
}

#[test]
fn only_the_owner_and_admins_export_and_each_try_is_audited() {
    let mut broker = Broker::start();
    let alice = broker.user("alice");
    let admin = broker.principal("admin", &["admin"]);
    let pair = Pair::new();
    let device = Device::enroll(&alice);
    let id = alice.store(&pair, exportable());
    assert_eq!(device.bundle(&id).is(200)["enc_scheme"], "aead");
    device.api.export(&id).refused(403, "AUTH::FORBIDDEN");
    broker.principal("staff", &["officer", "auditor"]).fresh().export(&id).refused(403, "AUTH::FORBIDDEN");
    admin.export(&id).refused(401, "AUTH::REAUTH_REQUIRED");
    admin.fresh().export(&id).is(200);
    alice.fresh().with_header("user-agent", "portal/1.0").export(&id).is(200);
    broker.kill();
    broker.resume();

    let events = wait_for("the events", || {
        Some(broker.events("certificate.export")).filter(|events| events.len() == 5)
    });
    let of = |actor: &str, outcome: &str| {
        events.iter().find(|event| event["actor"] == actor && event["outcome"] == outcome).unwrap()
    };
    let fields = ["actor_id", "target", "ip", "user_agent"].map(|field| of("alice", "ok").text(field));
    assert_eq!(fields, [&alice.id, &id, "127.0.0.1", "portal/1.0"]);
    assert_eq!(of("admin", "ok")["details"]["for_owner"], alice.id);
    assert_eq!(of("admin", "refused")["code"], "AUTH::REAUTH_REQUIRED");
}

#[test]
fn the_rate_limit_is_per_principal_and_survives_a_restart() {
    let mut broker = Broker::with_config("[export]\ninterval = \"1h\"");
    let mut alice = broker.user("alice");
    let bob = broker.user("bob");
    let id = alice.store(&Pair::new(), exportable());
    let fresh = alice.fresh();
    let mut statuses = std::thread::scope(|scope| {
        [(); 7].map(|()| scope.spawn(|| fresh.export(&id).status)).map(|thread| thread.join().unwrap())
    });
    statuses.sort();
    assert_eq!(statuses, [200, 200, 200, 200, 200, 429, 429]);
    bob.fresh().export(&bob.store(&Pair::new(), exportable())).is(200);

    broker.restart();
    alice.follow(&broker);
    let limited = alice.fresh().export(&id);
    limited.refused(429, "REQUEST::RATE_LIMITED");
    assert!(limited.header("retry-after").is_some());
}

#[test]
fn only_an_exact_origin_may_read_an_export() {
    let allowed = "https://portal.example.com";
    let broker = Broker::with_config(&format!("[export]\nburst = 20\nallowed_origins = [{allowed:?}]"));
    let alice = broker.user("alice");
    let id = alice.store(&Pair::new(), exportable());
    let fresh = alice.fresh();
    for origin in [allowed, "https://portal.example.com.evil.test", "http://portal.example.com", "null", "*"]
    {
        let from = |caller: &Api| caller.with_header("origin", origin);
        let preflight =
            from(&broker.anonymous()).send("OPTIONS", &format!("/v1/certificates/{id}/export"), "");
        for (reply, status) in
            [(preflight, 204), (from(&fresh).export(&id), 200), (from(&alice).export(&id), 401)]
        {
            assert_eq!((reply.status, reply.header("vary")), (status, Some("Origin")));
            assert_eq!(reply.header("access-control-allow-origin"), (origin == allowed).then_some(allowed));
        }
    }
}

#[test]
fn an_export_has_a_size_cap() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let mut pair = Pair::new();
    while pair.certificate_pem.len() <= 256 << 10 {
        pair.certificate_pem += &Pair::new().certificate_pem;
    }
    alice.fresh().export(&alice.store(&pair, exportable())).refused(413, "REQUEST::TOO_LARGE");
}

#[test]
fn the_command_logs_in_and_writes_a_new_private_file() {
    use std::os::unix::fs::PermissionsExt;

    let broker = Broker::start();
    let alice = broker.user("alice");
    let pair = Pair::new();
    alice.store(&pair, exportable());
    let export = || broker.cli_as(&alice, &["cert", "export", &pair.name, "--out", "key.pem"]);
    export().fails("password login");
    assert!(!broker.site.path("key.pem").exists());
    export().env("KEYWARD_PASSWORD", &alice.password).succeeds();
    assert_eq!(broker.site.read("key.pem"), format!("{}{}", pair.key_pem, pair.certificate_pem));
    assert_eq!(broker.site.path("key.pem").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    export().env("KEYWARD_PASSWORD", &alice.password).fails("move it aside");
}
