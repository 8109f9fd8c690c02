//! Measures the rate at which a path delivers, and counts round trips.

use std::mem;
use std::time::Duration;

use carousel_pacer::{Rate, Timestamp};

/// Turns sends and deliveries into rate samples (draft-ietf-ccwg-bbr, "Delivery Rate Samples").
#[derive(Clone, Debug, Default)]
pub(super) struct Sampler {
    delivered: u64,
    delivered_at: Timestamp,
    /// When the packet that was delivered last had been sent.
    flight_began: Timestamp,
    /// The round ends with the delivery of a packet that was sent once this much had arrived.
    round_end: u64,
    /// Samples understate the path until this much has been delivered.
    limited_until: u64,
    /// When the controller would have let the next packet go.
    due: Timestamp,
    blocked: bool,
    /// The newest packet of the acknowledgement in hand, and the bytes of all its packets.
    newest: Option<Mark>,
    fresh: u64,
}

/// The sampler's state when a packet left.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mark {
    pub(crate) sent_at: Timestamp,
    delivered: u64,
    delivered_at: Timestamp,
    flight_began: Timestamp,
    limited: bool,
}

/// What one acknowledgement delivered.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delivery {
    pub(super) bytes: u64,
    pub(super) starts_round: bool,
    /// `sampled` bytes arrived in `interval`.
    pub(super) sampled: u64,
    pub(super) interval: Duration,
    /// Whether something other than congestion control held the sender back.
    pub(super) limited: bool,
}

impl Sampler {
    /// The queue of data is not ours to see, and a policy may hold back a connection that has
    /// plenty. Both show in the same way: the sender falls behind the rate it was allowed.
    pub(super) fn on_sent(
        &mut self,
        now: Timestamp,
        bytes: u64,
        in_flight: u64,
        rate: Option<Rate>,
    ) -> Mark {
        if in_flight == 0 {
            self.flight_began = now;
            self.delivered_at = now;
        }
        if !self.blocked && self.due < now - JITTER {
            self.limited_until = self.delivered + in_flight + bytes;
        }
        let spacing = rate.map_or(Duration::ZERO, |rate| rate.time_for(bytes));
        self.due = self.due.clamp(now - JITTER, now) + spacing;
        Mark {
            sent_at: now,
            delivered: self.delivered,
            delivered_at: self.delivered_at,
            flight_began: self.flight_began,
            limited: self.delivered < self.limited_until,
        }
    }

    /// Notes whether the congestion window is full. Time spent so is not falling behind.
    pub(super) fn set_blocked(&mut self, now: Timestamp, blocked: bool) {
        if mem::replace(&mut self.blocked, blocked) {
            self.due = self.due.max(now);
        }
    }

    pub(super) fn on_delivered(&mut self, mark: &Mark, bytes: u64) {
        self.fresh += bytes;
        if self
            .newest
            .is_none_or(|newest| newest.sent_at <= mark.sent_at)
        {
            self.newest = Some(*mark);
        }
    }

    /// Ends an acknowledgement.
    pub(super) fn finish(&mut self, now: Timestamp) -> Delivery {
        let Some(mark) = self.newest.take() else {
            return Delivery::default();
        };
        let bytes = mem::take(&mut self.fresh);
        self.delivered += bytes;
        self.delivered_at = now;
        self.flight_began = mark.sent_at;
        let starts_round = mark.delivered >= self.round_end;
        if starts_round {
            self.round_end = self.delivered;
        }
        // Acknowledgements can bunch, but data cannot arrive faster than it was sent.
        let sending = mark.sent_at.duration_since(mark.flight_began);
        Delivery {
            bytes,
            starts_round,
            sampled: self.delivered - mark.delivered,
            interval: sending.max(now.duration_since(mark.delivered_at)),
            limited: mark.limited,
        }
    }
}

/// How late a backlogged sender may run: a sleep ends this late once in a hundred.
const JITTER: Duration = Duration::from_millis(2);
