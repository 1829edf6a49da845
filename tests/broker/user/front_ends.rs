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

/// The expected outcome for each caller: one letter per operation, decoded by `expected`. The envelope's
/// recipients are `user`, `denied` and `target`.
const EXPECTED_OUTCOMES: [(&str, &str); 9] = [
    ("admin", "+++++RR+++"),
    ("user", "+F+++++++F"),
    ("denied", "+F++F+F++F"),
    ("officer", "FFFFFFFFFF"),
    ("auditor", "FFFFFFFFFF"),
    ("roleless", "FFFFFFFFFF"),
    ("device", "FFFFFFFFFF"),
    ("anonymous", "UUUUUUUUUU"),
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
enum FrontEnd {
    Rest,
    Request,
    Grpc,
}

const FRONT_ENDS: [FrontEnd; 3] = [FrontEnd::Rest, FrontEnd::Request, FrontEnd::Grpc];

struct OperationRunner {
    grpc: Grpc,
    envelope: String,
}

impl OperationRunner {
    /// Calls each operation through one front end, and checks the reply against its letter.
    fn check_all(&mut self, front_end: FrontEnd, (name, caller): (&str, &Api), letters: &str) {
        for ((method, (operation, route, _)), letter) in METHODS.iter().zip(OPERATIONS).zip(letters.chars()) {
            let mut data = self.data(operation);
            let (status, grpc_status, code) = expected(letter);
            let what = format!("{name}: {operation} by {front_end:?}");
            let reply = match front_end {
                FrontEnd::Rest => {
                    let (verb, path) = route.split_once(' ').unwrap();
                    MountClient::from(caller).send(
                        verb,
                        path,
                        if verb == "POST" { data.to_string() } else { String::new() },
                    )
                }
                FrontEnd::Request => caller.post(
                    "/v1/engine/request",
                    json!({"mount": "people", "operation": operation, "data": data}),
                ),
                FrontEnd::Grpc => {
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
fn every_caller_gets_the_same_replies_and_events_through_every_front_end() {
    let broker = start();
    let mut callers: HashMap<_, _> =
        ["admin", "user", "officer", "auditor"].map(|role| (role, with_roles(&broker, role, &[role]))).into();
    callers.extend([
        ("denied", with_roles(&broker, "denied", &["user"])),
        ("roleless", with_roles(&broker, "roleless", &[])),
        ("device", Device::enroll(&callers["user"]).api),
        ("anonymous", broker.anonymous()),
        ("guesser", broker.bearing("kw_guess")),
    ]);
    let [target] = create_users(&broker, ["target"]);
    deny(&broker, "denied", "target");
    let mut runner = OperationRunner { grpc: Grpc::connect(&broker), envelope: String::new() };

    let mut events = Vec::new();
    for front_end in FRONT_ENDS {
        for (name, letters) in EXPECTED_OUTCOMES {
            // Make a new envelope, since the previous round may have destroyed keys.
            runner.envelope = target.encrypt(&["user", "denied", "target"]);
            runner.check_all(front_end, (name, &callers[name]), letters);
            for ((_, _, action), letter) in OPERATIONS.into_iter().zip(letters.chars()) {
                // The generic route names the operation in its body. The body is not read if the caller may
                // make no operation at all.
                let is_unread = front_end == FrontEnd::Request && !letters.contains('+');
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
    for front_end in FRONT_ENDS {
        for (name, _) in &EXPECTED_OUTCOMES {
            runner.check_all(front_end, (name, &callers[name]), "SSSSSSSSSS");
        }
    }
}

#[test]
fn the_generic_route_matches_rest_and_refuses_unknown_operations_and_fields() {
    let broker = start();
    let root = MountClient::from(&broker.root);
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
