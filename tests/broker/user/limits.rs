//! The limits on recipients and message size.

use super::grpc::Grpc;
use super::*;

const MAX_PLAINTEXT_BYTES: usize = 16 << 20;
const MAX_METADATA_BYTES: usize = 256 << 10;

#[test]
fn the_largest_envelope_round_trips_and_one_more_byte_or_recipient_is_refused() {
    let mut broker = start();
    // In a debug build, the `aes-gcm` backend takes seconds at this size.
    broker.stop();
    broker.resume_with(|serve| {
        serve.env("KEYWARD_AES", "openssl");
    });
    let names: Vec<_> = (0..101).map(|number| format!("{number:0128}")).collect();
    let everyone: Vec<_> =
        names.iter().map(|name| MountClient::from(&with_roles(&broker, name, &["user"]))).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let mut grpc = Grpc::connect(&broker);
    let sender = &everyone[0];
    let hundred = &names[..100];

    assert!(sender.try_encrypt(&names).refused(400, INVALID).contains("100"));
    sender.try_encrypt(&[]).refused(400, INVALID);
    for recipients in [&names[..], &[]] {
        let message = json!({"mount": "people", "recipients": recipients});
        assert_eq!(grpc.refusal(sender, "Encrypt", message), ["INVALID_ARGUMENT", INVALID]);
    }
    let message =
        json!({"recipients": hundred, "plaintext": "", "metadata": "m".repeat(MAX_METADATA_BYTES + 1)});
    sender.post("/encrypt", message).refused(413, TOO_LARGE);
    assert_eq!(private_keys_stored(&broker), 0);

    let envelope = sender.encrypt(hundred);
    for recipient in &everyone[..100] {
        recipient.assert_decrypts(&envelope, names[0]);
    }
    everyone[100].decrypt(&envelope).refused(403, NOT_A_RECIPIENT);
    let padded =
        edited(&envelope, |fields| fields["recipients"][names[100]] = fields["recipients"][names[0]].clone());
    sender.re_encrypt(&padded).refused(400, BAD_ENVELOPE);

    // This character needs a six-byte JSON escape, which is the worst case.
    let metadata = "\u{1}".repeat(MAX_METADATA_BYTES);
    // Build the bodies as text, since handling megabytes of JSON is slow in a debug build.
    let fields = json!({"recipients": hundred, "metadata": metadata}).to_string();
    let encrypt = |plaintext: &str| {
        sender.send("POST", "/encrypt", format!(r#"{{"plaintext":"{plaintext}",{}"#, &fields[1..]))
    };
    let field = |reply: Reply, name: &str| {
        assert_eq!(reply.status, 200, "{}", reply.body);
        let rest = reply.body.split_once(&format!(r#""{name}":""#)).unwrap().1;
        rest.split_once('"').unwrap().0.to_owned()
    };
    let mut bytes = vec![0; MAX_PLAINTEXT_BYTES + 1];
    openssl::rand::rand_bytes(&mut bytes).unwrap();
    encrypt(&base64(&bytes)).refused(413, TOO_LARGE);
    let plaintext = base64(&bytes[..MAX_PLAINTEXT_BYTES]);
    let envelope = field(encrypt(&plaintext), "envelope");
    let opened = everyone[99].send("POST", "/decrypt", format!(r#"{{"envelope":"{envelope}"}}"#));
    assert!(field(opened, "plaintext") == plaintext);

    let trip = |size| json!({"mount": "people", "recipients": hundred, "size": size, "metadata": metadata});
    assert_eq!(grpc.ok(sender, "round_trip", trip(MAX_PLAINTEXT_BYTES)), true);
    assert_eq!(
        grpc.refusal(sender, "round_trip", trip(MAX_PLAINTEXT_BYTES + 1)),
        ["RESOURCE_EXHAUSTED", TOO_LARGE]
    );
}
