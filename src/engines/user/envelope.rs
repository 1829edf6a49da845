//! The envelope: a payload under a fresh key, and that key wrapped for each recipient.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::crypto::exchange::ExchangeKey;
use crate::crypto::secret::{Plaintext, SecretKey, secret_key};
use crate::crypto::{aead, mac, random};
use crate::support::encoding::{from_strict_base64, parse_text, to_base64};
use crate::support::error::{Code, Error, Result, refuse};
use crate::support::limits::{MAX_RECIPIENTS, is_name};
use crate::support::metrics::METRICS;

const VERSION: u64 = 1;
pub const CIPHER: &str = "aes256-gcm";

secret_key! {
    /// Encrypts the payload of one envelope.
    MessageKey
}

secret_key! {
    /// Wraps a message key for one recipient.
    WrappingKey
}

#[derive(Serialize, Deserialize)]
pub struct Envelope<'a> {
    version: u64,
    pub sender: Cow<'a, str>,
    sym_algorithm: Cow<'a, str>,
    #[serde(skip_serializing)]
    ciphertext: StrictBase64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Cow<'a, str>>,
    #[serde(deserialize_with = "deserialize_recipients")]
    pub recipients: BTreeMap<String, Wrap>,
}

#[derive(Serialize, Deserialize)]
pub struct Wrap {
    salt: StrictBase64,
    wrapped_dek: StrictBase64,
}

impl<'a> Envelope<'a> {
    /// `recipients` are pairs of a name and a public key.
    pub fn seal(
        (sender, sender_key): (&'a str, &ExchangeKey),
        recipients: &[(&str, &[u8])],
        plaintext: &[u8],
        metadata: Option<&'a str>,
    ) -> Result<Vec<u8>> {
        let key = MessageKey::random();
        let wrap_for = |&(name, public_key): &(&str, &[u8])| {
            let shared = sender_key
                .agree(public_key)
                .ok_or_else(|| Error::internal("two stored keys do not agree"))?;
            let salt = random::bytes::<32>().to_vec();
            let wrapped_dek =
                aead::encrypt_joined(&wrapping_key(&shared, &salt, sender, name), &[], key.expose())?;
            Ok((name.to_owned(), Wrap { salt: StrictBase64(salt), wrapped_dek: StrictBase64(wrapped_dek) }))
        };
        let envelope = Self {
            version: VERSION,
            sender: sender.into(),
            sym_algorithm: CIPHER.into(),
            ciphertext: StrictBase64(aead::encrypt_joined(
                &key,
                metadata.unwrap_or_default().as_bytes(),
                plaintext,
            )?),
            metadata: metadata.filter(|text| !text.is_empty()).map(Into::into),
            recipients: recipients.iter().map(wrap_for).collect::<Result<_>>()?,
        };
        // The ciphertext is appended by hand, because serde would scan megabytes of base64 for characters to
        // escape.
        let mut rest = serde_json::to_vec(&envelope).map_err(Error::internal)?;
        rest.pop();
        Ok([&rest[..], br#","ciphertext":""#, to_base64(&envelope.ciphertext.0).as_bytes(), br#""}"#]
            .concat())
    }

    pub fn parse(json: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct VersionField {
            version: u64,
        }
        match serde_json::from_slice::<Self>(json) {
            Ok(envelope)
                if envelope.version == VERSION
                    && envelope.sym_algorithm == CIPHER
                    && is_name(&envelope.sender, b"@+") =>
            {
                Ok(envelope)
            }
            _ if serde_json::from_slice(json).is_ok_and(|VersionField { version }| version > VERSION) => {
                refuse!(
                    BadEnvelope,
                    "the envelope is of a later version than {VERSION}; open it with a newer release"
                )
            }
            _ => Err(undecryptable()),
        }
    }

    /// The message key in `recipient`'s entry, if this pair of keys is the one that it was wrapped with.
    pub fn unwrap(&self, recipient: &str, own: &ExchangeKey, other_public_key: &[u8]) -> Option<MessageKey> {
        let Wrap { salt, wrapped_dek } = self.recipients.get(recipient)?;
        let key = wrapping_key(&own.agree(other_public_key)?, &salt.0, &self.sender, recipient);
        MessageKey::from_slice(&aead::decrypt_joined(&key, &[], &wrapped_dek.0)?)
    }

    /// Whether the entry's fields have the right lengths. Many keys may be tried on one entry, so an
    /// oversized one must be refused first.
    pub fn has_well_formed_entry(&self, recipient: &str) -> bool {
        self.recipients.get(recipient).is_some_and(|wrap| {
            (wrap.salt.0.len(), wrap.wrapped_dek.0.len()) == (32, aead::NONCE_LEN + 32 + aead::TAG_LEN)
        })
    }

    pub fn open(&self, key: &MessageKey) -> Option<Plaintext> {
        aead::decrypt_joined(key, self.metadata.as_deref().unwrap_or_default().as_bytes(), &self.ciphertext.0)
    }
}

fn wrapping_key(shared: &[u8], salt: &[u8], sender: &str, recipient: &str) -> WrappingKey {
    mac::hkdf(shared, Some(salt), format!("metacrypt-user-v1:{sender}:{recipient}").as_bytes())
}

/// The same error for every envelope that does not open, so that the cause is not revealed.
pub fn undecryptable() -> Error {
    METRICS.count_failed_decryption("envelope");
    Code::BadEnvelope.with_message(
        "the envelope does not decrypt: it was changed or cut off, or is for another mount or a destroyed key; ask the sender for a new one",
    )
}

/// Accepts only standard, padded base64, so that no changed character goes unnoticed.
struct StrictBase64(Vec<u8>);

impl Serialize for StrictBase64 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&to_base64(&self.0))
    }
}

impl<'de> Deserialize<'de> for StrictBase64 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_text(deserializer, from_strict_base64)?.map(Self).ok_or_else(|| de::Error::custom("not base64"))
    }
}

/// Stops at the limit, so that memory does not grow with a list that would be refused anyway.
fn deserialize_recipients<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, Wrap>, D::Error> {
    struct RecipientsVisitor;

    impl<'de> de::Visitor<'de> for RecipientsVisitor {
        type Value = BTreeMap<String, Wrap>;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str("recipients")
        }

        fn visit_map<A: de::MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
            let mut all = BTreeMap::new();
            while let Some((name, wrap)) = entries.next_entry()? {
                if all.insert(name, wrap).is_some() || all.len() > MAX_RECIPIENTS {
                    return Err(de::Error::custom("too many recipients, or one twice"));
                }
            }
            Ok(all)
        }
    }
    deserializer.deserialize_map(RecipientsVisitor)
}
