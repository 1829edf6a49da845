//! The envelope format: compatibility with a Python implementation, and tamper detection.

use std::collections::BTreeSet;

use super::*;

#[test]
fn keyward_and_python_decrypt_each_others_envelopes_on_every_curve() {
    let broker = start();
    let [alice, bob, carol] = create_users(&broker, ["Alice", "bob+x@example.org", "carol"]);
    let names = ["bob+x@example.org", "carol"];
    let messages = [(MESSAGE, Some("Zoë \"\n\0")), (b"", None)];
    for curve in CURVES {
        mount_curve(&broker, curve);
        alice.on(&broker, curve).encrypt(&names);
    }
    let private_keys: Vec<_> = private_keys(&broker).iter().map(base64).collect();

    for (curve, spki_length) in CURVES.into_iter().zip([44, 91, 120]) {
        let [alice, bob, carol] = [&alice, &bob, &carol].map(|client| client.on(&broker, curve));
        assert_eq!(alice.key_of("carol").bytes("public_key").len(), spki_length);
        let mut open = Vec::new();
        let mut seal = Vec::new();
        for (plaintext, metadata) in messages {
            let mut message =
                json!({"recipients": names, "plaintext": base64(plaintext), "metadata": metadata});
            let envelope = alice.post("/encrypt", message.clone()).is(200).text("envelope");
            open.extend(names.map(|name| json!({"recipient": name, "envelope": envelope})));
            message["sender"] = "Alice".into();
            seal.push(message);
        }
        let public_keys: serde_json::Map<_, _> = ["Alice", names[0], names[1]]
            .map(|name| (name.into(), alice.key_of(name)["public_key"].clone()))
            .into_iter()
            .collect();
        let job =
            json!({"private_keys": private_keys, "public_keys": public_keys, "open": open, "seal": seal});
        let done: Value =
            serde_json::from_str(&python("user_envelope.py").feed(job.to_string()).succeeds()).unwrap();

        assert_eq!(done["opened"], json!([base64(MESSAGE), base64(MESSAGE), "", ""]));
        for (index, (plaintext, metadata)) in messages.into_iter().enumerate() {
            for recipient in [&bob, &carol] {
                assert_eq!(
                    recipient.decrypt(done["sealed"][index].as_str().unwrap()).is(200),
                    json!({"plaintext": base64(plaintext), "sender": "Alice", "metadata": metadata})
                );
            }
        }
    }
}

#[test]
fn any_change_to_an_envelope_gives_the_same_400() {
    let broker = start();
    // `alicd` differs from `alice` by one bit, so a bit flip can name another sender who has a key.
    let [alice, bob, alicd] = create_users(&broker, ["alice", "bob", "alicd"]);
    let envelope = alice.encrypt(&["bob", "alicd"]);
    let other = alice.encrypt(&["bob"]);
    let mut changed = Vec::new();
    let mut set = |field: &str, value: Value| {
        changed.push(edited(&envelope, |fields| *fields.pointer_mut(field).unwrap() = value))
    };
    let flipped = |bytes: &[u8], index: usize, bit: u8| {
        let mut bytes = bytes.to_vec();
        bytes[index] ^= bit;
        bytes
    };
    let fields = unpacked(&envelope);
    let other_fields = unpacked(&other);
    for field in ["/ciphertext", "/recipients/bob/salt", "/recipients/bob/wrapped_dek"] {
        let text = fields.pointer(field).unwrap().as_str().unwrap();
        let bytes = decode_block(text).unwrap();
        for index in 0..bytes.len() {
            set(field, base64(flipped(&bytes, index, 1 << (index % 8))).into());
        }
        // Also flip bits in the base64 text, whose last character has bits that a lax decoder ignores.
        for index in 0..text.len() {
            set(field, String::from_utf8(flipped(text.as_bytes(), index, 1)).unwrap().into());
        }
        for resized in [&[], &bytes[..12], &bytes[..bytes.len() - 1], &[&bytes[..], &[0]].concat()] {
            set(field, base64(resized).into());
        }
        set(field, other_fields.pointer(field).unwrap().clone());
    }
    for (field, text) in [("/sender", "alice"), ("/metadata", "memo")] {
        for (index, bit) in (0..text.len()).flat_map(|index| (0..7).map(move |bit| (index, 1 << bit))) {
            set(field, String::from_utf8(flipped(text.as_bytes(), index, bit)).unwrap().into());
        }
        for value in [json!(""), json!(format!("{text} ")), json!("bob"), json!("\0"), Value::Null] {
            set(field, value);
        }
    }
    set("/recipients/bob", fields["recipients"]["alicd"].clone());
    set("/sym_algorithm", "none".into());
    set("/version", 0.into());
    let whole = decode_block(&envelope).unwrap();
    changed
        .extend([&whole[..whole.len() - 1], &[&whole[..], &whole].concat(), b"", b"[]", b"\xff"].map(base64));
    mount_curve(&broker, "x25519");
    changed.push(alice.on(&broker, "x25519").encrypt(&["bob"]));

    let mut answers: BTreeSet<_> =
        changed.iter().map(|each| bob.decrypt(each).refused(400, BAD_ENVELOPE)).collect();
    answers.insert(bob.re_encrypt(&changed[0]).refused(400, BAD_ENVELOPE));
    assert_eq!(answers.len(), 1, "{answers:?}");
    for recipient in [&bob, &alicd] {
        recipient.assert_decrypts(&edited(&envelope, |_| {}), "alice");
    }
    let later = edited(&envelope, |fields| fields["version"] = 2.into());
    assert!(bob.decrypt(&later).refused(400, BAD_ENVELOPE).contains("newer release"));
}

#[test]
fn only_a_recipient_decrypts_not_the_sender_or_an_admin() {
    let broker = start();
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    let root = MountClient::from(&broker.root);
    root.post("/register", json!({})).is(200);
    let envelope = alice.encrypt(&["bob"]);
    for (name, outsider) in [("alice", &alice), ("root", &root)] {
        outsider.decrypt(&envelope).refused(403, NOT_A_RECIPIENT);
        outsider.re_encrypt(&envelope).refused(403, NOT_A_RECIPIENT);
        let readdressed =
            edited(&envelope, |fields| fields["recipients"][name] = fields["recipients"]["bob"].clone());
        outsider.decrypt(&readdressed).refused(400, BAD_ENVELOPE);
    }
    root.post("/decrypt", json!({"envelope": envelope, "username": "bob"})).refused(400, INVALID);

    // Both directions share one ECDH secret, so swapping sender and recipient must not work.
    let reflected = edited(&envelope, |fields| {
        fields["sender"] = "bob".into();
        fields["recipients"] = json!({"alice": fields["recipients"]["bob"]});
    });
    alice.decrypt(&reflected).refused(400, BAD_ENVELOPE);
    bob.assert_decrypts(&envelope, "alice");
}
