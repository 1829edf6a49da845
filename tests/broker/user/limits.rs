//! The most recipients, and the largest message.

use super::grpc::Grpc;
use super::*;

const LARGEST: usize = 16 << 20;
const LARGEST_METADATA: usize = 256 << 10;

#[test]
fn the_largest_envelope_comes_back_and_one_more_byte_or_recipient_is_refused() {
    let mut broker = start();
    // Unoptimised, `aes-gcm` takes seconds over each pass.
    broker.stop();
    broker.resume_with(|serve| {
        serve.env("KEYWARD_AES", "openssl");
    });
    let names: Vec<_> = (0..101).map(|number| format!("{number:0128}")).collect();
    let everyone: Vec<_> =
        names.iter().map(|name| Person::from(&with_roles(&broker, name, &["user"]))).collect();
    let (names, mut grpc): (Vec<_>, _) = (names.iter().map(String::as_str).collect(), Grpc::connect(&broker));
    let sender = &everyone[0];
    let hundred = &names[..100];

    assert!(sender.try_encrypt(&names).refused(400, INVALID).contains("100"));
    sender.try_encrypt(&[]).refused(400, INVALID);
    for recipients in [&names[..], &[]] {
        let message = json!({"mount": "people", "recipients": recipients});
        assert_eq!(grpc.refusal(sender, "Encrypt", message), ["INVALID_ARGUMENT", INVALID]);
    }
    let message =
        json!({"recipients": hundred, "plaintext": "", "metadata": "m".repeat(LARGEST_METADATA + 1)});
    sender.post("/encrypt", message).refused(413, TOO_LARGE);
    assert_eq!(private_keys_stored(&broker), 0);

    let envelope = sender.encrypt(hundred);
    everyone[..100].iter().for_each(|recipient| recipient.reads(&envelope, names[0]));
    everyone[100].decrypt(&envelope).refused(403, NOT_A_RECIPIENT);
    let padded =
        edited(&envelope, |fields| fields["recipients"][names[100]] = fields["recipients"][names[0]].clone());
    sender.re_encrypt(&padded).refused(400, BAD_ENVELOPE);

    // JSON takes six bytes for this character, and none takes more.
    let metadata = "\u{1}".repeat(LARGEST_METADATA);
    // The bodies are spliced, since an unoptimised JSON library is slow on megabytes.
    let fields = json!({"recipients": hundred, "metadata": metadata}).to_string();
    let encrypt = |plaintext: &str| {
        sender.send("POST", "/encrypt", format!(r#"{{"plaintext":"{plaintext}",{}"#, &fields[1..]))
    };
    let field = |reply: Reply, name: &str| {
        assert_eq!(reply.status, 200, "{}", reply.body);
        let rest = reply.body.split_once(&format!(r#""{name}":""#)).unwrap().1;
        rest.split_once('"').unwrap().0.to_owned()
    };
    let mut bytes = vec![0; LARGEST + 1];
    openssl::rand::rand_bytes(&mut bytes).unwrap();
    encrypt(&base64(&bytes)).refused(413, TOO_LARGE);
    let plaintext = base64(&bytes[..LARGEST]);
    let envelope = field(encrypt(&plaintext), "envelope");
    let opened = everyone[99].send("POST", "/decrypt", format!(r#"{{"envelope":"{envelope}"}}"#));
    assert!(field(opened, "plaintext") == plaintext);

    let trip = |size| json!({"mount": "people", "recipients": hundred, "size": size, "metadata": metadata});
    assert_eq!(grpc.ok(sender, "round_trip", trip(LARGEST)), true);
    assert_eq!(grpc.refusal(sender, "round_trip", trip(LARGEST + 1)), ["RESOURCE_EXHAUSTED", TOO_LARGE]);
}
