//! What the certificate tests share: an owner's calls, and a device's side of the holder protocol.

use std::fs;
use std::path::Path;
use std::process::Command;

use crypto_box::PublicKey;
use crypto_box::aead::OsRng;
use openssl::pkey::{Id, PKey};
use openssl::sign::Signer;

use crate::support::*;

pub const UNKNOWN_ID: &str = "01900000-0000-7000-8000-000000000000";
pub const POLICIES: [&str; 3] = ["HYBRID", "MASTER_ONLY", "DEVICE_REQUIRED"];

pub fn device_required() -> Value {
    json!({"key_dist_policy": "DEVICE_REQUIRED"})
}

pub trait OwnerCalls {
    fn set_policy(&self, id: &str, policy: &str) -> Reply;
    fn renew(&self, id: &str, pair: &Pair, fields: Value) -> Reply;
    fn assign(&self, id: &str, device: &str) -> Reply;
    fn unassign(&self, id: &str, device: &str) -> Reply;
    fn revoke(&self, device: &str) -> Reply;
    fn master_holds(&self, id: &str) -> bool;
    /// The state of the device's wrap: `sure`, `unproven`, `pending` or `none`.
    fn wrap_of(&self, id: &str, device: &str) -> &'static str;
}

impl OwnerCalls for Api {
    fn set_policy(&self, id: &str, policy: &str) -> Reply {
        self.patch(&format!("/v1/certificates/{id}"), json!({"key_dist_policy": policy}))
    }

    fn renew(&self, id: &str, pair: &Pair, mut fields: Value) -> Reply {
        fields["name"] = Value::Null;
        self.put(&format!("/v1/certificates/{id}"), pair.upload(fields))
    }

    fn assign(&self, id: &str, device: &str) -> Reply {
        self.send("PUT", &format!("/v1/certificates/{id}/devices/{device}"), "")
    }

    fn unassign(&self, id: &str, device: &str) -> Reply {
        self.delete(&format!("/v1/certificates/{id}/devices/{device}"))
    }

    fn revoke(&self, device: &str) -> Reply {
        self.delete(&format!("/v1/devices/{device}"))
    }

    fn master_holds(&self, id: &str) -> bool {
        !self.certificate(id)["master_key_version"].is_null()
    }

    fn wrap_of(&self, id: &str, device: &str) -> &'static str {
        match self.certificate(id).list("devices").iter().find(|wrap| wrap["id"] == device) {
            None => "none",
            Some(wrap) if wrap["wrap"] == "pending" => "pending",
            Some(wrap) if wrap["sure"] == true => "sure",
            Some(_) => "unproven",
        }
    }
}

impl Device {
    pub fn put_wrap(&self, id: &str, holder: &str, version: &Value, sealed: &[u8]) -> Reply {
        let body = json!({"version": version, "enc_data_key": base64(sealed)});
        self.api.put(&format!("/v1/devices/self/certificates/{id}/wraps/{holder}"), body)
    }

    #[track_caller]
    pub fn grant(&self, id: &str, to: &Device) -> Reply {
        let bundle = self.bundle(id).is(200);
        self.put_wrap(id, &to.id, &bundle["version"], &seal(&to.key.public_key(), &self.data_key(&bundle)))
    }

    #[track_caller]
    pub fn hand_back(&self, id: &str) -> Reply {
        let bundle = self.bundle(id).is(200);
        self.put_wrap(id, "master", &bundle["version"], &self.data_key(&bundle))
    }

    #[track_caller]
    pub fn prove(&self, id: &str) -> Reply {
        self.prove_with(id, &self.data_key(&self.bundle(id).is(200)))
    }

    #[track_caller]
    pub fn prove_with(&self, id: &str, data_key: &[u8]) -> Reply {
        let bundle = self.bundle(id).is(200);
        let proof = holder_proof(data_key, &self.id, &bundle.bytes("enc_data_key"));
        let body = json!({"version": bundle["version"], "proof": proof});
        self.api.post(&format!("/v1/devices/self/certificates/{id}/proof"), body)
    }

    /// The request body that rotates this device's key to `next`, with the data keys of `ids` resealed.
    #[track_caller]
    pub fn rotation(&self, next: &crypto_box::SecretKey, ids: &[&str]) -> Value {
        let public_key = base64(next.public_key());
        let challenge =
            self.api.post("/v1/devices/self/rotate-key/challenge", json!({"public_key": public_key})).is(200);
        let open = |key: &crypto_box::SecretKey, field| {
            String::from_utf8(key.unseal(&challenge.bytes(field)).unwrap()).unwrap()
        };
        let wraps = ids.iter().map(|id| {
            let bundle = self.bundle(id).is(200);
            let data_key = self.data_key(&bundle);
            let sealed = seal(&next.public_key(), &data_key);
            let proof = holder_proof(&data_key, &self.id, &sealed);
            json!({"certificate_id": id, "version": bundle["version"], "enc_data_key": base64(sealed), "proof": proof})
        });
        json!({
            "public_key": public_key,
            "old_key_proof": open(&self.key, "sealed_to_old"),
            "new_key_proof": open(next, "sealed_to_new"),
            "wraps": wraps.collect::<Vec<_>>(),
        })
    }

