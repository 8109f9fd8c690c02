//! A shaper's settings.

use std::mem;
use std::num::NonZeroU32;
use std::time::Duration;

use super::BURST_TIME;
use crate::{Rate, Timestamp, WheelConfig};

/// How a [`Shaper`](super::Shaper) works, as opposed to the rates it enforces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShaperConfig {
    pub(super) wheel: WheelConfig,
    burst: Option<NonZeroU32>,
}

impl ShaperConfig {
    /// The default wheel, and bursts of 250 µs at the flow's rate but at least two packets.
    ///
    /// While the caller keeps coming too late to hold a flow to its rate, that floor is four.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the wheel. A shaper never drops, so it holds stamps past the horizon in any case.
    #[must_use]
    pub fn with_wheel(mut self, wheel: WheelConfig) -> Self {
        self.wheel = wheel;
        self
    }

    /// Sets the packets in a segment, whatever the rate. No segment exceeds 64,000 bytes. Among many
    /// slow flows, one early segment of each may be shorter, so that they do not stay in step.
    #[must_use]
    pub fn with_burst(mut self, packets: NonZeroU32) -> Self {
        self.burst = Some(packets);
        self
    }

    /// The bytes in a segment of a flow that goes at `rate`.
    #[inline]
    pub(super) fn budget(&self, rate: Option<Rate>, packet_size: u32, min_packets: u64) -> u32 {
        let size = u64::from(packet_size);
        let bytes = match (self.burst, rate) {
            (Some(packets), _) => u64::from(packets.get()) * size,
            (None, Some(rate)) => rate.bytes_in(BURST_TIME).max(min_packets * size),
            (None, None) => u64::MAX,
        };
        bytes.min(MAX_SEGMENT.into()) as u32 / packet_size * packet_size
    }
}

/// Whether the caller has lately been too slow to hold a flow to its rate.
///
/// A departure costs about the same whatever it carries, so a caller that is short of time can
/// keep the rate only with fewer of them. One stall is not that, and leaves the bursts as they are.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Overload {
    /// A departure was late, and the flow has been behind its schedule ever since.
    warned: bool,
    /// Departures still to go before the larger bursts begin.
    small_turns: u8,
    until: Timestamp,
}

impl Overload {
    /// Notes a departure that is `debt` behind the schedule and `lateness` behind its stamp, and
    /// returns the least packets for it.
    #[inline]
    pub(super) fn min_packets(
        &mut self,
        now: Timestamp,
        packet_time: impl Fn() -> Duration,
        debt: Duration,
        lateness: Duration,
        is_odd: bool,
    ) -> u64 {
        // The first test spares a punctual flow the division.
        if debt < BURST_TIME || debt / (MIN_PACKETS as u32) < packet_time() {
            self.warned = false;
        } else if lateness >= packet_time() && mem::replace(&mut self.warned, true) {
            // All flows find the overload at once. Half of them wait a turn longer, or all would
            // send double in one period and nothing in the next, from then on.
            if mem::replace(&mut self.until, now + OVERLOAD_MEMORY) <= now {
                self.small_turns = 1 + u8::from(is_odd);
            }
        }
        if self.small_turns > 0 {
            self.small_turns -= 1;
            return MIN_PACKETS;
        }
        match now < self.until {
            true => 2 * MIN_PACKETS,
            false => MIN_PACKETS,
        }
    }
}

/// Going back at once would keep the caller at its limit, with no time to spare for a stall.
const OVERLOAD_MEMORY: Duration = Duration::from_secs(10);

/// What one segmentation offload can carry, with room for headers.
pub(super) const MAX_SEGMENT: u32 = 64_000;

/// Receivers acknowledge every second packet at once, and delay the acknowledgement of one alone.
const MIN_PACKETS: u64 = 2;
