//! The primitives that blobs are encoded with. Decoding returns `None` for malformed bytes.

use std::io::Read;

use pco::data_types::Number;
use pco::standalone::{DecompressorItem, FileDecompressor};

/// Shorter lists gain nothing from compression.
const MIN_COMPRESSED_LEN: usize = 64;
const PLAIN: u64 = 0;
const COMPRESSED: u64 = 1;
/// Whole numbers, as the varints of their differences, compressed with zstd.
const DIFFERENCES: u64 = 2;
/// Nearly all senders give times in milliseconds.
const MILLISECOND: i64 = 1_000_000;
const LONGEST_VARINT: usize = 10;

/// A number with a fixed little-endian form.
pub trait FixedWidth: Number {
    const SIZE: usize;
    fn put(self, bytes: &mut Vec<u8>);
    fn take(bytes: &[u8]) -> Option<Self>;
    /// Either may lose something, which a round trip shows.
    fn to_whole(self) -> i64;
    fn from_whole(whole: i64) -> Self;
    fn has_same_bits(self, other: Self) -> bool;
}

macro_rules! impl_fixed_width {
    ($($type:ty),*) => {$(
        impl FixedWidth for $type {
            const SIZE: usize = size_of::<$type>();

            fn put(self, bytes: &mut Vec<u8>) {
                bytes.extend_from_slice(&self.to_le_bytes());
            }

            fn take(bytes: &[u8]) -> Option<$type> {
                Some(<$type>::from_le_bytes(bytes.try_into().ok()?))
            }

            fn to_whole(self) -> i64 {
                self as i64
            }

            fn from_whole(whole: i64) -> $type {
                whole as $type
            }

            fn has_same_bits(self, other: $type) -> bool {
                self.to_le_bytes() == other.to_le_bytes()
            }
        }
    )*};
}

impl_fixed_width!(u32, i64, f64);

pub struct Encoder {
    pub bytes: Vec<u8>,
    compresses: bool,
}

impl Encoder {
    /// For batches, which are written once and usually never read.
    pub fn plain() -> Encoder {
        Encoder { bytes: Vec::new(), compresses: false }
    }

    pub fn compressing() -> Encoder {
        Encoder { bytes: Vec::new(), compresses: true }
    }

    /// An unsigned LEB128 integer: seven bits per byte, lowest first.
    #[inline]
    pub fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    /// A signed varint, zigzag-encoded so that numbers near zero are short.
    #[inline]
    pub fn zigzag(&mut self, number: i64) {
        self.varint(((number << 1) ^ (number >> 63)) as u64);
    }

    pub fn slice(&mut self, bytes: &[u8]) {
        self.varint(bytes.len() as u64);
        self.bytes.extend_from_slice(bytes);
    }

    pub fn numbers<T: FixedWidth>(&mut self, numbers: &[T]) {
        let is_worthwhile = self.compresses && numbers.len() >= MIN_COMPRESSED_LEN;
        let config = pco::ChunkConfig::default().with_compression_level(4);
        if let Some(compressed) =
            is_worthwhile.then(|| pco::standalone::simple_compress(numbers, &config).ok()).flatten()
        {
            self.varint(COMPRESSED);
            self.slice(&compressed);
        } else {
            self.varint(PLAIN);
            self.varint((numbers.len() * T::SIZE) as u64);
            numbers.iter().for_each(|number| number.put(&mut self.bytes));
        }
    }

    /// Like [`Encoder::numbers`], and several times quicker for whole numbers that are near the one before them.
    pub fn steady_numbers<T: FixedWidth>(&mut self, numbers: &[T]) {
        let is_whole = |number: &T| T::from_whole(number.to_whole()).has_same_bits(*number);
        if !self.compresses || numbers.len() < MIN_COMPRESSED_LEN || !numbers.iter().all(is_whole) {
            return self.numbers(numbers);
        }
        let is_in_milliseconds = numbers.iter().all(|number| number.to_whole() % MILLISECOND == 0);
        let (mut differences, mut last) = (Encoder::plain(), 0);
        differences.bytes.reserve(2 * numbers.len());
        differences.zigzag(if is_in_milliseconds { MILLISECOND } else { 1 });
        for number in numbers {
            let whole = if is_in_milliseconds { number.to_whole() / MILLISECOND } else { number.to_whole() };
            differences.zigzag(whole.wrapping_sub(std::mem::replace(&mut last, whole)));
        }
        let Ok(compressed) = zstd::bulk::compress(&differences.bytes, 1) else { return self.numbers(numbers) };
        self.varint(DIFFERENCES);
        self.slice(&compressed);
    }

