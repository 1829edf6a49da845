//! Principals and their API tokens.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

const WHO_AM_I: &str = "/v1/auth/whoami";

/// Follows `next_cursor` to the end. `path` already has a query.
pub fn every_page(api: &Api, path: &str, field: &str) -> Vec<Value> {
    let mut items = Vec::new();
    let mut cursor = Some(String::new());
    while let Some(after) = cursor {
        let page = api.get(&format!("{path}&cursor={after}")).is(200);
        items.extend(page.list(field));
        cursor = page["next_cursor"].as_str().map(Into::into);
    }
    items
}

/// Sends the request line and headers. The caller sends the body.
pub fn begin_request(api: &Api, method: &str, path: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(api.url.strip_prefix("http://").unwrap()).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let token = api.token.as_deref().unwrap_or_default();
    let head = format!(
        "{method} {path} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {token}\r\n{headers}\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).unwrap();
    stream
}

pub fn status_of(mut stream: TcpStream) -> u16 {
    let mut start = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut start).unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

#[test]
fn principal_names_are_validated_case_insensitive_and_paged_in_order() {
    let broker = Broker::start();
    let create = |name: &str| broker.root.post("/v1/principals", json!({"name": name, "roles": ["user"]}));
    let longest = "z".repeat(128);
    for name in ["", " a", "a b", ".a", "-a", "@a", "a/b", "a\n", "a\0", "é", &format!("{longest}z")] {
        create(name).refused(400, "REQUEST::INVALID");
    }
    for name in [&longest, "Bob+ci@example.com", "7", "a.b_c-d"] {
        assert_eq!(create(name).is(201)["name"], name);
    }
    create("bob+CI@Example.com").refused(409, "PRINCIPALS::EXISTS");
    for path in ["BOB+CI@EXAMPLE.COM", "bob%2Bci%40example.com"] {
        assert_eq!(broker.root.get(&format!("/v1/principals/{path}")).is(200)["name"], "Bob+ci@example.com");
    }
    broker.root.get("/v1/principals/nobody").refused(404, "PRINCIPALS::NOT_FOUND");

    assert_eq!(broker.root.get("/v1/principals?limit=2").is(200).list("principals").len(), 2);
    let listed = every_page(&broker.root, "/v1/principals?limit=3", "principals");
    let names: Vec<_> = listed.iter().map(|principal| principal.text("name")).collect();
    assert_eq!(names, ["7", "a.b_c-d", "Bob+ci@example.com", "root", &longest]);
}

#[test]
fn the_last_admin_with_lasting_access_cannot_be_removed() {
    let broker = Broker::start();
    let root = &broker.root;
    let temporary = json!({"name": "passing", "roles": ["admin"], "expires_in": "1h"});
    root.post("/v1/principals", temporary).is(201);
    let token_id = root.get(WHO_AM_I).is(200)["credential"].text("id");
    for reply in [
        root.delete("/v1/principals/root?force=true"),
        root.patch("/v1/principals/root", json!({"roles": ["officer"]})),
        root.delete(&format!("/v1/principals/root/tokens/{token_id}")),
        root.send("POST", "/v1/auth/logout", ""),
    ] {
        reply.refused(409, "PRINCIPALS::LAST_ADMIN");
    }
    let successor = broker.principal("heir", &["admin"]);
    root.delete("/v1/principals/root").is(204);
    root.get(WHO_AM_I).is(401);
    successor.delete("/v1/principals/heir").refused(409, "PRINCIPALS::LAST_ADMIN");
}

#[test]
fn a_principal_recreated_under_the_same_name_inherits_nothing() {
    let broker = Broker::start();
    let old = broker.user("alice");
    let login = old.fresh();
    let device = Device::enroll(&old);
    let id = old.store(&Pair::new(), json!({"key_dist_policy": "HYBRID"}));
    let code = broker.bearing(&old.post("/v1/devices/codes", json!({})).is(201).text("code"));
    device.fetch(&id);
    let old_password =
        || broker.anonymous().post("/v1/auth/login", json!({"username": "alice", "password": old.password}));
    broker.root.delete("/v1/principals/ALICE").is(204);
    assert_eq!([(); 6].map(|()| old_password().status), [401, 401, 401, 401, 401, 429]);

    let new = broker.user("alice");
    assert_ne!(new.id, old.id);
    old_password().refused(401, "AUTH::BAD_LOGIN");
    for ended in [&old.api, &login, &code] {
        ended.get(WHO_AM_I).refused(401, "AUTH::UNAUTHENTICATED");
    }
    device.bundle(&id).refused(403, "DEVICES::REVOKED");
    new.fresh().export(&id).refused(404, "CERTS::NOT_FOUND");
    assert_eq!(new.get("/v1/certificates").is(200)["certificates"], json!([]));
    assert_eq!(new.get("/v1/devices").is(200)["devices"], json!([]));
}

#[test]
fn api_tokens_are_listed_revoked_at_once_and_hidden_from_other_users() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let bob = broker.user("bob");
    let issued = alice.post("/v1/principals/alice/tokens", json!({"label": "deploy"})).is(201);
    let token = issued.text("token");
    let id = issued.text("id");
    assert!(token.starts_with("kw_"));
    let by_vault_header = broker.anonymous().with_header("X-Vault-Token", &token);
    assert_eq!(by_vault_header.get(WHO_AM_I).is(200)["credential"]["id"], id);
    let listed = every_page(&alice, "/v1/principals/alice/tokens?limit=1", "tokens");
    assert_eq!((listed.len(), &listed[1]["label"]), (2, &json!("deploy")));
    assert!(!json!(listed).to_string().contains(&token));

    for name in ["alice", "nobody"] {
        bob.get(&format!("/v1/principals/{name}")).is(403);
        bob.get(&format!("/v1/principals/{name}/tokens")).is(403);
        bob.post(&format!("/v1/principals/{name}/tokens"), json!({})).is(403);
        bob.delete(&format!("/v1/principals/{name}/tokens/{id}")).is(403);
        bob.put(&format!("/v1/principals/{name}/password"), json!({"password": "taken over"})).is(403);
    }
    bob.delete(&format!("/v1/principals/bob/tokens/{id}")).refused(404, "AUTH::TOKEN_NOT_FOUND");

    by_vault_header.get(WHO_AM_I).is(200);
    alice.delete(&format!("/v1/principals/alice/tokens/{id}")).is(204);
    assert_eq!(by_vault_header.get(WHO_AM_I).header("www-authenticate"), Some("Bearer"));
    alice.get("/v1/devices").is(200);
    broker.root.patch("/v1/principals/alice", json!({"roles": []})).is(200);
    alice.get("/v1/devices").refused(403, "AUTH::FORBIDDEN");
    alice.send("POST", "/v1/auth/logout", "").is(204);
    alice.get(WHO_AM_I).is(401);
}

