//! A shaper's settings.

use std::num::NonZeroU32;

use super::BURST_TIME;
use crate::{Rate, WheelConfig};

/// How a [`Shaper`](super::Shaper) works, as opposed to the rates it enforces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShaperConfig {
    pub(super) wheel: WheelConfig,
    burst: Option<NonZeroU32>,
}

impl ShaperConfig {
    /// The default wheel, and bursts of 250 µs at the flow's rate but at least two packets.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the wheel. A shaper never drops, so it holds stamps past the horizon in any case.
    #[must_use]
    pub fn with_wheel(mut self, wheel: WheelConfig) -> Self {
        self.wheel = wheel;
        self
    }

    /// Sets the packets in a segment, whatever the rate. No segment exceeds 64,000 bytes.
    #[must_use]
    pub fn with_burst(mut self, packets: NonZeroU32) -> Self {
        self.burst = Some(packets);
        self
    }

    /// The bytes in a segment of a flow that goes at `rate`.
    #[inline]
    pub(super) fn budget(&self, rate: Option<Rate>, packet_size: u32) -> u32 {
        let size = u64::from(packet_size);
        let bytes = match (self.burst, rate) {
            (Some(packets), _) => u64::from(packets.get()) * size,
            (None, Some(rate)) => rate.bytes_in(BURST_TIME).max(MIN_PACKETS * size),
            (None, None) => u64::MAX,
        };
        bytes.min(MAX_SEGMENT.into()) as u32 / packet_size * packet_size
    }
}

/// What one segmentation offload can carry, with room for headers.
pub(super) const MAX_SEGMENT: u32 = 64_000;

/// Receivers acknowledge every second packet at once, and delay the acknowledgement of one alone.
const MIN_PACKETS: u64 = 2;
