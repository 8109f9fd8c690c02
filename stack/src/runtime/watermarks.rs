//! How much may wait in a send queue.

use std::time::Duration;

use carousel_pacer::Rate;

/// The levels between which a send queue is kept: a time at the connection's rate, not a size.
///
/// What waits in a queue can no longer be reordered, holds memory, and is cold by its departure. So a
/// writer may fill the queue only to the high mark, and is woken when it has fallen to the low one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Watermarks {
    burst: usize,
    rate: Option<Rate>,
}

impl Watermarks {
    /// For a connection whose rate is not known, because it has not departed since that last changed.
    pub(crate) const LEAST: Self = Self::new(2 * 1460, None);

    /// For a connection whose last departure was offered `burst` bytes at `rate`.
    pub(crate) const fn new(burst: usize, rate: Option<Rate>) -> Self {
        Self { burst, rate }
    }

    pub(crate) fn burst(self) -> usize {
        self.burst
    }

    /// The same, with a burst of at least four packets always in hand.
    ///
    /// A core that cannot keep up doubles its flows' bursts in two halves, so that they stay spread
    /// out. A flow that had too little queued for that would fall in step with the other half.
    pub(crate) fn ready_to_double(self) -> Self {
        Self::new(self.burst.max(2 * Self::LEAST.burst), self.rate)
    }

    /// At least a burst, so that the next departure is full even if the writer runs after it.
    pub(crate) fn low(self) -> usize {
        self.bytes_in(REFILL_TIME)
            .clamp(self.burst, self.high() / 2)
    }

    pub(crate) fn high(self) -> usize {
        let most = (4 * self.burst).max(WORTH_A_WAKE_UP);
        self.bytes_in(QUEUE_TIME).clamp(2 * self.burst, most)
    }

    fn bytes_in(self, time: Duration) -> usize {
        let bits = self.rate.map_or(0, Rate::bits_per_second);
        (bits / 8000).saturating_mul(time.as_millis() as u64) as usize
    }
}

/// What a full queue lasts, unless that is under two bursts.
pub(super) const QUEUE_TIME: Duration = Duration::from_millis(20);

/// What a writer has to come back in, once woken.
const REFILL_TIME: Duration = Duration::from_millis(2);

/// Beside the cost of sending this much, waking the writer is nothing.
const WORTH_A_WAKE_UP: usize = 64 << 10;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_stream_always_has_a_doubled_burst_in_hand() {
        let marks = Watermarks::new(2 * 1452, Some(Rate::from_kbit(500)));
        assert_eq!((marks.low(), marks.high()), (2 * 1452, 4 * 1452));
        assert!(marks.ready_to_double().low() >= 4 * 1452);
    }
}