#[test]
fn a_cached_api_token_expires_and_cannot_issue_a_longer_lived_one() {
    let broker = Broker::with_config("[auth]\ntoken_ttl = \"30d\"");
    let alice = broker.user("alice");
    let issue = |api: &Api, body| api.post("/v1/principals/alice/tokens", body);
    let expiry = |view: &Value| view.text("expires_at").parse::<jiff::Timestamp>().unwrap();
    let own = expiry(&alice.get(WHO_AM_I).is(200)["credential"]);
    assert!(expiry(&issue(&alice, json!({"expires_in": "90d"})).is(201)) <= own);
    assert!(expiry(&issue(&alice.fresh(), json!({"expires_in": "90d"})).is(201)) > own);
    issue(&alice, json!({"expires_in": 0})).is(400);

    let short_lived = wait_for("a token that was used in time", || {
        let short_lived = broker.bearing(&issue(&alice, json!({"expires_in": 1})).is(201).text("token"));
        (short_lived.get(WHO_AM_I).status == 200).then_some(short_lived)
    });
    wait_until("the token to expire", || short_lived.get(WHO_AM_I).status != 200);
    assert!(short_lived.get(WHO_AM_I).refused(401, "AUTH::UNAUTHENTICATED").contains("expired"));
}

#[test]
fn a_request_with_a_delayed_body_does_not_keep_revoked_access() {
    let broker = Broker::start();
    let demoted = broker.principal("demoted", &["admin"]);
    let deleted = broker.principal("deleted", &["officer"]);
    let calls = [
        (&demoted, "PATCH", "/v1/principals/demoted", r#"{"roles":["admin"]}"#, 403),
        (&deleted, "POST", "/v1/sys/envelope-key/rotate", "{}", 401),
    ];
    let begun = calls.map(|(caller, method, path, body, _)| {
        let stream = begin_request(caller, method, path, &format!("content-length: {}", body.len()));
        caller.get(WHO_AM_I).is(200);
        stream
    });
    broker.root.patch("/v1/principals/demoted", json!({"roles": ["user"]})).is(200);
    broker.root.delete("/v1/principals/deleted").is(204);
    for (mut stream, (.., body, status)) in begun.into_iter().zip(calls) {
        stream.write_all(body.as_bytes()).unwrap();
        assert_eq!(status_of(stream), status);
    }
}

#[test]
fn the_principal_and_login_commands_manage_an_account() {
    let broker = Broker::start();
    let cli = |words: &str| broker.cli(&words.split(' ').collect::<Vec<_>>());
    let printed = cli("principal create alice --role user --password")
        .env("KEYWARD_NEW_PASSWORD", "first password")
        .succeeds();
    let alice = broker.bearing(printed.trim());
    cli("principal create Alice").fails("exists");
    assert_eq!(cli("principal create bob --role king").run().status.code(), Some(2));
    assert!(cli("principal list").succeeds().contains("alice"));
    assert_eq!(
        cli("principal set-roles alice --role user,auditor").json()["roles"],
        json!(["auditor", "user"])
    );
    assert_eq!(broker.cli_as(&alice, &["principal", "show"]).json()["name"], "alice");
    broker.cli_as(&alice, &["principal", "list"]).fails("role admin");

    let mut change = broker.cli_as(&alice, &["principal", "set-password", "alice"]);
    change
        .env("KEYWARD_PASSWORD", "first password")
        .env("KEYWARD_NEW_PASSWORD", "second password")
        .succeeds();
    cli("login alice").env("KEYWARD_PASSWORD", "first password").fails("wrong");
    cli("principal lift-lockout alice").succeeds();
    broker.site.write("password", "\u{feff}second password\r\n");
    let login = cli("login alice --password-file password").env_remove("KEYWARD_TOKEN").succeeds();
    assert_eq!(broker.bearing(login.trim()).get(WHO_AM_I).is(200)["fresh"], true);

    let issued = cli("principal new-token alice --label de\u{1b}[2Jploy --expires-in 30d").json();
    let token = issued.text("token");
    let id = issued.text("id");
    let table = cli("principal tokens alice").succeeds();
    assert!(table.contains(&id) && !table.contains('\u{1b}'), "{table}");
    let mistaken = cli(&format!("principal revoke-token alice {token}")).run();
    assert!(mistaken.status.code() == Some(2) && !mistaken.stderr.contains(&token));
    cli(&format!("principal revoke-token alice {id}")).succeeds();
    broker.bearing(&token).get(WHO_AM_I).is(401);
    cli("principal delete alice").succeeds();
    cli("principal show alice").fails("no principal");
}