    pub fn text(&mut self, text: &str) {
        let is_worthwhile = self.compresses && text.len() >= MIN_COMPRESSED_LEN;
        let compressed = is_worthwhile.then(|| zstd::bulk::compress(text.as_bytes(), 1).ok()).flatten();
        self.varint(if compressed.is_some() { COMPRESSED } else { PLAIN });
        self.slice(compressed.as_deref().unwrap_or(text.as_bytes()));
    }
}

pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    pub fn zigzag(&mut self) -> Option<i64> {
        self.varint().map(|number| (number >> 1) as i64 ^ -((number & 1) as i64))
    }

    pub fn slice(&mut self) -> Option<&'a [u8]> {
        let length = self.varint()?.try_into().ok()?;
        self.0.split_off(..length)
    }

    /// A few compressed bytes can claim to hold billions of numbers, so they may expand to at most `max`.
    pub fn numbers<T: FixedWidth>(&mut self, max: usize) -> Option<Vec<T>> {
        match (self.varint()?, self.slice()?) {
            (PLAIN, bytes) => bytes.chunks(T::SIZE).map(T::take).collect(),
            (COMPRESSED, bytes) => decompress_numbers(bytes, max),
            (DIFFERENCES, bytes) => add_up_differences(bytes, max),
            _ => None,
        }
    }

    /// Compressed text may expand to at most `max` bytes.
    pub fn text(&mut self, max: usize) -> Option<String> {
        let bytes = match (self.varint()?, self.slice()?) {
            (PLAIN, bytes) => bytes.to_vec(),
            (COMPRESSED, bytes) => decompress_bytes(bytes, max)?,
            _ => return None,
        };
        String::from_utf8(bytes).ok()
    }
}

fn decompress_numbers<T: FixedWidth>(bytes: &[u8], max: usize) -> Option<Vec<T>> {
    let (file, mut rest) = FileDecompressor::new(bytes).ok()?;
    let mut numbers = Vec::with_capacity(file.n_hint().min(max));
    while let DecompressorItem::Chunk(mut chunk) = file.chunk_decompressor::<T, _>(rest).ok()? {
        let start = numbers.len();
        numbers.resize(Some(start + chunk.n()).filter(|&count| count <= max)?, T::default());
        chunk.read(&mut numbers[start..]).ok()?;
        rest = chunk.into_src();
    }
    Some(numbers)
}

fn add_up_differences<T: FixedWidth>(bytes: &[u8], max: usize) -> Option<Vec<T>> {
    let differences = decompress_bytes(bytes, max.saturating_add(1).saturating_mul(LONGEST_VARINT))?;
    let (mut input, mut last) = (Decoder(&differences), 0_i64);
    let (unit, mut numbers) = (input.zigzag()?, Vec::with_capacity(max.min(differences.len())));
    while !input.0.is_empty() && numbers.len() < max {
        last = last.wrapping_add(input.zigzag()?);
        numbers.push(T::from_whole(last.checked_mul(unit)?));
    }
    input.0.is_empty().then_some(numbers)
}

fn decompress_bytes(bytes: &[u8], max: usize) -> Option<Vec<u8>> {
    let mut text = Vec::new();
    zstd::Decoder::with_buffer(bytes).ok()?.take(max as u64 + 1).read_to_end(&mut text).ok()?;
    (text.len() <= max).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip<T: FixedWidth>(numbers: &[T]) -> u64 {
        let mut out = Encoder::compressing();
        out.steady_numbers(numbers);
        let read: Vec<T> = Decoder(&out.bytes).numbers(numbers.len()).unwrap();
        assert!(read.len() == numbers.len() && read.iter().zip(numbers).all(|(read, sent)| read.has_same_bits(*sent)));
        assert!(Decoder(&out.bytes).numbers::<T>(numbers.len() - 1).is_none());
        out.bytes[0].into()
    }

    #[test]
    fn steady_numbers_keep_their_bits() {
        let with = |odd: f64| Vec::from_iter((0..99).map(f64::from).chain([odd, 7.0]));
        for whole in [-3.0, 1e18, -9e18, i64::MAX as f64] {
            assert_eq!(round_trip(&with(whole)), DIFFERENCES);
        }
        for other in [0.5, -0.0, 1e19, 1e300] {
            assert_eq!(round_trip(&with(other)), COMPRESSED);
        }
        assert_eq!(round_trip(&[15 * MILLISECOND, -MILLISECOND].repeat(50)), DIFFERENCES);
        assert_eq!(round_trip(&[i64::MIN, i64::MAX, 1].repeat(50)), DIFFERENCES);
    }
}
