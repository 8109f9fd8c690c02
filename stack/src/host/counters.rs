//! Counts of the frames that a host could not use or could not send.

use std::sync::atomic::{AtomicU64, Ordering};

/// Why frames were dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    /// A header broke its protocol's rules.
    Malformed,
    /// A checksum was wrong.
    Corrupt,
    /// IP fragments are not put together.
    Fragment,
    /// A packet had no route, or no neighbour answered for it, or it was larger than the MTU.
    Undeliverable,
    /// A queue was full.
    Overrun,
}

/// The totals of all cores. Frames in good order never touch them.
#[derive(Debug, Default)]
pub(crate) struct Counters([AtomicU64; 5]);

impl Counters {
    pub(super) fn add(&self, loss: Loss, frames: u64) {
        if frames == 0 {
            return;
        }
        let before = self.0[loss as usize].fetch_add(frames, Ordering::Relaxed);
        // Once for each power of ten, so that a peer cannot fill the log.
        if before.checked_ilog10() != (before + frames).checked_ilog10() {
            tracing::info!(cause = ?loss, total = before + frames, "dropped frames");
        }
    }

    pub(crate) fn get(&self, loss: Loss) -> u64 {
        self.0[loss as usize].load(Ordering::Relaxed)
    }
}
