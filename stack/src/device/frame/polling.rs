//! When to look again at a device that cannot wake its core.

use std::time::Duration;

use carousel_pacer::Timestamp;

/// Looks often while the device is active, and ever less often once it is not.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Polling {
    active_at: Timestamp,
    looked_at: Timestamp,
}

impl Polling {
    pub(crate) fn looked(&mut self, now: Timestamp, was_active: bool) {
        self.looked_at = now;
        if was_active {
            self.active_at = now;
        }
    }

    /// Whatever comes next waits for at most a quarter of the silence before it.
    pub(crate) fn next(&self) -> Timestamp {
        let silence = self.looked_at.duration_since(self.active_at);
        self.looked_at + (silence / 4).clamp(SHORTEST, LONGEST)
    }
}

/// A shorter sleep costs as much as spinning.
const SHORTEST: Duration = Duration::from_micros(25);
const LONGEST: Duration = Duration::from_millis(1);
