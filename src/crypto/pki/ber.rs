//! Walks ASN.1 without a schema. It reads BER, not only DER, because Firefox and Bouncy Castle write
//! PKCS#12 with indefinite lengths and with constructed strings.

use openssl::asn1::Asn1Object;
use openssl::nid::Nid;
use zeroize::Zeroizing;

pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const UTC_TIME: u8 = 0x17;
pub const SEQUENCE: u8 = 0x30;
pub const FIELD_0: u8 = 0xa0;
pub const FIELD_1: u8 = 0xa1;
pub const CONSTRUCTED: u8 = 0x20;

/// Limits the recursion, and how often a byte is scanned to find the end of an indefinite length.
const MAX_DEPTH: usize = 24;
const MAX_OID_LEN: usize = 32;

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub tag: u8,
    pub content: &'a [u8],
    pub encoding: &'a [u8],
}

impl<'a> Value<'a> {
    /// The value that fills `bytes` exactly.
    pub fn whole(bytes: &'a [u8]) -> Option<Self> {
        Self::first(bytes).filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
    }

    /// The value that `bytes` starts with, and what follows it.
    pub fn first(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        Self::first_within(bytes, MAX_DEPTH)
    }

    fn first_within(bytes: &'a [u8], depth: usize) -> Option<(Self, &'a [u8])> {
        let (&[tag, length], body) = bytes.split_first_chunk()?;
        let (content, rest) = match length {
            0..0x80 => body.split_at_checked(length.into())?,
            0x80 if tag & CONSTRUCTED != 0 => {
                let mut rest = body;
                while !rest.starts_with(&[0, 0]) {
                    rest = Self::first_within(rest, depth.checked_sub(1)?)?.1;
                }
                (&body[..body.len() - rest.len()], &rest[2..])
            }
            0x80 => return None,
            _ => {
                let (digits, body) = body.split_at_checked((length & 0x7f).into())?;
                body.split_at_checked(big_endian(digits).try_into().ok()?)?
            }
        };
        Some((Self { tag, content, encoding: &bytes[..bytes.len() - rest.len()] }, rest))
    }

    pub fn sequence(self) -> Option<Vec<Self>> {
        self.tagged(SEQUENCE)?.children()
    }

    /// What `[0] EXPLICIT` wraps.
    pub fn field_0(self) -> Option<Self> {
        Self::whole(self.tagged(FIELD_0)?.content)
    }

    pub fn children(self) -> Option<Vec<Self>> {
        let mut children = Vec::new();
        let mut rest = self.content;
        while !rest.is_empty() {
            let (child, after) = Self::first(rest)?;
            children.push(child);
            rest = after;
        }
        Some(children)
    }

    pub fn tagged(self, tag: u8) -> Option<Self> {
        (self.tag == tag).then_some(self)
    }

    /// An integer's digits. Some writers leave out the sign byte, and no number here is negative.
    pub fn magnitude(self) -> Option<&'a [u8]> {
        Some(self.tagged(INTEGER)?.content)
    }

    /// Saturates, so that an absurd count is refused as too large and never wraps to a small one.
    pub fn number(self) -> Option<u64> {
        self.magnitude().map(big_endian)
    }

    pub fn bits(self) -> Option<&'a [u8]> {
        self.tagged(BIT_STRING)?.content.strip_prefix(&[0])
    }

    pub fn octets(self) -> Option<Zeroizing<Vec<u8>>> {
        self.octets_tagged(OCTET_STRING)
    }

    pub fn octets_tagged(self, tag: u8) -> Option<Zeroizing<Vec<u8>>> {
        let mut joined = Zeroizing::new(Vec::with_capacity(self.content.len()));
        self.join_pieces(tag & !CONSTRUCTED, &mut joined, MAX_DEPTH)?;
        Some(joined)
    }

    fn join_pieces(self, primitive_tag: u8, joined: &mut Vec<u8>, depth: usize) -> Option<()> {
        if self.tag == primitive_tag {
            joined.extend_from_slice(self.content);
            return Some(());
        }
        let pieces = self.tagged(primitive_tag | CONSTRUCTED)?.children()?;
        for piece in pieces {
            piece.join_pieces(OCTET_STRING, joined, depth.checked_sub(1)?)?;
        }
        Some(())
    }

    /// The common `SEQUENCE { OID, ANY OPTIONAL, ... }`: an algorithm, a content or a bag.
    pub fn named(self) -> Option<(&'static str, Option<Self>)> {
        let fields = self.sequence()?;
        Some((fields.first()?.name()?, fields.get(1).copied()))
    }

    /// OpenSSL's short name for an object identifier. It comes from OpenSSL's table and not from the
    /// input, so a message may show it.
    pub fn name(self) -> Option<&'static str> {
        let dotted = self.dotted()?;
        let nid = Asn1Object::from_str(&dotted).ok().map(|object| object.nid());
        let known = nid.filter(|nid| *nid != Nid::UNDEF).and_then(|nid| nid.short_name().ok());
        Some(known.unwrap_or("unknown"))
    }

    fn dotted(self) -> Option<String> {
        let content = Some(self.tagged(OID)?.content).filter(|content| content.len() <= MAX_OID_LEN)?;
        let mut arcs = content.split_inclusive(|byte| byte & 0x80 == 0).map(|digits| {
            digits.iter().fold(0, |arc: u128, digit| arc.saturating_mul(128) | u128::from(digit & 0x7f))
        });
        let first_two = arcs.next()?;
        let root = (first_two / 40).min(2);
        Some(arcs.fold(format!("{root}.{}", first_two - root * 40), |text, arc| format!("{text}.{arc}")))
    }
}

fn big_endian(digits: &[u8]) -> u64 {
    digits.iter().fold(0, |number, &digit| number.saturating_mul(256) | u64::from(digit))
}
