//! A short stand-in for a long key.

use std::hash::{Hash, Hasher};

use smallvec::SmallVec;

/// With 128 bits, two keys have the same far less often than a disk errs unnoticed. It is never stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint(u64, u64);

impl Fingerprint {
    #[inline(always)]
    pub fn of_bytes(key: &[u8]) -> Fingerprint {
        let hash = xxhash_rust::xxh3::xxh3_128(key);
        Fingerprint(hash as u64, (hash >> 64) as u64)
    }

    /// The key's `Hash` must cover all that its `Eq` compares.
    pub fn of(key: impl Hash) -> Fingerprint {
        let mut bytes = HashedBytes(SmallVec::new());
        key.hash(&mut bytes);
        Fingerprint::of_bytes(&bytes.0)
    }
}

struct HashedBytes(SmallVec<[u8; 512]>);

impl Hasher for HashedBytes {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        Fingerprint::of_bytes(&self.0).0
    }
}
