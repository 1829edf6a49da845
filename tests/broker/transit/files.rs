//! `keyward transit encrypt` and `decrypt`.

use std::fs;

use super::*;

const CHUNK: usize = 64 << 10;
const STORED_CHUNK: usize = CHUNK + 16;

fn random_bytes(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    openssl::rand::rand_bytes(&mut bytes).unwrap();
    bytes
}

#[test]
fn keyward_and_python_decrypt_each_others_files() {
    let broker = Broker::start();
    Key::create(&broker.root, "a", json!({"derived": true}));
    let read = |name: &str| fs::read(broker.site.path(name)).unwrap();
    let transit = |verb| broker.cli(&["transit", verb, "a", "--context", "Zoë"]);
    let names = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 3 * CHUNK + 5].map(|size| {
        broker.site.write(&size.to_string(), random_bytes(size));
        let backend = ["openssl", "aes-gcm"][size % 2];
        transit("encrypt")
            .env("KEYWARD_AES", backend)
            .args([&size.to_string(), "--out", &format!("{size}.kw")])
            .succeeds();
        size.to_string()
    });
    script(&broker, "transit_stream.py").args(["encrypt", "a", "Zoë"]).args(&names).succeeds();
    script(&broker, "transit_stream.py")
        .args(["decrypt", "a", "Zoë"])
        .args(names.iter().map(|name| format!("{name}.kw")))
        .succeeds();
    for name in &names {
        assert!(read(&format!("{name}.kw.py")) == read(name), "{name}");
        for backend in ["aes-gcm", "openssl"] {
            let piped = transit("decrypt")
                .env("KEYWARD_AES", backend)
                .feed(read(&format!("{name}.py")))
                .output()
                .unwrap();
            assert!(
                piped.status.success() && piped.stdout == read(name) && piped.stderr.is_empty(),
                "{name}"
            );
        }
    }
}

#[test]
fn any_change_to_a_file_is_detected_and_leaves_no_output() {
    let broker = Broker::start();
    for name in ["a", "b"] {
        Key::create(&broker.root, name, json!({}));
    }
    let plaintext = random_bytes(2 * CHUNK + 9);
    let encrypt = || {
        broker.cli(&["transit", "encrypt", "a", "--context", "c"]).feed(&plaintext).output().unwrap().stdout
    };
    let file = encrypt();
    let other = encrypt();
    let (header, body) = file.split_at(file.iter().position(|byte| *byte == b'\n').unwrap() + 1);
    let [one, two, last] = body.chunks(STORED_CHUNK).collect::<Vec<_>>()[..] else {
        panic!("not three chunks")
    };
    let edited = |from, to| [str::from_utf8(header).unwrap().replace(from, to).as_bytes(), body].concat();
    let flipped = |place: usize| [&file[..place], &[file[place] ^ 1], &file[place + 1..]].concat();

    fs::create_dir(broker.site.path("out")).unwrap();
    let decrypt =
        |key, context| broker.cli(&["transit", "decrypt", key, "--context", context, "--out", "out/file"]);
    let cuts =
        [0, 15, 16, STORED_CHUNK - 1, STORED_CHUNK, STORED_CHUNK + 16, 2 * STORED_CHUNK, body.len() - 1];
    let changes = [
        file[..header.len() - 1].into(),
        [header, two, one, last].concat(),
        [header, one, last].concat(),
        [header, two, last].concat(),
        [header, one, one, two, last].concat(),
        [header, one, two, last, last].concat(),
        [&file[..], b"\n"].concat(),
        [&file[..], &other].concat(),
        [&other[..header.len()], body].concat(),
        [header, &other[header.len()..][..STORED_CHUNK], two, last].concat(),
        flipped(header.len()),
        flipped(file.len() - 1),
        edited("\"a\"", "\"b\""),
        edited(":1,", ":0,"),
        edited("\n", "\r\n"),
    ];
    for changed in changes.into_iter().chain(cuts.map(|length| file[..header.len() + length].into())) {
        for backend in ["aes-gcm", "openssl"] {
            decrypt("a", "c").env("KEYWARD_AES", backend).feed(&changed).fails("was changed or cut off");
        }
    }
    for (changed, words) in [
        (Vec::new(), "does not start as"),
        (file[..20].into(), "does not start as"),
        (body.into(), "does not start as"),
        (edited(":1,", ":2,"), "newer release"),
        (edited("vault:v1", "vault:v2"), "no version 2"),
    ] {
        decrypt("a", "c").feed(changed).fails(words);
    }
    decrypt("b", "c").feed(&file).fails("encrypted under the key a");
    decrypt("a", "another").feed(&file).fails("the context");
    assert_eq!(fs::read_dir(broker.site.path("out")).unwrap().count(), 0);

    decrypt("a", "c").feed(&file).succeeds();
    decrypt("a", "c").feed(&file).fails("--force");
    decrypt("a", "c").arg("--force").feed(&file[..file.len() - 1]).fails("cut off");
    assert!(fs::read(broker.site.path("out/file")).unwrap() == plaintext);
}
