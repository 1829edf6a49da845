//! One set of rules behind REST, `/v1/engine/request` and gRPC.

use std::collections::HashMap;

use super::grpc::{Grpc, METHODS};
use super::*;

/// In the order of `METHODS`: the name in `/v1/engine/request`, the REST route and the audit action.
const OPERATIONS: [(&str, &str, &str); 10] = [
    ("register", "POST /register", "user.register"),
    ("provision", "POST /provision", "user.provision"),
    ("get-public-key", "GET /keys/target", "user.public_key"),
    ("list-users", "GET /keys", "user.list"),
    ("encrypt", "POST /encrypt", "user.encrypt"),
    ("decrypt", "POST /decrypt", "user.decrypt"),
    ("re-encrypt", "POST /re-encrypt", "user.re_encrypt"),
    ("rotate-key", "POST /rotate", "user.rotate"),
    ("drop-retired", "DELETE /retired", "user.drop_retained"),
    ("delete-user", "DELETE /keys/target", "user.delete"),
];

/// A letter for each operation, as `expected` reads it. The envelope is for `user`, `denied` and `target`.
const TABLE: [(&str, &str); 9] = [
    ("admin", "+++++RR+++"),
    ("user", "+F+++++++F"),
    ("denied", "+F++F+F++F"),
    ("officer", "FFFFFFFFFF"),
    ("auditor", "FFFFFFFFFF"),
    ("roleless", "FFFFFFFFFF"),
    ("device", "FFFFFFFFFF"),
    ("stranger", "UUUUUUUUUU"),
    ("guesser", "UUUUUUUUUU"),
];

/// The HTTP status, the gRPC status and the error code.
fn expected(letter: char) -> (u16, &'static str, Option<&'static str>) {
    match letter {
        '+' => (200, "OK", None),
        'F' => (403, "PERMISSION_DENIED", Some(FORBIDDEN)),
        'R' => (403, "PERMISSION_DENIED", Some(NOT_A_RECIPIENT)),
        'U' => (401, "UNAUTHENTICATED", Some("AUTH::UNAUTHENTICATED")),
        'S' => (503, "UNAVAILABLE", Some("SYS::SEALED")),
        _ => unreachable!(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Door {
    Rest,
    Request,
    Grpc,
}

const DOORS: [Door; 3] = [Door::Rest, Door::Request, Door::Grpc];

struct Walk {
    grpc: Grpc,
    envelope: String,
}

impl Walk {
    /// Makes each operation, and checks its answer against its letter.
    fn through(&mut self, door: Door, (name, caller): (&str, &Api), letters: &str) {
        for ((method, (operation, route, _)), letter) in METHODS.iter().zip(OPERATIONS).zip(letters.chars()) {
            let mut data = self.data(operation);
            let (status, grpc_status, code) = expected(letter);
            let what = format!("{name}: {operation} by {door:?}");
            let reply = match door {
                Door::Rest => {
                    let (verb, path) = route.split_once(' ').unwrap();
                    Person::from(caller).send(
                        verb,
                        path,
                        if verb == "POST" { data.to_string() } else { String::new() },
                    )
                }
                Door::Request => caller.post(
                    "/v1/engine/request",
                    json!({"mount": "people", "operation": operation, "data": data}),
                ),
                Door::Grpc => {
                    data["mount"] = "people".into();
                    let answer = self.grpc.call(caller, method, data);
                    assert_eq!(
                        (&answer["status"], answer["code"].as_str()),
                        (&json!(grpc_status), code),
                        "{what}"
                    );
                    continue;
                }
            };
            let body: Value = serde_json::from_str(&reply.body).unwrap();
            assert_eq!((reply.status, body["error"]["code"].as_str()), (status, code), "{what}: {body}");
        }
    }

    fn data(&self, operation: &str) -> Value {
        match operation {
            "provision" | "get-public-key" | "delete-user" => json!({"username": "target"}),
            "encrypt" => json!({"recipients": ["target"], "plaintext": base64(MESSAGE)}),
            "decrypt" | "re-encrypt" => json!({"envelope": self.envelope}),
            "rotate-key" => json!({"retain": true}),
            _ => json!({}),
        }
    }
}

#[test]
fn every_caller_gets_the_same_answers_and_events_through_every_door() {
    let broker = start();
    let mut callers: HashMap<_, _> =
        ["admin", "user", "officer", "auditor"].map(|role| (role, with_roles(&broker, role, &[role]))).into();
    callers.extend([
        ("denied", with_roles(&broker, "denied", &["user"])),
        ("roleless", with_roles(&broker, "roleless", &[])),
        ("device", Device::enroll(&callers["user"]).api),
        ("stranger", broker.anonymous()),
        ("guesser", broker.bearing("kw_guess")),
    ]);
    let [target] = people(&broker, ["target"]);
    deny(&broker, "denied", "target");
    let mut walk = Walk { grpc: Grpc::connect(&broker), envelope: String::new() };

    let mut events = Vec::new();
    for door in DOORS {
        for (name, letters) in TABLE {
            // The walk before this one may have destroyed keys.
            walk.envelope = target.encrypt(&["user", "denied", "target"]);
            walk.through(door, (name, &callers[name]), letters);
            for ((_, _, action), letter) in OPERATIONS.into_iter().zip(letters.chars()) {
                // The operation is named in the body, which is not read for one who may make none.
                let is_unread = door == Door::Request && !letters.contains('+');
                let action = if is_unread { "user.request" } else { action };
                let actor = (letter != 'U').then_some(name);
                events.push(json!([action, actor, expected(letter).2]).to_string());
            }
        }
    }
    let mut found = wait_for("the events", || {
        let all = broker
            .events("user.")
            .into_iter()
            .filter(|event| event["actor"] != "target" && event["actor"] != "root");
        let found: Vec<_> =
            all.map(|event| json!([event["action"], event["actor"], event["code"]]).to_string()).collect();
        (found.len() >= events.len()).then_some(found)
    });
    found.sort();
    events.sort();
    assert_eq!(found, events);

    broker.add_passphrase("a long passphrase");
    broker.seal();
    for door in DOORS {
        TABLE.iter().for_each(|(name, _)| walk.through(door, (name, &callers[name]), "SSSSSSSSSS"));
    }
}

#[test]
fn the_generic_route_replies_as_the_others_do_and_refuses_what_it_does_not_know() {
    let broker = start();
    let root = Person::from(&broker.root);
    let request = |operation, data| {
        broker
            .root
            .post("/v1/engine/request", json!({"mount": "people", "operation": operation, "data": data}))
    };
    assert_eq!(request("register", Value::Null).is(200), root.key_of("root"));
    assert_eq!(request("list-users", json!({"limit": 1})).is(200), root.get("/keys?limit=1").is(200));
    let envelope = root.encrypt(&["root"]);
    assert_eq!(request("decrypt", json!({"envelope": envelope})).body, root.decrypt(&envelope).body);
    for (operation, data) in [
        ("export-key", json!({})),
        ("encrypt", json!([])),
        ("register", json!({"username": "bob"})),
        ("rotate-key", json!({"confirm": true, "username": "bob"})),
    ] {
        request(operation, data).refused(400, INVALID);
    }
}
