//! How much unused credit one sender may hold.
//!
//! It must cover the sender's round trip, or the sender could not reach its share. It must also be
//! small, because credit cannot be taken back: what idle senders hold can all arrive at once.

use std::time::Duration;

use carousel_pacer::Timestamp;

#[derive(Debug)]
pub(super) struct Credit {
    /// Granted and not yet used.
    unused: u64,
    used: u64,
    /// The part of the first window that is still unused. It is charged only when it is used.
    advance: u64,
    /// Bytes that arrived and that no turn has paid for.
    debt: u64,
    /// The bytes used lately, each fading over a round trip: about one round trip's worth.
    recent: f32,
    updated: Timestamp,
    /// The grant being timed: the value of `used` at which it starts, and when it was made.
    timed: Option<(u64, Timestamp)>,
    round_trip: RecentMin,
}

impl Credit {
    pub(super) fn new(now: Timestamp, window: u64) -> Self {
        Self {
            unused: window,
            used: 0,
            advance: window,
            debt: 0,
            recent: 0.0,
            updated: now,
            timed: None,
            round_trip: RecentMin {
                periods: [MAX_ROUND_TRIP; 2],
                since: now,
            },
        }
    }

    pub(super) fn debt(&self) -> u64 {
        self.debt
    }

    pub(super) fn spend(&mut self, now: Timestamp, bytes: u64) {
        let (advanced, covered) = (bytes.min(self.advance), bytes.min(self.unused));
        self.advance -= advanced;
        self.unused -= covered;
        self.used += covered;
        self.debt = (self.debt + advanced)
            .saturating_add(bytes - covered)
            .min(MAX_DEBT);
        if let Some((_, granted_at)) = self.timed.take_if(|(start, _)| self.used > *start) {
            self.round_trip.record(now, now.duration_since(granted_at));
        }
        self.fade(now);
        self.recent += covered as f32;
    }

    pub(super) fn wants_turn(&self, packet: u64, senders: usize) -> bool {
        self.unused < self.allowance(packet, senders) || self.debt >= packet
    }

    /// Spends a turn of `budget` bytes. Returns the new credit, and the debt repaid.
    pub(super) fn take_turn(
        &mut self,
        now: Timestamp,
        budget: u64,
        packet: u64,
        senders: usize,
    ) -> (u64, u64) {
        self.fade(now);
        let repaid = self.debt.min(budget);
        self.debt -= repaid;
        // In whole packets, since senders wait rather than send a short one.
        let wanted = self.allowance(packet, senders).saturating_sub(self.unused);
        let granted = wanted.min(budget - repaid).next_multiple_of(packet);
        if granted > 0 {
            self.timed.get_or_insert((self.used + self.unused, now));
        }
        self.unused += granted;
        (granted, repaid)
    }

    /// Whole packets, and at least one. Twice the recent use lets a sender double each round trip.
    fn allowance(&self, packet: u64, senders: usize) -> u64 {
        let bytes = standing(packet, senders) + (2.0 * self.recent) as u64;
        // A connection that only ever sends a request should not cost the others a whole window.
        (bytes.min(packet + self.used) / packet).max(1) * packet
    }

    fn fade(&mut self, now: Timestamp) {
        let elapsed = now.duration_since(self.updated);
        if !elapsed.is_zero() {
            self.recent *= (-elapsed.div_duration_f32(self.round_trip.get() + JITTER)).exp();
            self.updated = now;
        }
    }
}

pub(super) fn first_window(packet: usize, senders: usize) -> usize {
    let packet = packet.clamp(1, super::MAX_PACKET) as u64;
    standing(packet, senders + 1).min(2 * packet) as usize
}

/// What an idle sender may hold.
fn standing(packet: u64, senders: usize) -> u64 {
    (STANDING_TOTAL / senders.max(1) as u64 / packet).clamp(1, STANDING_PACKETS) * packet
}

/// The shortest time from a grant to its use, in this period and the last. Longer times only show
/// that the sender had credit to spare.
#[derive(Debug)]
struct RecentMin {
    periods: [Duration; 2],
    since: Timestamp,
}

impl RecentMin {
    fn get(&self) -> Duration {
        self.periods[0].min(self.periods[1])
    }

    fn record(&mut self, now: Timestamp, sample: Duration) {
        if now >= self.since + PERIOD {
            (self.periods, self.since) = ([MAX_ROUND_TRIP, self.periods[0]], now);
        }
        self.periods[0] = self.periods[0].min(sample);
    }
}

/// What all idle senders hold together, unless that is under a packet each. A shallow switch
/// buffer takes it.
const STANDING_TOTAL: u64 = 64_000;
/// TCP's initial window: enough that a loss shows in the packets after it.
const STANDING_PACKETS: u64 = 10;
/// Added to the round trip, for the scheduling of the two hosts.
const JITTER: Duration = Duration::from_millis(1);
const MAX_ROUND_TRIP: Duration = Duration::from_millis(500);
const PERIOD: Duration = Duration::from_secs(5);
/// More is forgiven, so that a burst of unasked packets does not silence a sender for long.
const MAX_DEBT: u64 = 64_000;
