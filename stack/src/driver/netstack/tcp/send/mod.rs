//! The sending half of a connection: what may leave at a departure.
//!
//! The sender has no queue of unsent data. It takes bytes when the shaper lets the connection
//! depart, and it retransmits only then too, so that every payload byte is paced.

mod buffer;
mod rack;
mod recovery;
mod rtt;
mod scoreboard;
mod timeouts;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use carousel_pacer::{Rate, Timestamp};

use crate::congestion::{CongestionControl, Controller, Feedback, Mark};
use crate::driver::{Path, Sending};
use crate::footprint::Footprint;
use buffer::Buffer;
use rack::Rack;
pub(super) use recovery::Acknowledgement;
use recovery::{Episode, Undo};
use rtt::Rtt;
use scoreboard::{Packet, Scoreboard};
pub(super) use timeouts::Expiry;
use timeouts::Probe;

#[derive(Debug)]
pub(super) struct Sender {
    /// `SND.UNA` and `SND.NXT`.
    unacknowledged: u64,
    next: u64,
    /// Where the peer's window ends, and the widest it has been.
    edge: u64,
    widest_window: u64,
    fin: Fin,
    mss: usize,
    sack: bool,
    buffer: Buffer,
    board: Scoreboard,
    rack: Rack,
    rtt: Rtt,
    controller: Controller,
    episode: Option<Episode>,
    undo: Option<Undo>,
    /// Whether the next retransmission may exceed the congestion window, as an episode's first does
    /// (RFC 6675, section 5, step 4.3).
    urgent: bool,
    /// Without SACK: duplicate ACKs, each of which stands for a packet that has arrived.
    duplicates: usize,
    /// What had been sent at the last timeout: just past `recover` of RFC 6582.
    timed_out_at: u64,
    probe: Probe,
    /// What the retransmission or persist timer counts from, and how often it has doubled.
    timer_base: Timestamp,
    backoff: u8,
    /// The peer has reported a duplicate since the timer last doubled, so it may still be too short.
    was_needless: bool,
    /// Timeouts in a row that brought no progress, or no answer to a window probe.
    unanswered: u8,
    /// When new data last left or was acknowledged.
    active_at: Timestamp,
    sent_packets: u64,
    resent_packets: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fin {
    Open,
    /// Waits for room in the peer's window.
    Wanted,
    /// It is the last position before `next`, and a packet of its own.
    Sent,
}

/// Something to put on the wire.
#[derive(Clone, Debug)]
pub(super) enum Transmission {
    Data(Range<u64>),
    Fin(u64),
}

impl Sender {
    /// A sender for the stream that follows the SYN at position `syn`.
    pub(super) fn new(syn: u64, mss: usize, sack: bool, congestion: CongestionControl) -> Self {
        Self {
            unacknowledged: syn + 1,
            next: syn + 1,
            edge: syn + 1,
            widest_window: 0,
            fin: Fin::Open,
            mss,
            sack,
            buffer: Buffer::default(),
            board: Scoreboard::default(),
            rack: Rack::default(),
            rtt: Rtt::default(),
            controller: Controller::new(congestion, mss),
            episode: None,
            undo: None,
            urgent: false,
            duplicates: 0,
            timed_out_at: 0,
            probe: Probe::Ready,
            timer_base: Timestamp::ZERO,
            backoff: 0,
            was_needless: false,
            unanswered: 0,
            active_at: Timestamp::ZERO,
            sent_packets: 0,
            resent_packets: 0,
        }
    }

    /// Takes what the handshake found out. `timeouts` is how often our SYN went unanswered.
    pub(super) fn start(
        &mut self,
        now: Timestamp,
        window: u64,
        rtt: Option<Duration>,
        timeouts: u8,
    ) {
        (self.edge, self.widest_window) = (self.next + window, window);
        (self.timer_base, self.active_at) = (now, now);
        if let Some(rtt) = rtt {
            self.rtt.sample(rtt);
        }
        // One timeout may only mean a long path (RFC 6928, section 2).
        if timeouts > 1 {
            self.controller.on_lossy_handshake();
        }
        self.inform_controller(now, rtt);
    }

