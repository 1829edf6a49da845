//! Chooses a key's certificate, and puts its issuers in order. Nothing here decides whether to trust them.

use std::cmp::Reverse;

use super::certificate::Certificate;
use super::pem;
use crate::crypto::asymmetric::PrivateKey;
use crate::support::time::Time;

/// Bounds the work on a file with thousands of certificates. Real chains need a handful.
const MAX_SIGNATURE_CHECKS: usize = 64;
const MAX_WARNINGS: usize = 16;

pub struct Chain<'a> {
    /// The leaf, its issuers in order, then any that could not be linked. Never empty.
    kept: Vec<&'a Certificate>,
    /// Each with the reason.
    left_out: Vec<(&'a Certificate, &'static str)>,
    /// How many of `kept` are linked to the leaf, the leaf included.
    linked: usize,
    now: Time,
}

impl<'a> Chain<'a> {
    /// `None` if no certificate is for `key`.
    pub fn for_key(
        key: &PrivateKey,
        all_keys: &[PrivateKey],
        certificates: &'a [Certificate],
        now: Time,
    ) -> Option<Self> {
        let (mut own, others): (Vec<_>, Vec<_>) =
            certificates.iter().partition(|certificate| certificate.is_for(key));
        own.sort_by_key(|leaf| {
            let standing = (leaf.in_certificate_file, !leaf.is_self_signed(), leaf.is_valid(now));
            Reverse((standing, leaf.not_before, leaf.not_after, &leaf.der))
        });
        let (&leaf, rivals) = own.split_first()?;
        let left_out = rivals.iter().map(|&rival| (rival, why_not_the_leaf(rival, leaf, now))).collect();
        let mut chain = Self { kept: vec![leaf], left_out, linked: 0, now };

        let mut unplaced = Unplaced { certificates: others, checks_left: MAX_SIGNATURE_CHECKS };
        chain.add_issuers(&mut unplaced);
        let of_other_keys =
            unplaced.certificates.extract_if(.., |other| all_keys.iter().any(|key| other.is_for(key)));
        chain.left_out.extend(of_other_keys.map(|other| (other, "it is for another key in the file")));
        chain.leave_out_unneeded_issuers(&mut unplaced);
        for other in unplaced.certificates {
            if other.in_certificate_file {
                // After a missing intermediate the rest cannot be linked, but a client may still need them.
                chain.kept.push(other);
            } else {
                chain.left_out.push((other, "it is in the key file, and is no issuer of the chain"));
            }
        }
        Some(chain)
    }

    /// A cross-signed CA has several certificates. All that are of use stay, since clients trust different
    /// roots. An expired one makes some clients fail even when a valid one follows it.
    fn add_issuers(&mut self, unplaced: &mut Unplaced<'a>) {
        let now = self.now;
        while let Some(&subject) = self.kept.get(self.linked) {
            self.linked += 1;
            let mut issuers = unplaced.take_issuers_of(subject);
            // A root comes last, since it ends a path.
            issuers.sort_by_key(|issuer| {
                (!issuer.is_valid(now), issuer.is_self_signed(), Reverse(issuer.not_after), &issuer.der)
            });
            let one_is_valid = issuers.iter().any(|issuer| issuer.is_valid(now));
            let one_is_named =
                issuers.iter().any(|issuer| issuer.in_certificate_file && issuer.is_valid(now));
            for issuer in issuers {
                if issuer.has_expired(now) && (one_is_valid || !issuer.in_certificate_file) {
                    self.left_out.push((issuer, "it has expired"));
                } else if one_is_named && !issuer.in_certificate_file {
                    self.left_out.push((issuer, "the certificate file has another for that issuer"));
                } else {
                    self.kept.push(issuer);
                }
            }
        }
    }

    fn leave_out_unneeded_issuers(&mut self, unplaced: &mut Unplaced<'a>) {
        for index in 0..MAX_SIGNATURE_CHECKS {
            let Some(&(subject, _)) = self.left_out.get(index) else { return };
            for issuer in unplaced.take_issuers_of(subject) {
                self.left_out.push((issuer, "it issued only what was left out"));
            }
        }
    }

    pub fn leaf(&self) -> &Certificate {
        self.kept[0]
    }

    pub fn to_pem(&self) -> String {
        self.kept.iter().map(|certificate| pem::write("CERTIFICATE", &certificate.der).to_string()).collect()
    }

    /// What was left out, and what was kept but may make clients refuse the chain.
    pub fn warnings(&self) -> Vec<String> {
        let (linked, unlinked) = self.kept.split_at(self.linked);
        let invalid = linked.iter().filter(|kept| !kept.is_valid(self.now));
        let invalid = invalid.map(|kept| format!("kept {kept}, though {}", why_invalid(kept, self.now)));
        let left_out = self.left_out.iter().map(|(other, reason)| format!("left out {other}: {reason}"));
        let unlinked = unlinked.iter().map(|kept| {
            format!(
                "kept {kept} at the end, though it is no issuer of the chain; an intermediate may be missing"
            )
        });
        let mut all = invalid.chain(left_out).chain(unlinked);
        let mut warnings: Vec<_> = all.by_ref().take(MAX_WARNINGS).collect();
        let more = all.count();
        if more > 0 {
            warnings.push(format!("there are {more} more warnings; give only the key's own chain"));
        }
        warnings
    }
}

fn why_not_the_leaf(rival: &Certificate, leaf: &Certificate, now: Time) -> &'static str {
    if rival.in_certificate_file != leaf.in_certificate_file {
        "the certificate file has another for the key"
    } else if rival.is_self_signed() != leaf.is_self_signed() {
        "a CA issued another for the key"
    } else if !rival.is_valid(now) {
        why_invalid(rival, now)
    } else {
        "there is a newer one for the key"
    }
}

fn why_invalid(certificate: &Certificate, now: Time) -> &'static str {
    if certificate.has_expired(now) { "it has expired" } else { "it is not valid yet" }
}

/// The certificates that are neither kept nor left out yet. Each is taken only once, which ends the cycles
/// that cross-signing creates.
struct Unplaced<'a> {
    certificates: Vec<&'a Certificate>,
    checks_left: usize,
}

impl<'a> Unplaced<'a> {
    /// The signature decides, because a CA may keep its name when it changes its key.
    fn take_issuers_of(&mut self, subject: &Certificate) -> Vec<&'a Certificate> {
        let is_issuer = |candidate: &mut &Certificate| {
            if subject.issuer_name != Some(candidate.name) || self.checks_left == 0 {
                return false;
            }
            self.checks_left -= 1;
            candidate.signed(subject)
        };
        self.certificates.extract_if(.., is_issuer).collect()
    }
}
