//! Quorum unlock slots: the wrapping key is split into Shamir shares. The table has a digest of
//! each, so that a bad share is refused on arrival and never joins the good ones.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::slot::{Id, Method, WrappingKey};
use crate::crypto::mac::Frame;
use crate::crypto::secret::SecretText;
use crate::crypto::shares::{self, Quorum, Share, ShareText};
use crate::support::encoding::Base64;
use crate::support::error::{Code, Result, refuse};
use crate::support::time::Time;

/// Long enough to contact the other share holders, and short enough that a forgotten share stops counting.
const SHARE_TTL: Duration = Duration::from_secs(30 * 60);

pub fn split_key(wrapping_key: &WrappingKey, slot: Id, quorum: Quorum) -> Result<(Method, Vec<ShareText>)> {
    let texts = shares::split(wrapping_key, slot.0, quorum);
    let share_digests = texts.iter().map(|text| Ok(digest(&read(text)?))).collect::<Result<_>>()?;
    Ok((Method::Quorum { threshold: quorum.threshold, share_digests }, texts))
}

pub fn read(text: &ShareText) -> Result<Share> {
    match Share::find_in(text.expose()) {
        Some(found) => found.map_err(|error| Code::WrongSecret.with_message(error.message)),
        None => refuse!(
            WrongSecret,
            "this is not a share, or is from a newer release; give one that starts with kws1"
        ),
    }
}

pub fn digest(share: &Share) -> Base64 {
    let frame = Frame::new("keyward unlock share 1").field(share.set()).field([share.threshold()]);
    Base64(Sha256::digest(frame.field(share.point()).bytes()).to_vec())
}

/// The shares given so far, in memory only. Each is wiped when it is dropped.
#[derive(Default)]
pub struct QuorumProgress(Vec<(Share, Time)>);

pub enum QuorumOutcome {
    Enough(WrappingKey),
    TooFew { have: u8, need: u8 },
}

impl QuorumProgress {
    /// Wipes expired shares. Adding a share does this too, but call it on a timer in case no more arrive.
    pub fn expire(&mut self, now: Time) {
        self.0.retain(|(_, given_at)| now.since(*given_at) < SHARE_TTL);
    }

    /// The caller has checked the share against its digest. A repeated share replaces the earlier copy.
    pub(super) fn add(&mut self, share: Share) -> Result<QuorumOutcome> {
        let now = Time::now();
        self.expire(now);
        let set = share.set().to_vec();
        let need = share.threshold();
        self.0.retain(|(held, _)| held.set() != set || held.point()[0] != share.point()[0]);
        self.0.push((share, now));
        let have = self.0.iter().filter(|(held, _)| held.set() == set).count();
        if let Some(have) = u8::try_from(have).ok().filter(|&have| have < need) {
            return Ok(QuorumOutcome::TooFew { have, need });
        }
        let shares = self.0.extract_if(.., |(held, _)| held.set() == set).map(|(held, _)| held);
        shares::combine(&shares.collect::<Vec<_>>()).map(QuorumOutcome::Enough)
    }
}
