//! Keys for caches in memory.

use std::hash::{Hash, Hasher};

use sha2::{Digest, Sha256};

/// A digest of any value. It is small, holds no secret, and cannot be made to collide with another caller's.
///
/// It may differ from build to build, so it must never be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key([u8; 32]);

impl Key {
    pub fn of(value: &impl Hash) -> Self {
        let mut hasher = Sha(Sha256::new());
        value.hash(&mut hasher);
        Self(hasher.0.finalize().into())
    }
}

struct Sha(Sha256);

impl Hasher for Sha {
    fn write(&mut self, bytes: &[u8]) {
        // With its length, so that two values cannot share a boundary.
        self.0.update(bytes.len().to_le_bytes());
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.clone().finalize().iter().take(8).fold(0, |hash, byte| hash << 8 | u64::from(*byte))
    }
}
