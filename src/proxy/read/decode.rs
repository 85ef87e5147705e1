//! Undoes the compression of a request's body, up to a limit.

use std::io::{self, Read};

use crate::reason::Reason;

/// The most that a decoder may set aside for a window or a block.
const MAX_WINDOW: usize = 16 << 20;
/// Room for xz's highest preset. A decoder touches only as much as it puts out.
const MAX_DICTIONARY: u64 = 80 << 20;

/// As much as could be decoded, and why that is not all.
pub struct Decoded {
    pub bytes: Vec<u8>,
    pub cut: Option<Reason>,
}

impl Decoded {
    fn new(bytes: Vec<u8>, is_sound: bool, limit: usize) -> Self {
        let cut = if bytes.len() > limit {
            Some(Reason::TooLarge)
        } else {
            (!is_sound).then_some(Reason::Unreadable)
        };
        Self { bytes, cut }
    }
}

/// For a value of `Content-Encoding`.
pub fn content(encoding: &[u8], mut input: &[u8], limit: usize) -> Decoded {
    let mut bytes = Vec::new();
    let mut read = |decoder: &mut dyn Read| decoder.take(limit as u64 + 1).read_to_end(&mut bytes);
    let rest = &mut input;
    let end = match encoding {
        b"gzip" => read(&mut flate2::bufread::MultiGzDecoder::new(rest)),
        b"deflate" => read(&mut flate2::bufread::ZlibDecoder::new(rest)),
        b"br" if !has_large_window(rest) => read(&mut brotli_decompressor::Decompressor::new(rest, 4096)),
        b"zstd" => zstd::Decoder::with_buffer(rest).and_then(|mut decoder| read(&mut decoder)),
        b"lz4" => read(&mut Lz4Frames(lz4_flex::frame::FrameDecoder::new(Strict(rest)))),
        b"snappy" => read(&mut snap::read::FrameDecoder::new(rest)),
        b"xz" => liblzma::stream::Stream::new_stream_decoder(MAX_DICTIONARY, liblzma::stream::CONCATENATED)
            .map_err(io::Error::other)
            .and_then(|stream| read(&mut liblzma::bufread::XzDecoder::new_stream(rest, stream))),
        _ => Err(io::ErrorKind::Unsupported.into()),
    };
    Decoded::new(bytes, end.is_ok() && input.is_empty(), limit)
}

/// An extension of Brotli that lets a few bytes ask for a gigabyte.
fn has_large_window(input: &[u8]) -> bool {
    input.first().is_some_and(|byte| byte & 0x7f == 0x11)
}

/// The LZ4 decoder takes the end of its input for the end of a frame, so it must never meet it.
struct Strict<'a, 'b>(&'a mut &'b [u8]);

impl Read for Strict<'_, '_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() { Err(io::ErrorKind::InvalidData.into()) } else { self.0.read(out) }
    }
}

/// The LZ4 decoder also stops after each frame.
struct Lz4Frames<'a, 'b>(lz4_flex::frame::FrameDecoder<Strict<'a, 'b>>);

impl Read for Lz4Frames<'_, '_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(out)?;
            if count > 0 || out.is_empty() || self.0.get_ref().0.is_empty() {
                return Ok(count);
            }
        }
    }
}

/// For ClickHouse's own blocks, which `decompress=1` announces.
pub fn native(mut input: &[u8], limit: usize) -> Decoded {
    let mut bytes = Vec::new();
    while !input.is_empty() && bytes.len() <= limit {
        let Some(block) = native_block(&mut input) else { return Decoded::new(bytes, false, limit) };
        bytes.extend(block);
    }
    Decoded::new(bytes, true, limit)
}

/// A checksum of the rest; a method; the size of the rest; the size of the content; the data.
fn native_block(input: &mut &[u8]) -> Option<Vec<u8>> {
    let (checksum, rest) = input.split_first_chunk()?;
    let size_at = |at: usize| Some(u32::from_le_bytes(*rest.get(at..)?.first_chunk()?) as usize);
    let (block, after) = rest.split_at_checked(size_at(1)?)?;
    let (size, data) = (size_at(5)?, block.get(9..)?);
    if size > MAX_WINDOW || cityhash_rs::cityhash_102_128(block).rotate_right(64).to_le_bytes() != *checksum {
        return None;
    }
    let content = match block[0] {
        0x02 => data.to_vec(),
        0x82 => lz4_flex::decompress(data, size).ok()?,
        0x90 => zstd::bulk::decompress(data, size).ok()?,
        _ => return None,
    };
    *input = after;
    (content.len() == size).then_some(content)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn packed(text: &[u8]) -> [(&'static [u8], Vec<u8>); 6] {
        fn all(mut encoder: impl Read) -> Vec<u8> {
            let mut bytes = Vec::new();
            encoder.read_to_end(&mut bytes).unwrap();
            bytes
        }
        let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
        lz4.write_all(text).unwrap();
        [
            (b"gzip", all(flate2::read::GzEncoder::new(text, Default::default()))),
            (b"deflate", all(flate2::read::ZlibEncoder::new(text, Default::default()))),
            (b"zstd", zstd::encode_all(text, 1).unwrap()),
            (b"lz4", lz4.finish().unwrap()),
            (b"snappy", all(snap::read::FrameEncoder::new(text))),
            (b"xz", all(liblzma::read::XzEncoder::new(text, 0))),
        ]
    }

    #[test]
    fn stops_at_the_limit() {
        for (encoding, input) in packed(&[b' '; 200_000]) {
            let Decoded { bytes, cut } = content(encoding, &input, 1000);
            assert_eq!((bytes.len(), cut), (1001, Some(Reason::TooLarge)));
        }
    }

    #[test]
    fn a_part_of_the_text_never_passes_for_the_whole() {
        let text = b"SELECT 1 WHERE 0";
        for (encoding, input) in packed(text) {
            let whole = content(encoding, &input, 1000);
            assert_eq!((&whole.bytes[..], whole.cut), (&text[..], None));
            for end in 0..input.len() {
                let part = content(encoding, &input[..end], 1000);
                assert!(part.cut.is_some() || part.bytes.is_empty(), "{} at {end}", encoding.escape_ascii());
            }
            let twice = content(encoding, &input.repeat(2), 1000);
            assert!(twice.cut.is_some() || twice.bytes == text.repeat(2), "{}", encoding.escape_ascii());
        }
    }
}
