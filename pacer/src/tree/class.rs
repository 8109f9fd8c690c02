//! What a class has that a flow has not.

use std::time::Duration;

use super::queue::{Queue, UNIT};
use crate::Timestamp;
use crate::time::nanos;

#[derive(Debug, Default)]
pub(super) struct ClassState {
    pub(super) queue: Queue,
    pub(super) bytes: u64,
    /// Nanoseconds for which a child was due, up to `busy_since`.
    busy: u64,
    busy_since: Option<Timestamp>,
    /// The rank of the last child served when the class was due, and what its segment cost.
    last_turn: (u8, Duration),
}

impl ClassState {
    /// Whether a child is due. Keeps the time for which that is so.
    #[inline]
    pub(super) fn has_work(&mut self, now: Timestamp) -> bool {
        match (self.queue.is_empty(), self.busy_since) {
            (false, None) => self.busy_since = Some(now),
            (true, Some(since)) => {
                self.busy += nanos(now.duration_since(since));
                self.busy_since = None;
            }
            _ => {}
        }
        self.busy_since.is_some()
    }

    pub(super) fn note_turn(&mut self, rank: u8, cost: Duration) {
        self.last_turn = (rank, cost);
    }

    /// How long before its stamp the class may send.
    ///
    /// A segment leaves at once and is paid for by the wait after it. A child of higher priority
    /// need not sit out that wait; the class makes up for it before the lower goes again.
    #[inline]
    pub(super) fn head_start(&self) -> Duration {
        match self.last_turn {
            (rank @ 1.., cost) if self.queue.has_rank_below(rank) => cost,
            _ => Duration::ZERO,
        }
    }

    pub(super) fn meter(&self, now: Timestamp) -> Meter {
        Meter {
            bytes: self.bytes,
            busy: Duration::from_nanos(self.busy)
                + now.duration_since(self.busy_since.unwrap_or(now)),
            due: self.queue.weight(),
            virtual_time: self.queue.time(),
        }
    }
}

/// A reading of a class's counters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Meter {
    pub(crate) bytes: u64,
    /// The total time for which a child was due.
    pub(crate) busy: Duration,
    /// The weight of the children that are due now.
    pub(crate) due: u64,
    virtual_time: u128,
}

impl Meter {
    /// The bytes that a child of weight 1 was served since `earlier`, if it was due throughout.
    pub(crate) fn service_since(&self, earlier: &Self) -> f64 {
        (self.virtual_time - earlier.virtual_time) as f64 / UNIT as f64
    }
}