    pub fn rotate(&self, rotation: &Value) -> Reply {
        self.api.post("/v1/devices/self/rotate-key", rotation.clone())
    }

    /// The types of all retained signals about a certificate.
    pub fn signals(&self, id: &str) -> Vec<String> {
        let all = self.api.get("/v1/devices/self/updates").is(200).list("signals");
        all.iter().filter(|signal| signal["certificate_id"] == id).map(|signal| signal.text("type")).collect()
    }
}

pub fn new_box_key() -> crypto_box::SecretKey {
    crypto_box::SecretKey::generate(&mut OsRng)
}

pub fn seal(to: &PublicKey, plaintext: &[u8]) -> Vec<u8> {
    to.seal(&mut OsRng, plaintext).unwrap()
}

fn holder_proof(data_key: &[u8], device_id: &str, sealed: &[u8]) -> String {
    let purpose = b"keyward holder proof v1";
    let mut seed = [0; 32];
    hkdf::Hkdf::<sha2::Sha256>::new(None, data_key).expand(purpose, &mut seed).unwrap();
    let framed = [purpose, device_id.as_bytes(), sealed]
        .map(|field| [&(field.len() as u32).to_be_bytes(), field].concat());
    let key = PKey::private_key_from_raw_bytes(&seed, Id::ED25519).unwrap();
    base64(Signer::new_without_digest(&key).unwrap().sign_oneshot_to_vec(&framed.concat()).unwrap())
}

pub fn entries(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

pub const CLEAN_FOLDER: [&str; 4] = ["..data", "..keyward-ID", "fullchain.pem", "privkey.pem"];

/// A command that runs until it is dropped.
pub struct Background {
    process: std::process::Child,
    log: tempfile::NamedTempFile,
}

impl Background {
    pub fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let output = || log.as_file().try_clone().unwrap();
        let process = command.stdout(output()).stderr(output()).spawn().unwrap();
        Self { process, log }
    }

    /// Standard output and standard error so far.
    pub fn log(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn exit_status(&mut self) -> Option<std::process::ExitStatus> {
        self.process.try_wait().unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
        if std::thread::panicking() {
            eprintln!("the command's output:\n{}", self.log());
        }
    }
}

/// A device that is run by the agent, in the site's folders `NAME` and `NAME-out`.
pub struct Agent<'a> {
    broker: &'a Broker,
    name: &'a str,
    pub id: String,
    pub fingerprint: String,
}

impl<'a> Agent<'a> {
    #[track_caller]
    pub fn enroll(broker: &'a Broker, name: &'a str) -> Self {
        let enrolled = broker.cli(&["device", "enroll", "--dir", name, "--name", name]).json();
        Self { broker, name, id: enrolled.text("id"), fingerprint: enrolled.text("fingerprint") }
    }

    /// An agent command with no API token or address, so it must use what is saved in its folder.
    pub fn command(&self, verb: &str, more: &[&str]) -> Command {
        self.broker.site.keyward(&[&["device", verb, "--dir", self.name], more].concat())
    }

    pub fn sync(&self, more: &[&str]) -> Command {
        self.command("sync", &[&["--out", &format!("{}-out", self.name), "--wait", "0"], more].concat())
    }

    pub fn out(&self, path: &str) -> std::path::PathBuf {
        self.broker.site.path(&format!("{}-out/{path}", self.name))
    }

    /// The state file in which `sync` records what it has written.
    pub fn state_file(&self) -> String {
        let names = entries(&self.broker.site.path(self.name));
        format!("{}/{}", self.name, names.iter().find(|name| name.starts_with("synced-")).unwrap())
    }

    /// The entries of a certificate's folder, with the id in each version's name left out.
    pub fn files(&self, folder: &str) -> Vec<String> {
        let without_id =
            |name: String| if name.starts_with("..keyward-") { "..keyward-ID".into() } else { name };
        entries(&self.out(folder)).into_iter().map(without_id).collect()
    }

    pub fn has(&self, folder: &str, pair: &Pair) -> bool {
        let read = |file| fs::read_to_string(self.out(folder).join(file)).unwrap_or_default();
        read("privkey.pem") == pair.key_pem && read("fullchain.pem") == pair.certificate_pem
    }
}
