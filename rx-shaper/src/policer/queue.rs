//! One phantom queue, and the control of its bursts.

use std::time::Duration;

use carousel_pacer::{Rate, Timestamp};

use crate::Verdict;

/// When a [`Policer`](crate::Policer) fills a phantom queue, and when it takes the filling back.
///
/// A queue must be long to carry TCP at its rate, and an empty long queue would let a long burst
/// through. So a flow that exceeds its share has its queue filled with "magic" bytes at once. When
/// the flow slows down they are removed, and its share goes to the others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BurstControl {
    fill: f32,
    reclaim: f32,
    period: Duration,
}

impl BurstControl {
    /// Fills above 1.5 times the share and reclaims below 0.5 times, in periods of 100 ms.
    pub const fn new() -> Self {
        Self {
            fill: 1.5,
            reclaim: 0.5,
            period: Duration::from_millis(100),
        }
    }

    /// Sets the multiples of its share above which a flow's queue is filled (clamped to 1 to 10),
    /// and below which the filling is reclaimed (0.01 to 1).
    #[must_use]
    pub fn with_thresholds(mut self, fill: f32, reclaim: f32) -> Self {
        let bounded = |value: f32, least: f32, most| value.max(least).min(most);
        (self.fill, self.reclaim) = (bounded(fill, 1.0, 10.0), bounded(reclaim, 0.01, 1.0));
        self
    }

    /// Sets the period over which a flow is measured, clamped to between 1 ms and 10 s. It should
    /// exceed nearly all flows' round trips.
    #[must_use]
    pub fn with_period(mut self, period: Duration) -> Self {
        self.period = period.clamp(Duration::from_millis(1), Duration::from_secs(10));
        self
    }
}

impl Default for BurstControl {
    fn default() -> Self {
        Self::new()
    }
}

#[derive(Debug)]
pub(crate) struct PhantomQueue {
    /// Magic bytes included.
    length: u64,
    magic: u64,
    /// It only grows until the queue is empty: a smaller one would drop everything for a while.
    capacity: u64,
    /// What the flow's share drains in a period, as of its last turn.
    share: u64,
    /// Of the period in hand.
    accepted: u64,
    served: bool,
    began: Timestamp,
}

impl PhantomQueue {
    pub(crate) fn new(now: Timestamp) -> Self {
        Self {
            length: 0,
            magic: 0,
            capacity: capacity(0),
            share: 0,
            accepted: 0,
            served: false,
            began: now,
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.length == 0
    }

    #[inline]
    pub(crate) fn offer(&mut self, now: Timestamp, bytes: u64, control: &BurstControl) -> Verdict {
        self.end_period(now, control);
        if bytes > self.capacity.saturating_sub(self.length) && !self.is_empty() {
            return Verdict::Drop;
        }
        self.length = self.length.saturating_add(bytes);
        self.accepted = self.accepted.saturating_add(bytes);
        if self.accepted as f32 > self.share.max(MIN_SHARE) as f32 * control.fill {
            self.fill(self.capacity.saturating_sub(self.length));
        }
        Verdict::Pass
    }

    /// Takes a turn of `budget` bytes at `rate`, and returns how many were drained.
    pub(crate) fn drain(
        &mut self,
        now: Timestamp,
        budget: u64,
        rate: Option<Rate>,
        control: &BurstControl,
    ) -> u64 {
        self.served = true;
        self.share = rate.unwrap_or(Rate::MAX).bytes_in(control.period);
        if rate.is_none() {
            self.reclaim();
        }
        self.end_period(now, control);
        let drained = budget.min(self.length);
        self.length -= drained;
        self.magic = self.magic.min(self.length);

        let wanted = capacity(self.share);
        if self.magic > 0 {
            self.fill(wanted.saturating_sub(self.capacity));
        }
        self.capacity = if self.is_empty() {
            wanted
        } else {
            self.capacity.max(wanted)
        };
        drained
    }

    #[inline]
    fn end_period(&mut self, now: Timestamp, control: &BurstControl) {
        if now < self.began + control.period {
            return;
        }
        // A queue that waited for a whole period has been passed over for a higher priority.
        if !self.served && !self.is_empty() {
            self.share = 0;
        }
        // A share of a few packets a period is drained in lumps, so it is judged over a longer time.
        let periods = now
            .duration_since(self.began)
            .div_duration_f32(control.period);
        let expected = self.share as f32 * periods;
        if self.magic > 0 && expected < MIN_SHARE as f32 {
            return;
        }
        if (self.accepted as f32) < expected * control.reclaim {
            self.reclaim();
        }
        (self.accepted, self.served, self.began) = (0, false, now);
    }

    fn fill(&mut self, bytes: u64) {
        self.length += bytes;
        self.magic += bytes;
    }

    fn reclaim(&mut self) {
        self.length -= self.magic;
        self.magic = 0;
    }
}

/// The length that keeps Reno's queue from running empty if its round trip is a period: the square
/// of the packets in flight, over 18. It is bounded, since it is also what a flow can overdraw.
fn capacity(share: u64) -> u64 {
    let share = share.max(MIN_SHARE);
    share * (share / (18 * 1_500)).clamp(2, 10)
}

/// Lets TCP's initial window through, also before the flow's first turn.
const MIN_SHARE: u64 = 15_000;
