//! Access that is revoked during a call, or revoked from a device's owner.

use std::fs;
use std::thread;

use super::*;
use crate::certificate_helpers::{Agent, device_required};

type Revocation<'a> = &'a dyn Fn(&User);

fn start() -> Broker {
    let site = Site::behind_proxy();
    site.configure("timeout = 60");
    site.init(&[]).serve()
}

/// Blocks `call` inside a token function while `meanwhile` runs. At that point the call has been authorised
/// but has not committed.
fn while_blocked_in_token(
    broker: &Broker,
    function: &str,
    call: impl FnOnce() -> Reply + Send,
    meanwhile: impl FnOnce(),
) -> Reply {
    let marker = broker.site.path("proxy/hanging");
    drop(fs::remove_file(&marker));
    broker
        .site
        .inject(|faults| *faults = Faults { hang: true, only: vec![function.into()], ..Faults::default() });
    thread::scope(|scope| {
        let call = scope.spawn(call);
        wait_until("the call to reach the token", || marker.exists());
        meanwhile();
        broker.site.inject(|faults| faults.hang = false);
        call.join().unwrap()
    })
}

fn revoke(broker: &Broker, user: &User) {
    let id = user.get("/v1/auth/whoami").is(200)["credential"].text("id");
    broker.root.delete(&format!("/v1/principals/{}/tokens/{id}", user.name)).is(204);
}

#[test]
fn an_upload_whose_credential_is_revoked_mid_request_changes_nothing() {
    let broker = start();
    let alice = broker.user("alice");
    let id = alice.store(&Pair::new(), json!({}));
    let next = Pair::new();
    let mut encrypt = tool("openssl");
    encrypt.args(["pkcs8", "-topk8", "-iter", "500000", "-passout", "pass:slow"]);
    let upload =
        next.upload(json!({"private_key": encrypt.feed(&next.key_pem).succeeds(), "passphrase": "slow"}));

    let renew = || alice.put(&format!("/v1/certificates/{id}"), upload);
    while_blocked_in_token(&broker, "C_EncryptInit", renew, || revoke(&broker, &alice))
        .refused(401, UNAUTHENTICATED);
    assert_eq!(broker.root.certificate(&id)["version"], 1);
}

#[test]
fn every_engine_checks_the_credential_the_role_and_the_policy_again_as_it_commits() {
    let broker = start();
    broker.root.post("/v1/engine/mount", json!({"name": "m", "type": "user"})).is(201);
    let grant =
        json!({"effect": "allow", "resources": ["transit/*", "signing/*"], "actions": ["write", "encrypt"]});
    let calls = [
        ("/v1/transit/keys/k", json!({}), true),
        ("/v1/transit/encrypt/k", json!({"plaintext": ""}), true),
        ("/v1/signing/s", json!({"alg": "ES256"}), true),
        ("/v1/user/m/register", json!({}), false),
        ("/v1/certificates", Pair::new().upload(json!({})), false),
    ];
    let records = broker.site.sql("SELECT count(*) FROM records");
    for (index, (path, body, is_under_policy)) in calls.into_iter().enumerate() {
        let revocations: [(&str, Revocation); 3] = [
            (UNAUTHENTICATED, &|user| revoke(&broker, user)),
            (FORBIDDEN, &|user| {
                drop(
                    broker.root.patch(&format!("/v1/principals/{}", user.name), json!({"roles": []})).is(200),
                )
            }),
            (FORBIDDEN, &|_| drop(broker.root.delete("/v1/policies/grant").is(204))),
        ];
        for (kind, (code, revoke_access)) in
            revocations.into_iter().enumerate().take(2 + usize::from(is_under_policy))
        {
            broker.root.put("/v1/policies/grant", grant.clone()).is(200);
            let user = broker.user(&format!("user-{index}-{kind}"));
            let reply = while_blocked_in_token(
                &broker,
                "C_EncryptInit",
                || user.post(path, body.clone()),
                || revoke_access(&user),
            );
            assert!(reply.body.contains(code), "{path} {kind}: {reply:?}");
        }
    }
    assert_eq!(broker.site.sql("SELECT count(*) FROM records"), records);

    // A change to an unrelated policy must not fail the call.
    broker.root.put("/v1/policies/grant", grant.clone()).is(200);
    let user = broker.user("kept");
    let add_another = || drop(broker.root.put("/v1/policies/another", grant).is(200));
    while_blocked_in_token(
        &broker,
        "C_EncryptInit",
        || user.post("/v1/transit/keys/k", json!({})),
        add_another,
    )
    .is(200);
}

