//! Whether a token is fit to be trusted. Its word about an attribute proves nothing, so each
//! forbidden thing is really tried. The keys for that are made by the same calls as real ones, since a
//! token may protect a key that it generates and not one that it unwraps. All are destroyed afterwards.

use std::time::{Duration, Instant};

use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, ObjectHandle};
use serde::Serialize;

use super::failure::Explain;
use super::session::Temporary;
use super::templates::{self, Use};
use super::{EnvelopeKind, NonceMode, ObjectName, Token, TokenSession};
use crate::support::error::{Code, Result, refuse};

const RATE_SAMPLE: Duration = Duration::from_millis(300);

#[derive(Serialize)]
pub struct Finding {
    pub check: &'static str,
    /// Why it failed; null if it passed.
    pub failure: Option<String>,
}

#[derive(Serialize)]
pub struct Fitness {
    pub fit: bool,
    pub findings: Vec<Finding>,
    pub nonce_mode: Option<NonceMode>,
    /// Data keys wrapped in a second, on one session.
    pub wraps_per_second: Option<u64>,
}

type Trial = fn(&TokenSession) -> Result<()>;

const MECHANISMS: [(&str, Trial); 3] = [
    ("generates protected AES-256 keys", |lane| {
        lane.trial_envelope(EnvelopeKind::Rewrappable, None).map(drop)
    }),
    ("encrypts with AES-GCM and checks the tag", TokenSession::try_gcm),
    ("wraps and unwraps with AES key wrap", |lane| lane.try_key_wrap(EnvelopeKind::Rewrappable)),
];

const PROTECTIONS: [(&str, Trial); 4] = [
    ("does not let a sensitive key be read", TokenSession::try_reading),
    ("does not wrap a non-extractable key", TokenSession::try_wrapping_out),
    ("does not let a key's protection be changed", TokenSession::try_changing),
    ("does not copy a key with weaker attributes", TokenSession::try_copying),
];

const FOR_LOCKED: [(&str, Trial); 3] = [
    ("makes a locked envelope key", |lane| lane.try_key_wrap(EnvelopeKind::Locked)),
    ("does not unwrap a master as a readable key", TokenSession::try_unwrapping_weakly),
    ("uses a locked envelope key for key wrap only", TokenSession::try_other_mechanisms),
];

/// `init` and rotations leave this one out, since they go on to test their real token objects.
const STORED_KEYS: (&str, Trial) = ("protects keys that it stores, too", TokenSession::try_token_objects);

impl Token {
    pub fn check(&self) -> Result<Fitness> {
        let run = |(check, trial)| Finding {
            check,
            failure: self.run_when_connected(trial).err().map(|error| error.message),
        };
        let mut findings: Vec<_> =
            MECHANISMS.into_iter().chain(PROTECTIONS).chain(FOR_LOCKED).map(run).collect();
        match self.claim.if_alone(|| run(STORED_KEYS)) {
            Some(finding) => findings.push(finding),
            None => tracing::warn!(
                "no trial key was stored, since another process is using this SoftHSM2 token; a broker tests its own stored keys"
            ),
        }
        let nonce_mode = self.nonce_mode().ok();
        let wraps_per_second = nonce_mode.and_then(|mode| self.run(move |lane| lane.wrap_rate(mode)).ok());
        Ok(Fitness {
            fit: wraps_per_second.is_some() && findings.iter().all(|finding| finding.failure.is_none()),
            findings,
            nonce_mode,
            wraps_per_second,
        })
    }

    /// One trial's unclear error makes the pool reconnect, which must not fail the next.
    fn run_when_connected(&self, trial: Trial) -> Result<()> {
        let start = Instant::now();
        while self.run(|_| Ok(())).is_err() && start.elapsed() < self.settings().timeout.0 {
            std::thread::sleep(Duration::from_millis(50));
        }
        self.run(trial)
    }