    /// Lowers the window after idle time (RFC 5681, section 4.1).
    pub(super) fn before_departure(&mut self, now: Timestamp, pace: Option<Rate>) {
        self.controller
            .before_departure(now, self.in_flight(), pace);
    }

    pub(super) fn unacknowledged(&self) -> u64 {
        self.unacknowledged
    }

    pub(super) fn next(&self) -> u64 {
        self.next
    }

    /// The position for a segment without data, which a peer that shrank its window still accepts.
    pub(super) fn bare_position(&self) -> u64 {
        // The edge also seems to move back when the peer rounds its window down to its scale.
        if self.next > self.edge + MAX_ROUNDING || self.edge == self.unacknowledged {
            self.edge.min(self.next)
        } else {
            self.next
        }
    }

    /// The acknowledgements that a true peer can send (RFC 5961, section 5.2).
    pub(super) fn accepts(&self, ack: u64) -> bool {
        (self.unacknowledged - self.widest_window..=self.next).contains(&ack)
    }

    pub(super) fn has_sent_fin(&self) -> bool {
        self.fin == Fin::Sent
    }

    /// Whether the peer has acknowledged our FIN.
    pub(super) fn is_finished(&self) -> bool {
        self.has_sent_fin() && self.unacknowledged == self.next
    }

    pub(super) fn is_open(&self) -> bool {
        self.fin == Fin::Open
    }

    pub(super) fn active_at(&self) -> Timestamp {
        self.active_at
    }

    pub(super) fn smoothed_rtt(&self) -> Option<Duration> {
        self.rtt.smoothed()
    }

    pub(super) fn sending(&self) -> Sending {
        Sending {
            window: self.room() > 0,
            queues: false,
            retransmit: self.repair().is_some(),
            rate: self.controller.rate(),
            packet_size: self.mss,
        }
    }

    pub(super) fn add_parts(&self, footprint: &mut Footprint) {
        self.buffer.add_parts(footprint);
        self.board.add_parts(footprint);
    }

    pub(super) fn path(&self) -> Path {
        Path {
            rtt: self.rtt.smoothed().unwrap_or_default(),
            congestion_window: self.controller.window(),
            sent_packets: self.sent_packets,
            lost_packets: self.resent_packets,
        }
    }

    pub(super) fn payload(&self, range: Range<u64>) -> impl Iterator<Item = Bytes> {
        self.buffer.slices(range)
    }

    /// Changes the packet size. Packets in flight that exceed it are sent again, and that is no
    /// sign of congestion.
    pub(super) fn set_mss(&mut self, now: Timestamp, mss: usize) {
        if mss < self.mss {
            self.board.recut(mss);
            self.begin_repair(now);
        }
        self.mss = mss;
        self.controller.set_packet_size(mss);
    }

    pub(super) fn shutdown(&mut self) {
        if self.fin == Fin::Open {
            self.fin = Fin::Wanted;
        }
    }

    /// Lets go of everything, when the connection has failed.
    pub(super) fn abandon(&mut self) {
        self.buffer = Buffer::default();
        self.board = Scoreboard::default();
    }

    /// A FIN that is due, for the first time or again. It has no payload to pace.
    pub(super) fn take_fin(&mut self, now: Timestamp) -> Option<Transmission> {
        if self.fin == Fin::Wanted && self.next < self.edge {
            self.fin = Fin::Sent;
            return Some(Transmission::Fin(self.advance(now, 1).start));
        }
        let due = self.has_sent_fin()
            && self
                .repair()
                .is_some_and(|(_, packet)| packet.end == self.next);
        if due { self.take_repair(now, 1) } else { None }
    }

    /// The next retransmission, if one is due and no longer than `budget`.
    pub(super) fn take_repair(&mut self, now: Timestamp, budget: usize) -> Option<Transmission> {
        let (number, &packet) = self
            .repair()
            .filter(|(_, packet)| usize::from(packet.len) <= budget)?;
        let range = packet.range();
        let mark = self.mark(now, packet.len.into());
        self.board.resend(number, mark);
        self.resent_packets += 1;
        self.urgent = false;
        if self.probe == Probe::Due {
            self.probe = Probe::Resent { end: range.end };
            self.timer_base = now;
        } else if let Some(undo) = &mut self.undo {
            undo.on_resent(now, packet.len.into());
        }
        if range.start == self.unacknowledged {
            self.timer_base = now;
        }
        Some(match self.has_sent_fin() && range.end == self.next {
            true => Transmission::Fin(range.start),
            false => Transmission::Data(range),
        })
    }

