//! The memory that a connection's next departure will touch.
//!
//! A paced connection lies still for milliseconds, in which the others push it out of the
//! processor's cache. Its parts point at each other, so a departure would wait for them one by one.
//! With their addresses noted, all can be fetched at once, and ahead of time.

use std::collections::VecDeque;
use std::ptr;

/// Addresses that are only ever prefetched. One that has gone stale wastes a fetch and no more.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Footprint {
    starts: [usize; PARTS],
    lengths: [u16; PARTS],
    count: u8,
}

impl Footprint {
    /// Notes `value` itself, but not what it points at.
    pub(crate) fn add<T: ?Sized>(&mut self, value: &T) {
        let index = usize::from(self.count);
        if index < PARTS {
            self.starts[index] = ptr::from_ref(value).addr();
            self.lengths[index] = size_of_val(value).min(MAX_LENGTH) as u16;
            self.count += 1;
        }
    }

    /// Notes a queue's first items, which is where a short one takes new ones too.
    pub(crate) fn add_queue<T>(&mut self, queue: &VecDeque<T>) {
        let (items, _) = queue.as_slices();
        if !items.is_empty() {
            self.add(&items[..items.len().min(4)]);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.count = 0;
    }

    /// Starts to bring all of it into the cache, and does not wait.
    pub(crate) fn prefetch(&self) {
        let parts = self.starts.iter().zip(self.lengths);
        for (&start, length) in parts.take(self.count.into()) {
            prefetch_range(start, length.into());
        }
    }
}

/// Starts to bring all of `value` into the cache.
pub(crate) fn prefetch<T>(value: &T) {
    prefetch_range(ptr::from_ref(value).addr(), size_of::<T>());
}

fn prefetch_range(start: usize, length: usize) {
    for line in (start - start % CACHE_LINE..start + length).step_by(CACHE_LINE) {
        branches::prefetch_read_data::<u8, NEAREST_CACHE>(ptr::without_provenance(line));
    }
}

/// As many as the core and the transports note. Further ones are left out.
const PARTS: usize = 9;
/// Enough for a QUIC connection, the largest part.
const MAX_LENGTH: usize = 12 << 10;
const CACHE_LINE: usize = 64;
const NEAREST_CACHE: i32 = 0;
