//! Bounds the memory that all unfinished searches take together for projects that have no child yet. A tenant's own
//! GitLab can list projects without end, for any number of Sets.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::engine::{Reason, SyncError};

/// One search can take half of this, which is some 80,000 projects.
const MAX_BYTES: usize = 24 << 20;
/// A search may always take this much, so that large ones cannot stop ordinary ones.
const GUARANTEED_BYTES: usize = 64 << 10;

/// `SearchMemory` counts the bytes that searches hold. Clones share the count.
#[derive(Clone, Default)]
pub struct SearchMemory(Arc<AtomicUsize>);

/// A `Reservation` is one search's part of [`SearchMemory`], which it gives back when it is dropped.
pub(super) struct Reservation {
    memory: SearchMemory,
    bytes: usize,
}

impl SearchMemory {
    pub(super) fn reserve(&self) -> Reservation {
        Reservation { memory: self.clone(), bytes: 0 }
    }
}

impl Reservation {
    /// Takes `bytes` more. Fails if the search then holds more than is free, so the largest search fails first.
    pub fn grow(&mut self, bytes: usize) -> Result<(), SyncError> {
        self.bytes += bytes;
        let in_use = self.memory.0.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if self.bytes <= GUARANTEED_BYTES.max(MAX_BYTES.saturating_sub(in_use)) {
            return Ok(());
        }
        Err(Reason::InvalidSpec.because(
            "the Set matches more new projects than the operator takes on at one time, which is about 80,000, and fewer \
             while other large Sets are being listed; narrow it, and widen it in steps",
        ))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.memory.0.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_searches_stay_within_the_bound_together_and_leave_room_for_a_small_one() {
        let memory = SearchMemory::default();
        let mut searches = Vec::from_iter((0..10).map(|_| memory.reserve()));
        while !searches.is_empty() {
            searches.retain_mut(|search| search.grow(100_000).is_ok());
            assert!(memory.0.load(Ordering::Relaxed) <= MAX_BYTES);
            assert_eq!(memory.reserve().grow(GUARANTEED_BYTES), Ok(()));
        }
        assert_eq!(memory.0.load(Ordering::Relaxed), 0);
    }
}