    /// Takes new bytes from the front of `data`: at most `budget`, and what the windows allow.
    pub(super) fn take_new(
        &mut self,
        now: Timestamp,
        data: &[Bytes],
        budget: usize,
    ) -> Option<Range<u64>> {
        let offered: usize = data.iter().map(Bytes::len).sum();
        let mut len = offered.min(budget).min(self.room());
        if len < offered && len > self.mss {
            len -= len % self.mss;
        }
        if len == 0 {
            return None;
        }
        let range = self.advance(now, len as u64);
        self.buffer.push(range.clone(), data);
        Some(range)
    }

    /// Whether what [`Self::take_repair`] offers is a tail loss probe, for which new data is the
    /// better choice (RFC 8985, section 7.3).
    pub(super) fn is_probing(&self) -> bool {
        self.probe == Probe::Due
    }

    fn advance(&mut self, now: Timestamp, len: u64) -> Range<u64> {
        if self.board.len() == 0 {
            self.timer_base = now;
        }
        let range = self.next..self.next + len;
        let mark = self.mark(now, len);
        self.board.push(range.clone(), self.mss, mark);
        (self.next, self.active_at) = (range.end, now);
        if self.probe == Probe::Due {
            (self.probe, self.timer_base) = (Probe::New, now);
        }
        range
    }

    fn mark(&mut self, now: Timestamp, len: u64) -> Mark {
        self.sent_packets += len.div_ceil(self.mss as u64);
        self.controller.on_sent(now, len, self.in_flight())
    }

    /// How many new bytes may leave. What is lost goes first (RFC 6675, section 4, `NextSeg`).
    fn room(&self) -> usize {
        if self.fin != Fin::Open
            || self.board.len() >= MAX_PACKETS
            || self.board.first_lost().is_some()
        {
            return 0;
        }
        let mss = self.mss as u64;
        let congestion = self.controller.window().saturating_sub(self.in_flight());
        let congestion = if self.is_probing() {
            congestion.max(mss)
        } else {
            congestion
        };
        let edge = self.edge.min(self.unacknowledged + MAX_OUTSTANDING);
        let room = congestion.min(edge.saturating_sub(self.next));
        // A sliver of window waits for the ACK that widens it (RFC 9293, section 3.8.6.2.1).
        if room < mss && self.board.len() > 0 {
            0
        } else {
            room as usize
        }
    }

    /// The packet to send again, if the windows allow it.
    fn repair(&self) -> Option<(u64, &Packet)> {
        if self.is_probing() {
            return self.board.tail();
        }
        self.board.first_lost().filter(|(_, packet)| {
            let fits = self.in_flight() + u64::from(packet.len) <= self.controller.window();
            (fits || self.urgent) && packet.range().start < self.edge
        })
    }

    /// Each duplicate ACK makes room for a packet. Before a recovery that is limited transmit
    /// (RFC 3042, section 2), and within one it inflates the window (RFC 5681, section 3.2).
    fn in_flight(&self) -> u64 {
        self.board
            .in_flight()
            .saturating_sub((self.duplicates * self.mss) as u64)
    }

    fn inform_controller(&mut self, now: Timestamp, rtt: Option<Duration>) {
        self.controller.on_feedback(&Feedback {
            now,
            in_flight: self.in_flight(),
            rtt,
            smoothed_rtt: self.rtt.smoothed(),
            recovering: self.episode.is_some_and(|episode| episode.holds_window()),
        });
    }
}

/// Gives back the memory of a queue that has been much longer than it is.
fn trim<T>(queue: &mut VecDeque<T>) {
    if queue.capacity() > 4 * queue.len().max(2) {
        queue.shrink_to(2 * queue.len());
    }
}

/// The most that a connection keeps for retransmission, however wide the peer's window.
const MAX_OUTSTANDING: u64 = 32_000_000;
const MAX_PACKETS: usize = 32_768;
/// The unit of the largest window scale.
const MAX_ROUNDING: u64 = 1 << 14;
