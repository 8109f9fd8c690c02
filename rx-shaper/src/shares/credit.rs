//! How much unused credit one sender may hold.
//!
//! It must cover the sender's round trip, or the sender could not reach its share. It must also be
//! small, because credit cannot be taken back: what idle senders hold can all arrive at once.

use std::time::Duration;

use carousel_pacer::Timestamp;

use super::hold::Hold;
use super::round_trip::RoundTrip;
use super::{FlowControl, MAX_PACKET};
use crate::AckRule;

#[derive(Debug)]
pub(super) struct Credit {
    /// The rule in force, which is [`AckRule::Window`] while `hold` is suspended.
    rule: AckRule,
    /// Only under [`AckRule::Number`].
    hold: Option<Hold>,
    pub(super) packet: u64,
    /// The most credit that the sender cannot see, because a scaled window is rounded down.
    hidden: u64,
    /// Granted and not yet used.
    unused: u64,
    used: u64,
    /// The part of the first window that is still unused. It is charged only when it is used.
    advance: u64,
    /// Bytes that arrived and that no turn has paid for. Under [`AckRule::Number`] all bytes are
    /// paid for after they arrive, and their acknowledgement waits until then.
    debt: u64,
    /// Credit that was paid for while `hold` was suspended, and so is not charged again.
    prepaid: u64,
    /// The bytes used lately, each fading over a round trip: about one round trip's worth.
    recent: f32,
    updated: Timestamp,
    granted_at: Timestamp,
    /// The last bytes filled their packets or the window, so more are likely to wait behind them.
    has_more: bool,
    /// It has left credit unused for a timeout while it had more, so its path loses packets.
    has_stalled: bool,
    /// It has held credit for two packets at once. Linux sends no packet larger than half of the
    /// widest window that it has seen, and half packets cost everyone on the path double.
    has_held_two: bool,
    pub(super) round_trip: RoundTrip,
}

/// What a turn was spent on, in bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    /// How far the window's edge moves.
    pub(super) granted: u64,
    /// How far a held acknowledgement moves.
    pub(super) acknowledged: u64,
    /// What counts against the rates.
    pub(super) charged: u64,
}

impl Credit {
    pub(super) fn new(now: Timestamp, control: FlowControl) -> Self {
        Self {
            rule: control.rule,
            hold: (control.rule == AckRule::Number).then(|| Hold::new(now)),
            packet: control.packet_size as u64,
            hidden: (1 << control.scale) - 1,
            unused: control.window as u64,
            used: 0,
            advance: control.window as u64,
            debt: 0,
            prepaid: 0,
            recent: 0.0,
            updated: now,
            granted_at: now,
            has_more: false,
            has_stalled: false,
            has_held_two: control.window >= 2 * control.packet_size,
            round_trip: RoundTrip::new(now),
        }
    }

    pub(super) fn debt(&self) -> u64 {
        self.debt
    }

    pub(super) fn spend(&mut self, now: Timestamp, bytes: u64) {
        if bytes > 0 && self.has_more && self.unused >= self.packet + self.hidden {
            self.has_stalled |= now > self.granted_at + self.round_trip.get() + STALL;
        }
        let (advanced, covered) = (bytes.min(self.advance), bytes.min(self.unused));
        self.advance -= advanced;
        self.unused -= covered;
        self.used += covered;
        if let Some(hold) = &mut self.hold {
            hold.arrive(now, bytes);
        }
        self.debt = match self.rule {
            AckRule::Window => (self.debt + advanced)
                .saturating_add(bytes - covered)
                .min(MAX_DEBT),
            AckRule::Number => self.debt + bytes,
        };
        self.round_trip.on_use(now, self.used);
        self.fade(now);
        self.recent += covered as f32;
        if bytes > 0 {
            // TCP's options take up to 3% of a packet.
            let is_full = bytes.next_multiple_of(self.packet) - bytes <= bytes / 32;
            self.has_more = is_full || self.unused <= self.hidden;
        }
    }

    pub(super) fn wants_turn(&self, senders: usize) -> bool {
        let (wanted, unpaid) = match self.rule {
            AckRule::Window => (self.allowance(senders), self.packet),
            AckRule::Number => (self.packet, 1),
        };
        self.unused < wanted + self.hidden || self.debt >= unpaid
    }

