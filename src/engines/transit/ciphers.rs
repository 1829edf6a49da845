//! Encrypting, decrypting, rewrapping and making data keys.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::batch::{Answer, Answers, Batch, Given, request, strictly};
use super::fields::{Encoded, Flag, Number, Versioned, is_set, nullable, optional, required};
use super::keys::{NewTransitKey, check_type};
use super::material::cipher_key;
use super::session::Session;
use super::{Transit, authorise, unsupported};
use crate::access::{Action, Owner};
use crate::audit::Call;
use crate::crypto::secret::{PlainBytes, Plaintext};
use crate::crypto::{aead, random};
use crate::support::error::{Code, Result, refuse};
use crate::support::limits::check_plaintext;
use crate::support::metrics::METRICS;

request! {
    EncryptRequest of EncryptItem {
        #[serde(default, deserialize_with = "nullable")]
        plaintext: Encoded,
        /// For a derived key.
        context: Encoded,
        associated_data: Encoded,
        /// The latest, unless given.
        key_version: Number,
        /// Refused, unless it is empty.
        nonce: Encoded,
    } and {
        /// Of a key that this creates: only `aes256-gcm96`.
        #[serde(rename = "type")]
        kind: String,
        /// Refused, unless it is false.
        convergent_encryption: Flag,
        /// The status for a batch in which some items fail: 400 unless given.
        partial_failure_response_code: Number,
    }
}

request! {
    DecryptRequest of DecryptItem {
        ciphertext: Versioned,
        context: Encoded,
        associated_data: Encoded,
        /// Refused, unless it is empty.
        nonce: Encoded,
    } and {
        /// The status for a batch in which some items fail: 400 unless given.
        partial_failure_response_code: Number,
    }
}

request! {
    RewrapRequest of RewrapItem {
        ciphertext: Versioned,
        context: Encoded,
        associated_data: Encoded,
        /// The latest, unless given.
        key_version: Number,
        /// Refused, unless it is empty.
        nonce: Encoded,
    } and {}
}

#[derive(Deserialize, ToSchema)]
pub struct DataKeyRequest {
    /// 128, 256, which is the default, or 512.
    bits: Option<Number>,
    context: Option<Encoded>,
    associated_data: Option<Encoded>,
    key_version: Option<Number>,
    /// Refused, unless it is empty.
    nonce: Option<Encoded>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DataKeyKind {
    Plaintext,
    Wrapped,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Encryption {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ciphertext: Option<Versioned>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_version: Option<i64>,
    /// Only of a plaintext data key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub plaintext: Option<PlainBytes>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Recovered {
    pub plaintext: PlainBytes,
}

/// What a ciphertext is tied to.
struct Binding<'a> {
    context: &'a [u8],
    associated_data: &'a [u8],
}

impl<'a> Binding<'a> {
    fn new(
        context: &'a Option<Encoded>,
        associated_data: &'a Option<Encoded>,
        nonce: &Option<Encoded>,
    ) -> Result<Self> {
        if nonce.as_ref().is_some_and(Encoded::is_filled) {
            return Err(unsupported("a caller's nonce"));
        }
        Ok(Self {
            context: optional("context", context)?,
            associated_data: optional("associated_data", associated_data)?,
        })
    }
}

impl EncryptItem {
    fn checked(&self) -> Result<(Binding<'_>, &[u8])> {
        let plaintext = required("plaintext", &self.plaintext)?;
        check_plaintext(plaintext.len())?;
        Ok((Binding::new(&self.context, &self.associated_data, &self.nonce)?, plaintext))
    }
}

impl Transit {
    /// It creates the key, for a caller who may also write.
    pub fn encrypt(
        &self,
        call: &Call,
        caller: &Owner,
        name: &str,
        batch: &Batch<EncryptItem, EncryptRequest>,
    ) -> Result<Answer<Answers<Encryption>>> {
        authorise(call, caller, Action::Encrypt, name)?;
        batch.check().and_then(|()| check_type(batch.options.kind.as_deref()))?;
        if is_set(batch.options.convergent_encryption) {
            return Err(unsupported("convergent_encryption"));
        }
        let derived = batch.has_context(|item| &item.context)?;
        let failing = strictly(batch.options.partial_failure_response_code)?;
        let mut session = match Session::begin(self, call, name) {
            Err(error) if error.code == Code::UnknownTransitKey => {
                authorise(call, caller, Action::Write, name)?;
                // A call that is bound to fail leaves no key behind.
                batch.items.iter().map(EncryptItem::checked).reduce(Result::or).transpose()?;
                self.add_key(
                    call,
                    name,
                    &NewTransitKey { derived: Some(Flag(derived)), ..Default::default() },
                )?;
                Session::begin(self, call, name)?
            }
            session => session?,
        };
        batch.each(call, failing, |item| {
            let (binding, plaintext) = item.checked()?;
            seal(&mut session, item.key_version, &binding, plaintext)
        })
    }

