//! Shamir shares of a 256-bit key, as text that survives being written down and typed again.
//!
//! A share is `kws1-` and the base32 of: the id of its set (8 bytes), the threshold, its number,
//! its 32 bytes, and the first 3 bytes of the SHA-256 of all that.

use blahaj::Sharks;
use data_encoding::BASE32_NOPAD;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::secret::{SecretKey, secret_text};
use crate::support::error::{Code, Error, Result, refuse};

const PREFIX: &str = "kws1";
const SET_LEN: usize = 8;
const BODY_LEN: usize = SET_LEN + 2 + 32;
const CHECKSUM_LEN: usize = 3;
const ENCODED_LEN: usize = (BODY_LEN + CHECKSUM_LEN) * 8 / 5;

/// Identifies the shares of one key, so that shares of different keys are not mixed.
pub type SetId = [u8; SET_LEN];

secret_text! {
    /// One share, as it is printed.
    ShareText
}

/// How many shares exist, and how many of them are needed to recover the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quorum {
    pub threshold: u8,
    pub shares: u8,
}

impl Quorum {
    pub const DEFAULT: Self = Self { threshold: 3, shares: 5 };

    pub fn new(threshold: u8, shares: u8) -> Result<Self> {
        if threshold == 0 || threshold > shares {
            refuse!(
                Invalid,
                "a threshold of {threshold} with {shares} shares cannot work; choose one from 1 to the number of shares"
            );
        }
        Ok(Self { threshold, shares })
    }
}

pub fn split(key: &impl SecretKey, set: SetId, quorum: Quorum) -> Vec<ShareText> {
    let points = Sharks(quorum.threshold).dealer(key.expose()).take(quorum.shares.into());
    points
        .map(|point| {
            let point = Zeroizing::new(Vec::from(&point));
            let mut bytes = Zeroizing::new([&set[..], &[quorum.threshold], &point].concat());
            let checksum = Sha256::digest(&*bytes);
            bytes.extend_from_slice(&checksum[..CHECKSUM_LEN]);
            let encoded = Zeroizing::new(BASE32_NOPAD.encode(&bytes));
            let mut text = Zeroizing::new(PREFIX.to_owned());
            for start in (0..ENCODED_LEN).step_by(8) {
                text.push('-');
                text.push_str(&encoded[start..start + 8]);
            }
            text.into()
        })
        .collect()
}

/// A share whose checksum is correct.
pub struct Share(Zeroizing<Vec<u8>>);

impl Share {
    /// Finds every share in a line that may hold several, as a JSON list or a row of a table does.
    pub fn all_in(line: &str) -> Vec<Result<Self>> {
        let lower = Zeroizing::new(line.to_ascii_lowercase());
        let mut shares = Vec::new();
        let mut start = 0;
        for end in lower.match_indices(PREFIX).map(|(index, _)| index).chain([line.len()]) {
            shares.extend(Self::find_in(&line[start..end]));
            start = end;
        }
        shares
    }

    /// Finds the share in a line, ignoring case, spacing and surrounding text.
    /// `None` if the line has nothing that begins like one.
    pub fn find_in(line: &str) -> Option<Result<Self>> {
        let letters =
            line.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_uppercase());
        let letters = Zeroizing::new(letters.collect::<String>());
        let (_, rest) = letters.split_once(&PREFIX.to_ascii_uppercase())?;
        // Base32 has no 0, 1 or 8, so these can only be misread letters.
        let encoded = rest.bytes().take(ENCODED_LEN).map(|letter| match letter {
            b'0' => b'O',
            b'1' => b'I',
            b'8' => b'B',
            other => other,
        });
        let decoded = BASE32_NOPAD.decode(&Zeroizing::new(encoded.collect::<Vec<u8>>())).map(Zeroizing::new);
        let is_intact = |bytes: &Zeroizing<Vec<u8>>| {
            bytes.len() == BODY_LEN + CHECKSUM_LEN
                && Sha256::digest(&bytes[..BODY_LEN])[..CHECKSUM_LEN] == bytes[BODY_LEN..]
        };
        Some(decoded.ok().filter(is_intact).map(Self).ok_or_else(|| {
            Code::BadShare.with_message(
                "the share is mistyped or incomplete (its checksum fails); compare it with the original",
            )
        }))
    }

    pub fn set(&self) -> &[u8] {
        &self.0[..SET_LEN]
    }

    pub fn threshold(&self) -> u8 {
        self.0[SET_LEN]
    }

    /// Its number and its 32 bytes.
    pub fn point(&self) -> &[u8] {
        &self.0[SET_LEN + 1..BODY_LEN]
    }
}

/// Interpolates shares with distinct numbers. Wrong shares give a wrong key, so the caller must
/// check the result.
pub fn combine<K: SecretKey>(shares: &[Share]) -> Result<K> {
    let threshold = shares.first().map_or(1, Share::threshold);
    if shares.len() < usize::from(threshold) {
        refuse!(
            BadShare,
            "too few shares: {} different ones were given and {threshold} are needed; add more",
            shares.len()
        );
    }
    let points = shares.iter().map(|share| blahaj::Share::try_from(share.point()).map_err(Error::internal));
    let points = points.collect::<Result<Vec<_>>>()?;
    let key =
        Sharks(threshold).recover(&points).map(Zeroizing::new).ok().and_then(|bytes| K::from_slice(&bytes));
    key.ok_or_else(|| {
        Code::BadShare.with_message("the shares do not fit together; check that each is from the same set")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::secret::{DataKey, SecretText};

    fn read(text: &str) -> Result<Share> {
        Share::find_in(text).unwrap()
    }

    #[test]
    fn any_quorum_gives_the_key_and_one_share_fewer_is_refused() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..50 {
            let key = DataKey::random();
            let count = rng.u8(1..12);
            let threshold = rng.u8(1..=count);
            let mut texts = split(&key, [9; 8], Quorum::new(threshold, count).unwrap());
            rng.shuffle(&mut texts);
            let shares: Vec<_> =
                texts.iter().take(threshold.into()).map(|text| read(text.expose()).unwrap()).collect();
            assert_eq!(combine::<DataKey>(&shares).unwrap().expose(), key.expose());
            assert!(combine::<DataKey>(&shares[1..]).is_err());
        }
    }

    #[test]
    fn a_share_survives_retyping_but_no_changed_letter() {
        let text = split(&DataKey::random(), [9; 8], Quorum::new(2, 3).unwrap()).remove(1);
        let text = text.expose();
        let point = read(text).unwrap().point().to_vec();
        for retyped in [
            text.to_lowercase(),
            text.replace('-', " "),
            text.replace('O', "0"),
            format!("Share 2: \"{text}\", (Ann)"),
        ] {
            assert_eq!(read(&retyped).unwrap().point(), point);
        }
        for (index, letter) in text.char_indices().skip(PREFIX.len()).filter(|(_, letter)| *letter != '-') {
            let other = if letter == 'A' { 'C' } else { 'A' };
            assert!(read(&format!("{}{other}{}", &text[..index], &text[index + 1..])).is_err());
        }
        assert!(Share::find_in("Recovery shares:").is_none());
    }
}
