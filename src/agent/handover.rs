//! The three things that move a data key, each done only on the operator's command.

use super::folder::{DeviceIdentity, StoredKey};
use super::session::{certificate_path, open_token};
use super::{DeviceFolder, Session, segment};
use crate::crypto::sealed_box::{self, BoxPublicKey, BoxSecretKey};
use crate::crypto::secret::{SecretKey, SecretText};
use crate::engines::certificates::{
    DataKeyText, DeviceView, EnrolledDevice, HeldCertificate, KeyChallenge, KeyRotation, NextKey, Readiness,
    Requests, ResealedWrap, SealedKey,
};
use crate::support::encoding::{Base64, to_base64};
use crate::support::error::{Code, Result, refuse};

/// What fits in one request. Beyond it, the broker remakes the wraps that the master also holds.
const MAX_WRAPS: usize = 3000;

/// A data key that the operator may choose to send somewhere.
pub struct Handover {
    pub name: String,
    certificate_id: String,
    /// A device's id, or `master`.
    holder: String,
    public_key: Base64,
}

impl Session {
    /// The fingerprint is computed here, so a broker cannot slip in a key of its own.
    pub fn grants_to(&self, fingerprint: &str, only: &[String]) -> Result<Vec<Handover>> {
        let fingerprint: String =
            fingerprint.chars().filter(|&digit| digit != ':' && !digit.is_whitespace()).collect();
        if fingerprint.len() != 64 || hex::decode(&fingerprint).is_err() {
            refuse!(
                Misuse,
                "a fingerprint is 64 hex digits; read it on the new device, with `keyward device fingerprint`"
            );
        }
        let found = self.requests(|page| {
            let wanted = page.grants.into_iter().filter(|grant| {
                sealed_box::fingerprint(&grant.public_key).eq_ignore_ascii_case(&fingerprint)
            });
            wanted
                .map(|grant| Handover {
                    name: grant.name,
                    certificate_id: grant.certificate_id,
                    holder: grant.device_id,
                    public_key: grant.public_key,
                })
                .collect()
        })?;
        choose(
            found,
            only,
            "no device with that fingerprint waits for a key that this one holds; check the fingerprint, and that the owner has assigned the certificate",
        )
    }

    pub fn hand_backs(&self, only: &[String]) -> Result<Vec<Handover>> {
        let found = self.requests(|page| {
            let public_key = page.broker_public_key;
            let back = page.hand_backs.into_iter();
            back.map(|back| Handover {
                name: back.name,
                certificate_id: back.certificate_id,
                holder: "master".into(),
                public_key: public_key.clone(),
            })
            .collect()
        })?;
        choose(
            found,
            only,
            "the owner has asked for no key that this device holds; they ask with `keyward cert set NAME --policy HYBRID`",
        )
    }

    fn requests(&self, pick: impl Fn(Requests) -> Vec<Handover>) -> Result<Vec<Handover>> {
        self.client.every("/v1/devices/self/requests", |mut page: Requests| {
            let next = page.next_cursor.take();
            (pick(page), next)
        })
    }

    pub fn send(&self, handover: &Handover) -> Result<()> {
        let delivered = self.fetch(&handover.certificate_id)?;
        let sealed = BoxPublicKey::parse(&handover.public_key)?.seal(delivered.data_key.expose())?;
        let body =
            SealedKey { version: delivered.version, enc_data_key: DataKeyText::new(to_base64(&sealed)) };
        self.client.put(
            &format!("{}/wraps/{}", certificate_path(&handover.certificate_id), segment(&handover.holder)),
            &body,
        )
    }

    /// Both keys are on disk before the broker is asked, and the old one goes only once it has agreed.
    pub fn rotate_key(mut self, folder: &DeviceFolder) -> Result<DeviceView> {
        let stored = self.identity.next_secret_key.get_or_insert_with(StoredKey::random).clone();
        folder.save(&self.identity)?;
        let next = stored.key()?;
        let public_key = Base64(next.public_key().as_bytes().into());

        let mut held = self.certificates()?;
        held.retain(|certificate| certificate.wrap == Readiness::Ready);
        held.sort_by_key(|certificate| certificate.held_by_master);
        let wraps = held
            .iter()
            .take(MAX_WRAPS)
            .filter_map(|certificate| self.reseal(certificate, &next).transpose())
            .collect::<Result<_>>()?;

        let challenge: KeyChallenge = self
            .client
            .post("/v1/devices/self/rotate-key/challenge", &NextKey { public_key: public_key.clone() })?;
        let old_key_proof = open_token(&self.key, &challenge.sealed_to_old)?;
        let new_key_proof = open_token(&next, &challenge.sealed_to_new)?;
        let rotated: EnrolledDevice = self.client.post(
            "/v1/devices/self/rotate-key",
            &KeyRotation { public_key, old_key_proof, new_key_proof, wraps },
        )?;
        folder.save(&DeviceIdentity { secret_key: stored, next_secret_key: None, ..self.identity })?;
        Ok(rotated.device)
    }

    /// `None` for a wrap that does not open and that someone else can make again.
    fn reseal(&self, certificate: &HeldCertificate, next: &BoxSecretKey) -> Result<Option<ResealedWrap>> {
        let delivered = match self.fetch(&certificate.id) {
            Err(error)
                if error.code == Code::RecordDamaged && (certificate.held_by_master || !certificate.sure) =>
            {
                return Ok(None);
            }
            other => other.map_err(|error| error.context(&certificate.name))?,
        };
        let sealed = next.public_key().seal(delivered.data_key.expose())?;
        // The broker cannot look inside, and this may be the only wrap that there will be.
        if next.open(&sealed).is_none_or(|opened| opened[..] != delivered.data_key.expose()[..]) {
            refuse!(Failed, "a new wrap does not open, so nothing was changed; check this machine's memory");
        }
        let proof = self.holder_proof(&delivered.data_key, &sealed)?;
        Ok(Some(ResealedWrap {
            certificate_id: certificate.id.clone(),
            version: delivered.version,
            enc_data_key: Base64(sealed),
            proof,
        }))
    }
}

fn choose(mut found: Vec<Handover>, only: &[String], none: &str) -> Result<Vec<Handover>> {
    let is =
        |handover: &Handover, wanted: &String| handover.name == *wanted || handover.certificate_id == *wanted;
    found.retain(|handover| only.is_empty() || only.iter().any(|wanted| is(handover, wanted)));
    // An owner's names are unique, so a broker that repeats one is fishing for keys that were not meant.
    for wanted in only {
        let mut ids =
            found.iter().filter(|handover| is(handover, wanted)).map(|handover| &handover.certificate_id);
        if ids.next().is_some_and(|first| ids.any(|other| other != first)) {
            refuse!(
                Failed,
                "{wanted}: the broker lists several certificates as that, so none was sent; tell its operators"
            );
        }
    }
    match only.iter().find(|wanted| !found.iter().any(|handover| is(handover, wanted))) {
        Some(missing) => refuse!(Failed, "{missing}: {none}"),
        None if found.is_empty() => refuse!(Failed, "{none}"),
        None => Ok(found),
    }
}
