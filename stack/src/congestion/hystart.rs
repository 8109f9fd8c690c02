//! HyStart++ (RFC 9406): leaves slow start when the delay rises, before the queue overflows.

use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub(super) struct HyStart {
    last_round_min: Option<Duration>,
    round_min: Option<Duration>,
    samples: u32,
    caution: Option<Caution>,
}

/// Conservative slow start, which finds out whether a rise in delay lasts.
#[derive(Clone, Copy, Debug)]
struct Caution {
    baseline: Duration,
    rounds: u8,
}

impl HyStart {
    /// How much the window grows for `delivered` bytes, or `None` when slow start is over.
    pub(super) fn growth(
        &mut self,
        delivered: u64,
        rtt: Option<Duration>,
        starts_round: bool,
    ) -> Option<u64> {
        if starts_round {
            self.last_round_min = self.round_min.take();
            self.samples = 0;
            if let Some(caution) = &mut self.caution {
                caution.rounds += 1;
                if caution.rounds >= CAUTIOUS_ROUNDS {
                    return None;
                }
            }
        }
        if let Some(rtt) = rtt {
            self.sample(rtt);
        }
        Some(match self.caution {
            Some(_) => delivered / CAUTIOUS_DIVISOR,
            None => delivered,
        })
    }

    fn sample(&mut self, rtt: Duration) {
        let min = self.round_min.map_or(rtt, |min| min.min(rtt));
        self.round_min = Some(min);
        self.samples = self.samples.saturating_add(1);
        if self.samples < SAMPLES_PER_ROUND {
            return;
        }
        match (self.caution, self.last_round_min) {
            (Some(caution), _) if min < caution.baseline => self.caution = None,
            (None, Some(last)) if min >= last + (last / 8).clamp(MIN_RISE, MAX_RISE) => {
                self.caution = Some(Caution {
                    baseline: min,
                    rounds: 0,
                });
            }
            _ => {}
        }
    }
}

// The values of section 4.3.
const MIN_RISE: Duration = Duration::from_millis(4);
const MAX_RISE: Duration = Duration::from_millis(16);
const SAMPLES_PER_ROUND: u32 = 8;
const CAUTIOUS_DIVISOR: u64 = 4;
const CAUTIOUS_ROUNDS: u8 = 5;
