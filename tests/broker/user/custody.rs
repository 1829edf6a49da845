//! The users' private keys: never exposed, wiped on seal, and kept through restarts and recovery.

use memchr::memmem;
use openssl::pkey::PKey;

use super::grpc::Grpc;
use super::*;

const TAMPERED: &str = "STORE::INTEGRITY";

/// The secret scalar of each private key.
fn scalars(broker: &Broker) -> Vec<Vec<u8>> {
    let scalar = |der: &Vec<u8>| {
        let key = PKey::private_key_from_pkcs8(der).unwrap();
        key.ec_key().map_or_else(|_| key.raw_private_key().unwrap(), |key| key.private_key().to_vec())
    };
    private_keys(broker).iter().map(scalar).collect()
}

#[test]
fn no_reply_row_or_log_shows_a_private_key() {
    let broker = start();
    let mut seen = Vec::new();
    for curve in CURVES {
        mount_curve(&broker, curve);
        let root = MountClient::from(&broker.root).on(&broker, curve);
        let replies = [
            root.post("/register", json!({})),
            root.post("/provision", json!({"username": "root"})),
            root.re_encrypt(&root.encrypt(&["root"])),
            root.post("/rotate", json!({"retain": true})),
            root.get("/keys"),
            root.get("/keys/root"),
        ];
        seen.extend(replies.map(|reply| reply.is(200).to_string()));
    }
    let secrets = scalars(&broker);
    seen.extend([json!(broker.events("user.")).to_string(), broker.site.read("every-row"), broker.log()]);

    let seen = seen.join("\n");
    assert!(secrets.len() == 6 && seen.contains("user-key"));
    let decoded = seen.split('"').filter_map(|text| decode_block(text).ok());
    for bytes in decoded.chain([seen.clone().into_bytes()]) {
        for secret in &secrets {
            assert_eq!(
                [secret, hex::encode(secret).as_bytes()].map(|needle| memmem::find(&bytes, needle)),
                [None; 2]
            );
        }
    }
}

/// How many of these are in the broker's writable memory, in either byte order.
fn in_memory(broker: &Broker, secrets: &[Vec<u8>]) -> usize {
    let memory = broker.memory();
    let is_there = |secret: &&Vec<u8>| {
        // X25519 clamping changes the first and last byte, so search for the bytes between.
        let middle = &secret[1..secret.len() - 1];
        let reversed: Vec<_> = middle.iter().rev().copied().collect();
        memory.holds(middle) || memory.holds(&reversed)
    };
    secrets.iter().filter(is_there).count()
}

#[test]
fn sealing_wipes_private_keys_and_plaintexts_from_memory() {
    let broker = start();
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    let mut grpc = Grpc::connect(&broker);
    broker.add_passphrase("a long passphrase");
    let plaintext = openssl::sha::sha512(broker.site.pin.as_bytes()).to_vec();
    for curve in CURVES {
        mount_curve(&broker, curve);
        let message = json!({"mount": curve, "recipients": ["bob"], "plaintext": base64(&plaintext)});
        let envelope = grpc.ok(&alice, "Encrypt", message).text("envelope");
        assert_eq!(bob.on(&broker, curve).decrypt(&envelope).is(200).bytes("plaintext"), plaintext);
        grpc.ok(&bob, "Decrypt", json!({"mount": curve, "envelope": envelope}));
    }
    let secrets = scalars(&broker);
    assert_eq!(in_memory(&broker, &secrets), 6);
    broker.seal();
    assert_eq!(in_memory(&broker, &secrets), 0);
    // A connection's buffers are freed only when it closes.
    drop(grpc);
    wait_until("the message to be wiped", || in_memory(&broker, std::slice::from_ref(&plaintext)) == 0);
}

#[test]
fn a_public_key_swapped_in_the_database_is_refused_and_an_admin_can_delete_it() {
    let broker = start();
    let [alice, bob, mallory] = create_users(&broker, ["alice", "bob", "mallory"]);
    let root = MountClient::from(&broker.root);
    let envelope = alice.encrypt(&["bob", "mallory"]);
    broker.site.sql("UPDATE user_keys SET public_key = (SELECT public_key FROM user_keys WHERE name = 'mallory') WHERE name = 'bob'");
    alice.try_encrypt(&["bob"]).refused(409, TAMPERED);
    mallory.re_encrypt(&envelope).refused(409, TAMPERED);
    bob.post("/register", json!({})).refused(409, TAMPERED);
    alice.get("/keys/bob").refused(404, NO_KEY);
    wait_until("the event", || !broker.events("store.integrity").is_empty());
    mallory.assert_decrypts(&envelope, "alice");

    assert_eq!(root.delete("/keys/bob").is(200), json!({"destroyed": 1}));
    assert_eq!(private_keys_stored(&broker), 2);
    bob.assert_decrypts(&alice.encrypt(&["bob"]), "alice");
}

#[test]
fn a_reassigned_key_row_decrypts_nothing_and_deleting_a_forged_mount_needs_force() {
    let broker = start();
    let [alice, _] = create_users(&broker, ["alice", "bob"]);
    let envelope = alice.encrypt(&["bob"]);
    delete_principal(&broker, "bob");
    let [recreated] = create_users(&broker, ["bob"]);
    broker.site.sql(
        "UPDATE user_keys SET state = 'current', principal_id = (SELECT id FROM principals WHERE name = 'bob') WHERE name = 'bob'",
    );
    recreated.decrypt(&envelope).refused(400, BAD_ENVELOPE);

    MountClient::from(&broker.root).delete("/keys/alice").is(200);
    broker.root.delete("/v1/engine/mounts/people").refused(409, "CUSTODY::LAST_HOLDER");
    broker.site.sql("UPDATE mounts SET key_algorithm = 'ecdh-p256'");
    alice.try_encrypt(&["alice"]).refused(409, TAMPERED);
    broker.root.delete("/v1/engine/mounts/people").refused(409, TAMPERED);
    broker.root.delete("/v1/engine/mounts/people?force=true").is(204);
    assert_eq!(broker.site.sql("SELECT count(*) FROM user_keys"), "0");
}

#[test]
fn keys_survive_a_crash_a_new_master_a_seal_and_a_recovery() {
    let mut broker = start();
    let [alice, bob] = create_users(&broker, ["alice", "bob"]);
    let old = alice.encrypt(&["bob"]);
    alice.rotate("confirm");
    let key = bob.rotate("retain");
    let assert_keys_work = |broker: &Broker| {
        let [alice, bob] = [&alice, &bob].map(|client| client.on(broker, "people"));
        bob.assert_decrypts(&old, "alice");
        bob.assert_decrypts(&alice.encrypt(&["bob"]), "alice");
        assert_eq!(alice.key_of("bob"), key);
    };
    broker.kill();
    broker.resume();
    assert_keys_work(&broker);

    broker.rotate("master-keys");
    broker.wait_for_rewrap();
    assert!(broker.root.delete("/v1/sys/master-keys/1").status < 300);
    broker.cli(&["backup", "b"]).succeeds();
    broker.add_passphrase("a long passphrase");
    broker.seal();
    broker.unseals_by(json!({"passphrase": "a long passphrase"}));
    assert_keys_work(&broker);

    broker.recover_from("b");
    assert_keys_work(&broker);
}