    /// Spends a turn of `budget` bytes.
    pub(super) fn take_turn(&mut self, now: Timestamp, budget: u64, senders: usize) -> Turn {
        self.fade(now);
        if let Some(hold) = &mut self.hold {
            if self.rule == AckRule::Window {
                self.prepaid = self.unused;
            }
            self.rule = hold.on_turn(now);
        }
        let repaid = self.debt.min(budget);
        self.debt -= repaid;
        let mut turn = match self.rule {
            AckRule::Window => self.open_window(repaid, budget - repaid, senders),
            AckRule::Number => self.acknowledge(repaid, budget - repaid, senders),
        };
        if turn.granted > 0 {
            self.round_trip.on_grant(now, self.used + self.unused);
            self.granted_at = now;
        }
        self.unused += turn.granted;
        self.has_held_two |= self.unused >= 2 * self.packet + self.hidden;
        if let Some(hold) = &mut self.hold {
            turn.acknowledged = match self.rule {
                AckRule::Window => hold.release(self.unused),
                AckRule::Number => {
                    let refund = self.prepaid.min(repaid);
                    self.prepaid -= refund;
                    turn.charged -= refund;
                    hold.pay(self.debt)
                }
            };
        }
        turn
    }

    fn open_window(&self, repaid: u64, budget: u64, senders: usize) -> Turn {
        let unseen = self.hidden.saturating_sub(self.unused);
        let seen = self.unused.saturating_sub(self.hidden);
        // In whole packets, since senders wait rather than send a short one.
        let wanted = self.allowance(senders).saturating_sub(seen);
        let granted = match budget {
            0 => 0,
            _ if unseen >= budget => budget,
            _ => unseen + wanted.min(budget - unseen).next_multiple_of(self.packet),
        };
        Turn {
            granted,
            acknowledged: 0,
            charged: granted + repaid,
        }
    }

    /// The window slides with the acknowledgement. A sender that sees no loss would fill any
    /// window, faster than its share, so the window grows only while most of it is in flight.
    fn acknowledge(&self, repaid: u64, budget: u64, senders: usize) -> Turn {
        let window = self.unused + self.debt + repaid;
        let lacking = |bytes: u64| (bytes + self.hidden).saturating_sub(window);
        // A window without room for a packet brings nothing to acknowledge, so it is paid for.
        let opening = lacking(self.packet).min(budget);
        let growth = match 2 * self.debt <= window {
            true => lacking(self.allowance(senders)).min(repaid),
            false => 0,
        };
        Turn {
            granted: repaid + growth.max(opening),
            acknowledged: 0,
            charged: repaid + opening,
        }
    }

    /// Whole packets, and at least one. Twice the recent use lets a sender's rate keep rising.
    fn allowance(&self, senders: usize) -> u64 {
        let mut bytes = standing(self.packet, senders) + (2.0 * self.recent) as u64;
        if self.has_more && self.has_stalled {
            // If a grant or its data is lost, the next grant spares the sender a timeout.
            bytes = bytes.max(self.packet + 2 * self.packet.max(self.hidden));
        }
        if self.has_more && !self.has_held_two {
            bytes = bytes.max(2 * self.packet);
        }
        // A connection that only ever sends a request should not cost the others a whole window.
        (bytes.min(self.packet + self.used) / self.packet).max(1) * self.packet
    }

    fn fade(&mut self, now: Timestamp) {
        let elapsed = now.duration_since(self.updated);
        if !elapsed.is_zero() {
            self.recent *= (-elapsed.div_duration_f32(self.round_trip.get())).exp();
            self.updated = now;
        }
    }
}

pub(super) fn first_window(packet: usize, senders: usize) -> usize {
    let packet = packet.clamp(1, MAX_PACKET) as u64;
    standing(packet, senders + 1).min(2 * packet) as usize
}

/// What an idle sender may hold.
fn standing(packet: u64, senders: usize) -> u64 {
    (STANDING_TOTAL / senders.max(1) as u64 / packet).clamp(1, STANDING_PACKETS) * packet
}

/// What all idle senders hold together, unless that is under a packet each. A shallow switch
/// buffer takes it.
pub(super) const STANDING_TOTAL: u64 = 64_000;
/// TCP's initial window: enough that a loss shows in the packets after it.
const STANDING_PACKETS: u64 = 10;
/// More is forgiven, so that a burst of unasked packets does not silence a sender for long.
const MAX_DEBT: u64 = 64_000;
/// Under the shortest retransmission timeout in common use.
const STALL: Duration = Duration::from_millis(150);