    pub fn decrypt(
        &self,
        call: &Call,
        caller: &Owner,
        name: &str,
        batch: &Batch<DecryptItem, DecryptRequest>,
    ) -> Result<Answer<Answers<Recovered>>> {
        authorise(call, caller, Action::Decrypt, name)?;
        batch.check().and_then(|()| batch.has_context(|item| &item.context))?;
        let mut session = Session::begin(self, call, name)?;
        batch.each(call, strictly(batch.options.partial_failure_response_code)?, |item| {
            let binding = Binding::new(&item.context, &item.associated_data, &item.nonce)?;
            Ok(Recovered { plaintext: PlainBytes(open(&mut session, &binding, &item.ciphertext)?) })
        })
    }

    /// It shows no plaintext, so whoever looks after the key may do it without `decrypt`.
    pub fn rewrap(
        &self,
        call: &Call,
        caller: &Owner,
        name: &str,
        batch: &Batch<RewrapItem, RewrapRequest>,
    ) -> Result<Answer<Answers<Encryption>>> {
        if authorise(call, caller, Action::Write, name).is_err() {
            [Action::Encrypt, Action::Decrypt]
                .into_iter()
                .try_for_each(|action| authorise(call, caller, action, name))?;
        }
        batch.check().and_then(|()| batch.has_context(|item| &item.context))?;
        let mut session = Session::begin(self, call, name)?;
        batch.each(call, (200, 200), |item| {
            let binding = Binding::new(&item.context, &item.associated_data, &item.nonce)?;
            let plaintext = open(&mut session, &binding, &item.ciphertext)?;
            seal(&mut session, item.key_version, &binding, &plaintext)
        })
    }

    pub fn data_key(
        &self,
        call: &Call,
        caller: &Owner,
        name: &str,
        kind: DataKeyKind,
        request: &DataKeyRequest,
    ) -> Result<Encryption> {
        authorise(call, caller, Action::Encrypt, name)?;
        let mut data_key = match request.bits.map_or(256, |bits| bits.0) {
            bits @ (128 | 256 | 512) => Plaintext::new(vec![0; bits as usize / 8]),
            _ => refuse!(Invalid, "bits is not 128, 256 or 512; give one of those"),
        };
        random::fill(&mut data_key);
        let binding = Binding::new(&request.context, &request.associated_data, &request.nonce)?;
        let wrapped = seal(&mut Session::begin(self, call, name)?, request.key_version, &binding, &data_key)?;
        call.note("plaintext", kind == DataKeyKind::Plaintext);
        Ok(Encryption {
            plaintext: (kind == DataKeyKind::Plaintext).then_some(PlainBytes(data_key)),
            ..wrapped
        })
    }
}

fn seal(
    session: &mut Session,
    version: Option<Number>,
    binding: &Binding,
    plaintext: &[u8],
) -> Result<Encryption> {
    let (version, opened) = session.for_encrypting(version)?;
    let joined = aead::encrypt_joined(
        &cipher_key(&opened, &session.key, binding.context)?,
        binding.associated_data,
        plaintext,
    )?;
    Ok(Encryption {
        ciphertext: Some(Versioned::new(version, joined)),
        key_version: Some(version),
        plaintext: None,
    })
}

fn open(session: &mut Session, binding: &Binding, ciphertext: &Option<Versioned>) -> Result<Plaintext> {
    let (version, joined) = Versioned::parts("ciphertext", ciphertext)?;
    let key = cipher_key(&*session.for_reading(version)?, &session.key, binding.context)?;
    aead::decrypt_joined(&key, binding.associated_data, joined).ok_or_else(|| {
        METRICS.count_failed_decryption("transit");
        Code::BadCiphertext
            .with_message("cipher: message authentication failed; check the key's name, the context, the associated_data and that the ciphertext is whole")
    })
}