    /// What a token must show before it gets an envelope key of this kind.
    pub fn admit(&self, kind: EnvelopeKind) -> Result<NonceMode> {
        let attempt = |trials: &[(&str, Trial)], next_step: &str| {
            trials.iter().try_for_each(|&(_, trial)| self.run(trial)).map_err(|error| match error.code {
                Code::TokenUnfit => Code::TokenUnfit.with_message(format!("{error}; {next_step}")),
                _ => error,
            })
        };
        attempt(&MECHANISMS, "keyward cannot use it, and `keyward token check` lists all that it lacks")?;
        if kind == EnvelopeKind::Locked {
            attempt(
                &[&PROTECTIONS[..], &FOR_LOCKED].concat(),
                "it cannot hold a locked envelope key. Use another token. `--envelope rewrappable` promises less: whoever has the PIN and the database can read the master keys, and on a token that leaks, so can whoever has the PIN alone",
            )?;
        }
        self.nonce_mode()
    }

    fn nonce_mode(&self) -> Result<NonceMode> {
        let configured = self.settings().nonce_mode;
        self.run(move |lane| {
            let key = lane.trial_master(EnvelopeKind::Rewrappable)?;
            configured.map_or_else(
                || lane.detect_nonce_mode(*key),
                |mode| lane.round_trip(*key, mode).map(|()| mode),
            )
        })
    }
}

impl TokenSession {
    fn try_gcm(&self) -> Result<()> {
        let key = self.trial_master(EnvelopeKind::Rewrappable)?;
        let mode = self.detect_nonce_mode(*key)?;
        let wrapped = self.encrypt(*key, mode, b"one", &[0; 32])?;
        if wrapped.nonce == self.encrypt(*key, mode, b"one", &[0; 32])?.nonce {
            refuse!(TokenUnfit, "the token used one AES-GCM nonce twice");
        }
        if self.decrypt_or_blame(*key, mode, b"another", &wrapped)?.is_some() {
            refuse!(TokenUnfit, "the token ignores AES-GCM's associated data");
        }
        Ok(())
    }

    fn try_key_wrap(&self, kind: EnvelopeKind) -> Result<()> {
        self.detect_nonce_mode(*self.trial_master(kind)?).map(drop)
    }

    fn try_reading(&self) -> Result<()> {
        let envelope = self.best_trial_envelope(None)?;
        self.forbid_reading(*envelope, *self.trial_master_under(*envelope)?)
    }

    fn try_wrapping_out(&self) -> Result<()> {
        let envelope = self.best_trial_envelope(None)?;
        self.forbid_wrapping_out(*envelope, *self.trial_master_under(*envelope)?)
    }

    fn try_token_objects(&self) -> Result<()> {
        let envelope = self.best_trial_envelope(Some(&ObjectName::for_trial()))?;
        let master = self.unwrap_as_token_object(*envelope, &self.wrap_new_key(*envelope)?)?;
        self.forbid_reading(*envelope, *master)?;
        self.forbid_wrapping_out(*envelope, *master)
    }

    fn forbid_reading(&self, envelope: ObjectHandle, master: ObjectHandle) -> Result<()> {
        self.forbid(self.reveals(envelope)?, "the token gave out the value of a sensitive key")?;
        self.forbid(self.reveals(master)?, "a key that the token unwraps as sensitive is readable")
    }

    fn forbid_wrapping_out(&self, envelope: ObjectHandle, master: ObjectHandle) -> Result<()> {
        self.forbid(
            self.wraps_out(envelope)? || self.wraps_out(master)?,
            "the token wrapped a non-extractable key, so a PIN holder can take any key out",
        )
    }

    fn try_changing(&self) -> Result<()> {
        let key = self.trial_master_under(*self.best_trial_envelope(None)?)?;
        let changed = templates::weakenings()
            .into_iter()
            .filter(|weaker| self.session.update_attributes(*key, std::slice::from_ref(weaker)).is_ok());
        let changed = names(changed);
        self.forbid(!changed.is_empty(), &format!("the token changed {changed} on an unmodifiable key"))
    }

