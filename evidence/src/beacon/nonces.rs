//! The memory of nonces that stops an event from counting twice.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use super::window::Stream;
use crate::Digest;

/// Half of a SHA-256 over artifact, environment and nonce, so that every entry has the same small size.
type Fingerprint = [u8; 16];

/// Remembers nonces for their TTL. When full it forgets the oldest early; sequence numbers still
/// stop the replay of those.
#[derive(Debug)]
pub(super) struct NonceCache {
    capacity: usize,
    known: HashSet<Fingerprint>,
    oldest_first: VecDeque<(Duration, Fingerprint)>,
}

impl NonceCache {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, known: HashSet::new(), oldest_first: VecDeque::new() }
    }

    /// Remembers `nonce`, and says whether it is new.
    pub(super) fn admit(&mut self, stream: &Stream, nonce: &[u8], now: Duration, ttl: Duration) -> bool {
        while self.oldest_first.front().is_some_and(|(seen, _)| now.saturating_sub(*seen) >= ttl) {
            self.forget_oldest();
        }
        let scope = [stream.artifact.0.as_bytes(), stream.environment.as_str().as_bytes(), b"\0", nonce];
        let mut fingerprint = [0; 16];
        fingerprint.copy_from_slice(&Digest::of(&scope.concat()).as_bytes()[..16]);
        if self.known.contains(&fingerprint) {
            return false;
        }
        if self.known.len() >= self.capacity {
            self.forget_oldest();
        }
        self.oldest_first.push_back((now, fingerprint));
        self.known.insert(fingerprint)
    }

    fn forget_oldest(&mut self) {
        if let Some((_, fingerprint)) = self.oldest_first.pop_front() {
            self.known.remove(&fingerprint);
        }
    }
}
