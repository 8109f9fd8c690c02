//! How far an acknowledgement number may move under [`AckRule::Number`].
//!
//! A sender takes an acknowledgement that is held for long as a loss, and sends again. So where
//! turns are far apart, as among a thousand senders, bytes are acknowledged as they arrive and only
//! the window waits, as under [`AckRule::Window`].

use std::time::Duration;

use carousel_pacer::Timestamp;

use crate::AckRule;

#[derive(Debug)]
pub(super) struct Hold {
    arrived: u64,
    /// How far the number may reach. It is beyond `arrived` by credit that was paid in advance.
    allowed: u64,
    /// The last turn, or the first arrival after it.
    waiting_since: Timestamp,
    has_arrived_since_turn: bool,
    /// How many more turns must come promptly before acknowledgements are held again.
    suspended_for: u8,
}

impl Hold {
    pub(super) fn new(now: Timestamp) -> Self {
        Self {
            arrived: 0,
            allowed: 0,
            waiting_since: now,
            has_arrived_since_turn: false,
            suspended_for: 0,
        }
    }

    pub(super) fn arrive(&mut self, now: Timestamp, bytes: u64) {
        let is_waiting = self.arrived > self.allowed;
        if bytes > 0 && !std::mem::replace(&mut self.has_arrived_since_turn, true) && !is_waiting {
            self.waiting_since = now;
        }
        self.arrived += bytes;
    }

    /// The rule for a turn that comes `now`.
    pub(super) fn on_turn(&mut self, now: Timestamp) -> AckRule {
        let waited = now.duration_since(self.waiting_since);
        (self.waiting_since, self.has_arrived_since_turn) = (now, false);
        if waited > LONG_WAIT {
            self.suspended_for = PROMPT_TURNS;
        } else if waited < LONG_WAIT / 2 {
            self.suspended_for = self.suspended_for.saturating_sub(1);
        }
        match self.suspended_for {
            0 => AckRule::Number,
            _ => AckRule::Window,
        }
    }

    /// Allows all that has arrived but for `debt`. Returns how far that moves the number.
    pub(super) fn pay(&mut self, debt: u64) -> u64 {
        self.allow(self.arrived.saturating_sub(debt))
    }

    /// Allows all that has arrived, and the `credit` still to come. Returns the same.
    pub(super) fn release(&mut self, credit: u64) -> u64 {
        self.allow(self.arrived + credit)
    }

    fn allow(&mut self, position: u64) -> u64 {
        let moved = position.saturating_sub(self.allowed);
        self.allowed += moved;
        moved
    }
}

/// Linux's shortest delay of an acknowledgement, which every sender therefore bears.
const LONG_WAIT: Duration = Duration::from_millis(40);

/// One prompt turn says little, since a sender that comes back from a pause is served first.
const PROMPT_TURNS: u8 = 8;