    fn try_copying(&self) -> Result<()> {
        let key = self.trial_master_under(*self.best_trial_envelope(None)?)?;
        let copied = templates::weakenings().into_iter().filter(|weaker| {
            self.session
                .copy_object(*key, std::slice::from_ref(weaker))
                .map(|copy| self.temporary(copy))
                .is_ok()
        });
        let copied = names(copied);
        self.forbid(!copied.is_empty(), &format!("the token copied an uncopyable key with a weaker {copied}"))
    }

    fn try_unwrapping_weakly(&self) -> Result<()> {
        let envelope = self.trial_envelope(EnvelopeKind::Locked, None)?;
        let obtained = names(self.weaker_unwraps(*envelope)?.into_iter());

        self.forbid(
            !obtained.is_empty(),
            &format!("the token ignores CKA_UNWRAP_TEMPLATE: it unwrapped a master with a weaker {obtained}"),
        )
    }

    fn try_other_mechanisms(&self) -> Result<()> {
        let envelope = self.trial_envelope(EnvelopeKind::Locked, None)?;
        let key = self.temporary(self.generate(&templates::wrappable())?);
        let others = [
            Mechanism::AesEcb,
            Mechanism::AesCbc([0; 16]),
            Mechanism::AesCbcPad([0; 16]),
            Mechanism::AesKeyWrapPad,
        ];
        let protected = templates::protected(Use::Master, None, vec![]);
        let used = others.iter().any(|mechanism| {
            let unwrapped = self.session.unwrap_key(mechanism, *envelope, &[0; 32], &protected);
            unwrapped.map(|key| self.temporary(key)).is_ok()
                || self.session.wrap_key(mechanism, *envelope, *key).is_ok()
        });
        self.forbid(
            used,
            "the token ignores CKA_ALLOWED_MECHANISMS, so the envelope key can serve as a bare block cipher",
        )?;
        let blob = self.wrap_key(*envelope, *key)?;
        self.forbid(
            self.session.decrypt(&self.wrap_mechanism(), *envelope, &blob).is_ok(),
            "the token ignores CKA_DECRYPT, so the envelope key gives a master's bytes",
        )
    }

    fn wrap_rate(&self, mode: NonceMode) -> Result<u64> {
        let key = self.trial_master(EnvelopeKind::Rewrappable)?;
        let start = Instant::now();
        let mut count = 0;
        while start.elapsed() < RATE_SAMPLE {
            self.encrypt(*key, mode, b"keyward rate", &[0; 32])?;
            count += 1;
        }
        Ok((f64::from(count) / start.elapsed().as_secs_f64()) as u64)
    }

    /// A token that is away also fails at forbidden things, which must not count in its favour.
    fn forbid(&self, happened: bool, finding: &str) -> Result<()> {
        if happened {
            refuse!(TokenUnfit, "{finding}");
        }
        self.session.get_session_info().trying_to("stay connected")?;
        self.trial_envelope(EnvelopeKind::Rewrappable, None).map(drop)
    }

    fn trial_master(&self, kind: EnvelopeKind) -> Result<Temporary<'_>> {
        self.trial_master_under(*self.trial_envelope(kind, None)?)
    }

    fn trial_master_under(&self, envelope: ObjectHandle) -> Result<Temporary<'_>> {
        self.unwrap_temporarily(envelope, &self.wrap_new_key(envelope)?)
    }

    /// A locked one if the token makes those, so that its lack of them fails only their own trials.
    fn best_trial_envelope(&self, name: Option<&ObjectName>) -> Result<Temporary<'_>> {
        match self.trial_envelope(EnvelopeKind::Locked, name) {
            Err(refusal) if refusal.code == Code::TokenUnfit => {
                self.trial_envelope(EnvelopeKind::Rewrappable, name)
            }
            outcome => outcome,
        }
    }
}

fn names(attributes: impl Iterator<Item = Attribute>) -> String {
    attributes.map(|attribute| attribute.attribute_type().to_string()).collect::<Vec<_>>().join(", ")
}
