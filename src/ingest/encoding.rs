//! Decompresses a request body according to its `Content-Encoding`.

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::model::wording::quote;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the body is too large after decompression (limits.request_bytes)")]
    TooLarge,
    #[error("the content encoding {} is not supported; use gzip, deflate, zstd or snappy", quote(.0))]
    Unsupported(String),
    #[error("the body cannot be decompressed: {0}")]
    Corrupt(String),
}

/// Returns the decompressed body, or an error if it exceeds `limit` bytes.
pub fn decompress<'a>(
    content_encoding: Option<&str>,
    body: &'a [u8],
    limit: usize,
) -> Result<Cow<'a, [u8]>, DecodeError> {
    let name = content_encoding.unwrap_or_default().trim().to_ascii_lowercase();
    // Read one extra byte, to distinguish a body that is exactly at the limit from one that exceeds it.
    let max = limit.saturating_add(1);
    let plain = match name.as_str() {
        "" | "identity" => Ok(Cow::Borrowed(body)),
        "gzip" | "x-gzip" => read_up_to(MultiGzDecoder::new(body), max),
        "deflate" if has_zlib_header(body) => read_up_to(ZlibDecoder::new(body), max),
        // HTTP asks for the zlib wrapper, but some clients leave it off.
        "deflate" => read_up_to(DeflateDecoder::new(body), max),
        "zstd" => zstd_decoder(body, limit).and_then(|decoder| read_up_to(decoder, max)),
        "snappy" if snap::raw::decompress_len(body).is_ok_and(|length| length > limit) => {
            return Err(DecodeError::TooLarge);
        }
        "snappy" => snap::raw::Decoder::new().decompress_vec(body).map(Cow::Owned).map_err(io::Error::other),
        _ => return Err(DecodeError::Unsupported(name)),
    };
    let plain = plain.map_err(|error| DecodeError::Corrupt(format!("it is not valid {name} ({error})")))?;
    if plain.len() > limit { Err(DecodeError::TooLarge) } else { Ok(plain) }
}

/// The size that [`decompress`] will give, if that can be told without doing it.
pub fn plain_size(content_encoding: Option<&str>, body: &[u8]) -> Option<usize> {
    match content_encoding {
        None => Some(body.len()),
        Some("snappy") => snap::raw::decompress_len(body).ok(),
        Some(_) => None,
    }
}

fn has_zlib_header(body: &[u8]) -> bool {
    matches!(*body, [method, flags, ..] if method & 0x0f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0)
}

/// Caps the window size, since the decoder allocates whatever a frame declares. HTTP requires accepting up to 8 MiB.
fn zstd_decoder(body: &[u8], limit: usize) -> io::Result<impl Read> {
    let mut decoder = zstd::Decoder::with_buffer(body)?;
    decoder.window_log_max(limit.max(1).ilog2().clamp(23, 27))?;
    Ok(decoder)
}

/// Grows the buffer manually, because `Vec`'s own doubling could allocate up to twice `max`.
fn read_up_to(mut reader: impl Read, max: usize) -> io::Result<Cow<'static, [u8]>> {
    let mut plain = Vec::new();
    while plain.len() < max {
        let step = plain.len().max(16 << 10).min(max - plain.len());
        plain.reserve_exact(step);
        if reader.by_ref().take(step as u64).read_to_end(&mut plain)? < step {
            break;
        }
    }
    Ok(plain.into())
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::bufread::{DeflateEncoder, GzEncoder, ZlibEncoder};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn encodings(plain: &[u8]) -> [(&'static str, Vec<u8>); 5] {
        let all = |encoder: &mut dyn Read| read_up_to(encoder, usize::MAX).unwrap().into_owned();
        [
            ("GZIP", all(&mut GzEncoder::new(plain, Compression::fast()))),
            ("deflate", all(&mut ZlibEncoder::new(plain, Compression::fast()))),
            ("deflate", all(&mut DeflateEncoder::new(plain, Compression::fast()))),
            ("zstd", zstd::encode_all(plain, 1).unwrap()),
            ("snappy", snap::raw::Encoder::new().compress_vec(plain).unwrap()),
        ]
    }

    #[test]
    fn reads_a_whole_body_up_to_the_limit() {
        let plain = b"0123456789".repeat(5_000);
        for (name, body) in encodings(&plain) {
            assert_eq!(decompress(Some(name), &body, 50_000).unwrap(), plain, "{name}");
            assert_eq!(decompress(Some(name), &body, 49_999), Err(DecodeError::TooLarge), "{name}");
            let cut = decompress(Some(name), &body[..body.len() - 5], 50_000);
            assert!(matches!(cut, Err(DecodeError::Corrupt(_))), "{name}");
        }
        assert_eq!(decompress(None, b"abc", 3), Ok(Cow::Borrowed(&b"abc"[..])));
        assert_eq!(decompress(None, b"abc", 2), Err(DecodeError::TooLarge));
        assert_eq!(decompress(Some("br"), b"", 2), Err(DecodeError::Unsupported("br".to_owned())));
    }

    #[test]
    fn refuses_a_zstd_window_far_past_the_limit() {
        let frame = |window: u8| [0x28, 0xb5, 0x2f, 0xfd, 0, (window - 10) << 3, 9, 0, 0, b'x'];
        assert_eq!(decompress(Some("zstd"), &frame(23), 100).unwrap(), &b"x"[..]);
        assert!(matches!(decompress(Some("zstd"), &frame(27), 100), Err(DecodeError::Corrupt(_))));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn damaged_bodies_stay_within_the_limit(plain: Vec<u8>, place: usize, byte: u8) {
            for (name, mut body) in encodings(&plain) {
                let place = place % body.len();
                body[place] = byte;
                prop_assert!(decompress(Some(name), &body, 60).map_or(0, |plain| plain.len()) <= 60);
            }
        }
    }
}
