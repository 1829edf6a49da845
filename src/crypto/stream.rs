//! A file of any size in constant memory: STREAM (Hoang, Reyhanitabar, Rogaway and Vizár, 2015) over
//! AES-256-GCM. Each chunk's nonce holds its index and whether it is the last, so that no chunk can be
//! moved, dropped or cut off unnoticed.

use std::io::{self, Read, Write};

use aead_stream::aead::consts::{U12, U16};
use aead_stream::aead::inout::InOutBuf;
use aead_stream::aead::{self, AeadCore, AeadInOut, Nonce, Tag, TagPosition};
use aead_stream::{NewStream, StreamBE32, StreamPrimitive};
use zeroize::Zeroizing;

use super::aead::{Backend, TAG_LEN};
use super::secret::{SecretKey, secret_key};

const CHUNK_LEN: usize = 64 << 10;

secret_key! {
    /// Encrypts one stream, which is why its nonces need no random part.
    StreamKey
}

pub enum Fault {
    Reading(io::Error),
    Writing(io::Error),
    /// It was changed or cut off, or has more than 2^32 chunks.
    Broken,
}

/// `header` is the associated data of every chunk.
pub fn encrypt(
    key: &StreamKey,
    header: &[u8],
    source: &mut dyn Read,
    sink: &mut dyn Write,
) -> Result<(), Fault> {
    let stream = stream_of(key);
    transform_chunks(CHUNK_LEN, source, sink, |index, last, chunk| {
        stream.encrypt_in_place(index, last, header, chunk).ok()
    })
}

/// Only authenticated chunks reach `sink`. After an error, what was written is only a part of the stream.
pub fn decrypt(
    key: &StreamKey,
    header: &[u8],
    source: &mut dyn Read,
    sink: &mut dyn Write,
) -> Result<(), Fault> {
    let stream = stream_of(key);
    transform_chunks(CHUNK_LEN + TAG_LEN, source, sink, |index, last, chunk| {
        stream.decrypt_in_place(index, last, header, chunk).ok()
    })
}

fn stream_of(key: &StreamKey) -> StreamBE32<Gcm<'_>> {
    StreamBE32::from_aead(Gcm(key), &Default::default())
}

/// The last chunk is the first one that is not full, so it may be empty.
fn transform_chunks(
    size: usize,
    source: &mut dyn Read,
    sink: &mut dyn Write,
    transform: impl Fn(u32, bool, &mut Vec<u8>) -> Option<()>,
) -> Result<(), Fault> {
    let mut chunk = Zeroizing::new(Vec::with_capacity(size + TAG_LEN));
    for index in 0..=u32::MAX {
        chunk.clear();
        let last = source.take(size as u64).read_to_end(&mut chunk).map_err(Fault::Reading)? < size;
        transform(index, last, &mut chunk).ok_or(Fault::Broken)?;
        sink.write_all(&chunk).map_err(Fault::Writing)?;
        if last {
            return Ok(());
        }
    }
    Err(Fault::Broken)
}

/// AES-256-GCM by whichever back end suits this CPU.
struct Gcm<'a>(&'a StreamKey);

impl AeadCore for Gcm<'_> {
    type NonceSize = U12;
    type TagSize = U16;
    const TAG_POSITION: TagPosition = TagPosition::Postfix;
}

impl AeadInOut for Gcm<'_> {
    fn encrypt_inout_detached(
        &self,
        nonce: &Nonce<Self>,
        aad: &[u8],
        text: InOutBuf<'_, '_, u8>,
    ) -> aead::Result<Tag<Self>> {
        let tag = Backend::current().encrypt(self.0.expose(), &nonce.0, aad, text.into_out_with_copied_in());
        tag.map(Into::into).map_err(|_| aead::Error)
    }

    fn decrypt_inout_detached(
        &self,
        nonce: &Nonce<Self>,
        aad: &[u8],
        text: InOutBuf<'_, '_, u8>,
        tag: &Tag<Self>,
    ) -> aead::Result<()> {
        Backend::current()
            .decrypt_in_place(self.0.expose(), &nonce.0, aad, text.into_out_with_copied_in(), &tag.0)
            .ok_or(aead::Error)
    }
}