#[test]
fn an_officer_who_is_revoked_before_a_rotation_commits_starts_none() {
    let broker = start();
    for (name, path) in [("olga", ROTATE), ("oscar", "/v1/sys/master-keys/rotate")] {
        let officer = broker.principal(name, &["officer"]);
        while_blocked_in_token(
            &broker,
            "C_GenerateKey",
            || officer.post(path, json!({})),
            || revoke(&broker, &officer),
        )
        .refused(401, UNAUTHENTICATED);
    }
    assert_eq!(
        broker.site.sql("SELECT count(*) FROM master_keys UNION SELECT count(*) FROM envelope_keys"),
        "1"
    );
}

#[test]
fn devices_are_suspended_while_their_owner_lacks_the_user_role() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let mut device = Device::enroll(&alice);
    let first = Pair::new();
    let hybrid = alice.store(&first, json!({}));
    let only_on_device = alice.store(&Pair::new(), device_required());
    assert_eq!(device.fetch(&hybrid), first.key_der);

    let renewals = [(hybrid, Pair::new()), (only_on_device, Pair::new())];
    for roles in [json!([]), json!(["auditor", "officer"])] {
        broker.root.patch("/v1/principals/alice", json!({"roles": roles})).is(200);
        for (id, pair) in &renewals {
            broker.root.put(&format!("/v1/certificates/{id}"), pair.upload(json!({}))).is(200);
            device.bundle(id).refused(403, FORBIDDEN);
            broker
                .root
                .get(&format!("/v1/devices/{}/certificates/{id}/bundle", device.id))
                .refused(403, FORBIDDEN);
        }
        device.api.get("/v1/devices/self/requests").refused(403, FORBIDDEN);
        broker
            .anonymous()
            .send("POST", &format!("/v1/devices/{}/login", device.id), "")
            .refused(403, FORBIDDEN);
    }

    broker.root.patch("/v1/principals/alice", json!({"roles": ["user"]})).is(200);
    device.log_in(&broker.root.url);
    for (id, pair) in &renewals {
        assert_eq!(device.fetch(id), pair.key_der);
    }
}

#[test]
fn a_suspended_agent_says_why_and_keeps_its_files() {
    let broker = Broker::start();
    let pair = Pair::new();
    broker.root.store(&pair, json!({"name": "web"}));
    let agent = Agent::enroll(&broker, "d");
    agent.sync(&[]).succeeds();
    let admin = broker.principal("admin", &["admin"]);
    admin.patch("/v1/principals/root", json!({"roles": []})).is(200);
    agent.sync(&["--prune"]).fails("suspended");
    assert!(agent.has("web", &pair));
}

#[test]
fn events_name_the_object_and_the_devices_that_got_a_key() {
    let broker = Broker::start();
    for name in ["kw_one", "kw_two"] {
        broker.root.post(&format!("/v1/transit/keys/{name}"), json!({})).is(200);
        let digest = hex::encode(&openssl::sha::sha256(name.as_bytes())[..8]);
        assert_eq!(broker.events("transit.create")[0]["details"]["target_sha256"], digest);
    }
    let alice = broker.user("alice");
    let device = Device::enroll(&alice);
    let id = alice.store(&Pair::new(), device_required());
    assert_eq!(broker.events("certificate.create")[0]["details"]["new_holders"], json!([device.id]));

    let rule =
        json!({"effect": "allow", "principals": ["alice"], "resources": ["transit/*"], "actions": ["read"]});
    broker.root.put("/v1/policies/hers", rule).is(200);
    broker.root.delete("/v1/principals/alice?force=true").is(204);
    let details = &broker.events("principal.delete")[0]["details"];
    assert_eq!(
        [&details["policies_changed"], &details["devices_revoked"], &details["certificates_lost"]],
        [&json!(["hers"]), &json!([device.id]), &json!([id])]
    );
}
