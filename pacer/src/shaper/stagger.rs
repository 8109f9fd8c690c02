//! Spreads out flows that start together.
//!
//! Paced flows keep the phase at which they started. Requests come in clumps, as when a live stream
//! has a new segment, and those flows would send in clumps for as long as they last. So in a crowd,
//! one early segment of each flow is cut short, by a number of packets that differs from flow to
//! flow. A shorter segment brings the next stamp forward, so this costs the flow no rate.

use std::time::Duration;

use crate::Rate;

/// A flow's departures since it started or last paused.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Run(u8);

impl Run {
    /// Notes that the flow has something to send again, after a `pause`.
    #[inline]
    pub(super) fn resume(&mut self, pause: Duration) {
        if pause >= LONG_PAUSE {
            self.0 = 0;
        }
    }

    /// Counts a departure, and says whether it is the one to cut short.
    #[inline]
    pub(super) fn advance(&mut self) -> bool {
        self.0 = self.0.saturating_add(1);
        self.0 == SHORT_TURN
    }
}

/// Deals out the lengths of the short segments in turn, so that each clump is split evenly.
#[derive(Debug, Default)]
pub(super) struct Stagger(u32);

impl Stagger {
    /// What is left of `budget` for a flow at `rate`, while the shaper holds so many `segments`.
    #[cold]
    pub(super) fn shorten(
        &mut self,
        budget: u32,
        packet_size: u32,
        rate: Option<Rate>,
        segments: usize,
    ) -> u32 {
        let is_slow = rate.is_some_and(|rate| rate.time_for(budget.into()) >= LONG_PERIOD);
        if segments < CROWD || !is_slow {
            return budget;
        }
        self.0 = self.0.wrapping_add(1);
        budget - self.0 % (budget / packet_size) * packet_size
    }
}

/// A small response is over by then, and never waits for the rest of a segment.
const SHORT_TURN: u8 = 5;

/// Longer than a writer takes to refill its queue.
const LONG_PAUSE: Duration = Duration::from_millis(50);

/// Clumps that come closer together than this blur into each other anyway.
const LONG_PERIOD: Duration = Duration::from_millis(2);

/// Fewer flows make no clump worth splitting.
const CROWD: usize = 32;
