//! When to look again at a device that cannot wake its core.

use std::time::Duration;

use carousel_pacer::Timestamp;

/// Looks often while the device is active, and ever less often once it is not.
///
/// Under bulk traffic it also looks less often, as a NIC moderates its interrupts. Each look then
/// finds a batch, and the core does not spend its time going to sleep.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Polling {
    active_at: Timestamp,
    looked_at: Timestamp,
    /// The frames that have moved lately, each fading over [`MEMORY`].
    recent: f32,
}

impl Polling {
    /// Notes a look at the device, at which so many `frames` moved.
    pub(crate) fn looked(&mut self, now: Timestamp, frames: usize) {
        if now > self.looked_at {
            let elapsed = now.duration_since(self.looked_at);
            self.recent *= MEMORY.div_duration_f32(MEMORY + elapsed);
            self.looked_at = now;
        }
        if frames > 0 {
            self.active_at = now;
            self.recent += frames as f32;
        }
    }

    /// Whatever comes next waits for at most a quarter of the silence before it, or for a batch.
    pub(crate) fn next(&self) -> Timestamp {
        let silence = self.looked_at.duration_since(self.active_at);
        let steps = (self.recent as u32 / FRAMES_A_STEP).clamp(1, MAX_STEPS);
        self.looked_at + (silence / 4).clamp(SHORTEST * steps, LONGEST)
    }
}

/// A shorter sleep costs as much as spinning.
const SHORTEST: Duration = Duration::from_micros(25);
const LONGEST: Duration = Duration::from_millis(1);

const MEMORY: Duration = Duration::from_millis(2);

/// The sleep grows by [`SHORTEST`] for each 50,000 frames a second, so that one exchange after
/// another never lengthens it.
const FRAMES_A_STEP: u32 = 100;

/// In 100 µs, full frames at 40 Gbit/s fill a third of a ring of 1,024.
const MAX_STEPS: u32 = 4;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bulk_traffic_and_silence_lengthen_the_sleep() {
        let (mut polling, mut now) = (Polling::default(), Timestamp::ZERO);
        for (frames, micros) in [(2, 25), (64, 100), (2, 25), (0, 1000), (1, 25)] {
            for _ in 0..500 {
                now = polling.next();
                polling.looked(now, frames);
            }
            assert_eq!(polling.next().duration_since(now).as_micros(), micros);
        }
    }
}
