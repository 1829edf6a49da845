//! Re-encrypting an envelope to which someone has added a recipient.

use super::*;

fn fields_of(sealed: &Value) -> Value {
    serde_json::from_slice(&sealed.bytes("envelope")).unwrap()
}

#[test]
fn re_encryption_drops_a_forged_recipient_entry() {
    let broker = Broker::start();
    broker.root.post("/v1/engine/mount", json!({"name": "m", "type": "user"})).is(201);
    let [alice, bob, carol, dave] = ["alice", "bob", "carol", "dave"].map(|name| broker.user(name));
    let send = |to: Value| {
        fields_of(
            &alice.post("/v1/user/m/encrypt", json!({"recipients": to, "plaintext": "c2VjcmV0"})).is(200),
        )
    };
    let original = send(json!(["bob", "dave"]));
    let re_encrypt = |envelope: &Value| {
        bob.post("/v1/user/m/re-encrypt", json!({"envelope": base64(envelope.to_string())})).is(200)
    };

    let forgeries = [
        json!({"salt": "", "wrapped_dek": ""}),
        original["recipients"]["bob"].clone(),
        send(json!(["carol"]))["recipients"]["carol"].clone(),
    ];
    for (name, entry) in
        ["carol", "CAROL"].iter().flat_map(|name| forgeries.iter().map(move |entry| (name, entry)))
    {
        let mut forged = original.clone();
        forged["recipients"][name] = entry.clone();
        let sealed = re_encrypt(&forged);
        assert_eq!([&sealed["recipients"], &sealed["dropped"]], [&json!(["bob", "dave"]), &json!([name])]);
        carol
            .post("/v1/user/m/decrypt", json!({"envelope": sealed["envelope"]}))
            .refused(403, "USER::NOT_A_RECIPIENT");
    }

    // Verifying an entry needs the sender's or the recipient's private key. With both destroyed, it is
    // dropped.
    alice.post("/v1/user/m/rotate", json!({"confirm": true})).is(200);
    assert_eq!(re_encrypt(&original).list("recipients"), ["bob", "dave"]);
    dave.post("/v1/user/m/rotate", json!({"confirm": true})).is(200);
    assert_eq!(re_encrypt(&original).list("dropped"), ["dave"]);
}
