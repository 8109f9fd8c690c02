//! A wheel's settings.

use std::time::Duration;

use crate::time::nanos;

/// The shape of a [`Wheel`](super::Wheel). The default is flat, with slots of 50 µs and a horizon
/// of one second, and holds entries that lie past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WheelConfig {
    pub(crate) kind: WheelKind,
    pub(crate) granularity: Duration,
    pub(super) overflow: Overflow,
    horizon: Option<Duration>,
}

impl WheelConfig {
    /// The default settings.
    pub const fn new() -> Self {
        Self {
            kind: WheelKind::Flat,
            granularity: Duration::from_micros(50),
            overflow: Overflow::Hold,
            horizon: None,
        }
    }

    /// Sets how slots are laid out.
    #[must_use]
    pub const fn with_kind(mut self, kind: WheelKind) -> Self {
        self.kind = kind;
        self
    }

    /// Sets the width of the finest slot, clamped to between 1 ns and 1 s.
    #[must_use]
    pub fn with_granularity(mut self, granularity: Duration) -> Self {
        self.granularity = granularity.clamp(Duration::from_nanos(1), Duration::from_secs(1));
        self
    }

    /// Sets how far ahead an entry can be placed.
    ///
    /// A flat wheel spends 8 bytes on each slot, and stops at 2²⁴ of them. A multi-level wheel
    /// has a fixed size, and by default reaches as far as it can: 2⁴⁰ times its granularity.
    #[must_use]
    pub const fn with_horizon(mut self, horizon: Duration) -> Self {
        self.horizon = Some(horizon);
        self
    }

    /// Sets what happens to an entry past the horizon.
    #[must_use]
    pub const fn with_overflow(mut self, overflow: Overflow) -> Self {
        self.overflow = overflow;
        self
    }

    /// The horizon in ticks.
    pub(super) fn reach(&self) -> u64 {
        let (default, most) = match self.kind {
            WheelKind::Flat => (Duration::from_secs(1), (1 << 24) - 1),
            WheelKind::MultiLevel => (Duration::MAX, 1 << 40),
        };
        nanos(self.horizon.unwrap_or(default))
            .div_ceil(nanos(self.granularity))
            .clamp(1, most)
    }
}

impl Default for WheelConfig {
    fn default() -> Self {
        Self::new()
    }
}

/// How a wheel lays out its slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WheelKind {
    /// One ring of equal slots, as in the Carousel paper.
    Flat,
    /// Rings whose slots double in width, as in the FlowBundler paper.
    ///
    /// An entry goes to the widest slot that its tolerance allows. If it is more than 126 such
    /// slots away it comes out early, by less than 2% of the wait, and the caller inserts it again.
    MultiLevel,
}

/// What a wheel does with an entry past its horizon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// Keep it in the last slot. It comes out early, and the caller inserts it again.
    Hold,
    /// Give it back.
    Refuse,
}
