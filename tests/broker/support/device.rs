//! A device that calls the API directly, without the agent.

use crypto_box::SecretKey;
use crypto_box::aead::OsRng;
use openssl::symm::{Cipher, decrypt_aead};

use super::{Api, Field, Reply, Value, base64, json};

pub struct Device {
    pub id: String,
    pub key: SecretKey,
    /// A client that sends the device's JWT.
    pub api: Api,
}

impl Device {
    #[track_caller]
    pub fn enroll(owner: &Api) -> Self {
        let key = SecretKey::generate(&mut OsRng);
        let enrolled = owner
            .post("/v1/devices", json!({"name": "device", "public_key": base64(key.public_key())}))
            .is(201);
        Self { id: enrolled.text("id"), key, api: Api::new(&owner.url, Some(&enrolled.text("token"))) }
    }

    #[track_caller]
    pub fn log_in(&mut self, url: &str) {
        let sealed = Api::new(url, None)
            .send("POST", &format!("/v1/devices/{}/login", self.id), "")
            .is(200)
            .bytes("sealed_token");
        self.api = Api::new(url, Some(str::from_utf8(&self.key.unseal(&sealed).unwrap()).unwrap()));
    }

    pub fn bundle(&self, certificate_id: &str) -> Reply {
        self.api.get(&format!("/v1/devices/self/certificates/{certificate_id}/bundle"))
    }

    pub fn data_key(&self, bundle: &Value) -> Vec<u8> {
        self.key.unseal(&bundle.bytes("enc_data_key")).unwrap()
    }

    /// Fetches and decrypts a bundle, and returns the private key as PKCS#8 DER.
    #[track_caller]
    pub fn fetch(&self, certificate_id: &str) -> Vec<u8> {
        let bundle = self.bundle(certificate_id).is(200);
        let nonce = bundle.bytes("privkey_nonce");
        let ciphertext = bundle.bytes("enc_privkey");
        let tag = bundle.bytes("privkey_tag");
        decrypt_aead(Cipher::aes_256_gcm(), &self.data_key(&bundle), Some(&nonce), &[], &ciphertext, &tag)
            .unwrap()
    }
}
