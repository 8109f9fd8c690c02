//! The receiving half of a connection: bytes in order, the window, and when to acknowledge.
//!
//! A segment's bytes go to the reader if they are next, and otherwise wait in `reassembly`. Under
//! an ingress limit, `credit` decides how far the window opens.

mod credit;
mod reassembly;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use carousel_pacer::Timestamp;

use credit::HeldAck;
use reassembly::Reassembly;

#[derive(Debug)]
pub(super) struct Receiver {
    /// `RCV.NXT`.
    next: u64,
    /// What had arrived in order when the last acknowledgement was sent.
    acknowledged: u64,
    /// The furthest that the window has reached. It never moves back.
    edge: u64,
    scale: u8,
    /// How far grants reach, if they hold the window back.
    granted: Option<u64>,
    held_ack: Option<HeldAck>,
    /// Up to where arrivals have been reported, once they are.
    reported: Option<u64>,
    /// How much may wait for the application. It is a promise, and takes no memory.
    capacity: usize,
    ready: VecDeque<Vec<u8>>,
    ready_bytes: usize,
    /// Exists only while there is a hole.
    reassembly: Option<Box<Reassembly>>,
    /// The position of the peer's FIN.
    fin: Option<u64>,
    /// Bytes that came twice, to be reported once (RFC 2883).
    duplicate: Option<Range<u64>>,
    ack_due: Option<Timestamp>,
    /// How many more segments are acknowledged without delay.
    quick_acks: u8,
    /// What the application has read since when.
    read_bytes: usize,
    read_since: Timestamp,
}

/// What a segment tells the peer about our receiving. Every one comes from [`Receiver::advertise`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Advertisement {
    pub(super) ack: u32,
    pub(super) window: u16,
}

/// The circumstances of a connection that its receiver goes by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Conditions {
    pub(super) now: Timestamp,
    pub(super) mss: usize,
    /// Whether the core's connections together hold too much.
    pub(super) pressure: bool,
}

impl Receiver {
    /// A receiver for the stream that follows the SYN at position `syn`. With a first `window`,
    /// only grants widen it.
    pub(super) fn new(syn: u64, scale: u8, window: Option<u16>) -> Self {
        let edge = syn + 1 + u64::from(window.unwrap_or(INITIAL_WINDOW));
        Self {
            next: syn + 1,
            acknowledged: syn + 1,
            edge,
            granted: window.map(|_| edge),
            held_ack: None,
            reported: None,
            scale,
            capacity: INITIAL_WINDOW.into(),
            ready: VecDeque::new(),
            ready_bytes: 0,
            reassembly: None,
            fin: None,
            duplicate: None,
            ack_due: None,
            quick_acks: QUICK_ACKS,
            read_bytes: 0,
            read_since: Timestamp::ZERO,
        }
    }

    pub(super) fn next(&self) -> u64 {
        self.next
    }

    pub(super) fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// Whether a segment touches the window. Its edges count, so that acknowledgements get through
    /// a window that is full or closed (RFC 9293, section 3.10.7.4).
    pub(super) fn accepts(&self, segment: &Range<u64>) -> bool {
        segment.end >= self.next && segment.start <= self.edge.max(self.next)
    }

    /// Whether everything up to the FIN has arrived.
    pub(super) fn is_finished(&self) -> bool {
        self.fin.is_some_and(|fin| self.next > fin)
    }

    pub(super) fn is_readable(&self) -> bool {
        self.ready_bytes > 0 || self.is_finished()
    }

    /// The payload held, in order or not.
    pub(super) fn held(&self) -> usize {
        self.ready_bytes + self.reassembly.as_ref().map_or(0, |held| held.bytes())
    }

    pub(super) fn ack_due(&self) -> Option<Timestamp> {
        self.ack_due
    }

    /// Takes in payload and perhaps a FIN. Returns whether the segment was out of the ordinary, so
    /// that the sender needs an acknowledgement of its own for it (RFC 5681, section 4.2).
    pub(super) fn receive(&mut self, at: Conditions, start: u64, data: &[u8], fin: bool) -> bool {
        let end = start + data.len() as u64;
        self.note_duplicate(start..end + u64::from(fin));
        let limit = self.fin.unwrap_or(self.edge);
        let fresh = start.max(self.next)..end.min(limit);
        let ordinary = self.reassembly.is_none() && start == self.next && end <= limit;
        let may_hold = start <= self.next || self.has_room_beyond_hole(at.pressure);

        if !fresh.is_empty() && may_hold {
            let data = &data[(fresh.start - start) as usize..(fresh.end - start) as usize];
            if self.reassembly.is_none() && fresh.start == self.next {
                self.deliver(data);
            } else {
                self.reassembly
                    .get_or_insert_default()
                    .insert(fresh.start, data);
            }
        }
        if fin && may_hold && self.fin.is_none() && (self.highest()..=limit).contains(&end) {
            self.fin = Some(end);
            if end > self.next {
                self.reassembly.get_or_insert_default().cover(end..end + 1);
            }
        }
        self.close_holes();

        // Every second segment is acknowledged, with the rest of its batch.
        let prompt = fin || self.quick_acks > 0 || self.ack_due.is_some() || data.len() > at.mss;
        if fin || !ordinary {
            // Behind a held number the sender would misread a loss, or wait in vain to close.
            self.release_ack(self.next);
        }
        if fin || !ordinary || !self.is_holding_ack() {
            self.ack_due = Some(if prompt { at.now } else { at.now + ACK_DELAY });
        }
        self.quick_acks = if ordinary {
            self.quick_acks.saturating_sub(1)
        } else {
            QUICK_ACKS
        };
        !ordinary
    }

    /// Has the next acknowledgement report the part of `segment` that we had already.
    pub(super) fn note_duplicate(&mut self, segment: Range<u64>) {
        let held_until = match &self.reassembly {
            Some(held) if segment.start >= self.next => {
                held.run_at(segment.start).map_or(0, |run| run.end)
            }
            _ => self.next,
        };
        self.duplicate =
            Some(segment.start..segment.end.min(held_until)).filter(|range| !range.is_empty());
        if self.duplicate.is_some() {
            self.release_ack(self.next);
        }
    }

    fn highest(&self) -> u64 {
        self.reassembly
            .as_ref()
            .and_then(|held| held.end())
            .unwrap_or(self.next)
    }

    /// Tiny pieces cost more in bookkeeping than in payload, so their number is bounded too.
    fn has_room_beyond_hole(&self, pressure: bool) -> bool {
        let pieces = self.reassembly.as_ref().map_or(0, |held| held.pieces());
        !pressure && pieces < self.capacity / BYTES_PER_PIECE
    }

    fn deliver(&mut self, data: &[u8]) {
        self.next += data.len() as u64;
        self.ready_bytes += data.len();
        match self.ready.back_mut() {
            Some(last) if last.len() + data.len() <= CHUNK => append(last, data),
            _ => {
                // A full packet seldom comes alone.
                let room = if data.len() > 1000 { BURST_ROOM } else { 0 };
                let mut chunk = Vec::with_capacity(data.len().max(room));
                chunk.extend_from_slice(data);
                self.ready.push_back(chunk);
            }
        }
    }

    fn close_holes(&mut self) {
        if let Some(mut held) = self.reassembly.take() {
            while let Some(piece) = held.pop(self.next) {
                self.deliver(&piece);
            }
            if !held.is_empty() && self.fin != Some(self.next) {
                self.reassembly = Some(held);
            }
        }
        if self.fin == Some(self.next) {
            self.next += 1;
        }
    }

    /// Takes the oldest bytes. `rtt` sets the pace at which the window grows.
    pub(super) fn read(&mut self, at: Conditions, rtt: Duration) -> Option<Bytes> {
        let chunk = self.ready.pop_front()?;
        self.ready_bytes -= chunk.len();
        if self.ready.is_empty() {
            self.ready.shrink_to(4);
        }

        if at.now >= self.read_since + rtt.max(MIN_GROWTH_PERIOD) {
            (self.read_since, self.read_bytes) = (at.now, 0);
        }
        self.read_bytes += chunk.len();
        let largest = MAX_WINDOW.min(usize::from(u16::MAX) << self.scale);
        self.capacity = self.capacity.max(self.read_bytes * HEADROOM).min(largest);

        // An update is worth a packet of its own when it at least doubles the window.
        let open = self.edge.saturating_sub(self.next);
        if self.fin.is_none() && self.next_edge(at).saturating_sub(self.next) > 2 * open {
            self.ack_due = Some(at.now);
        }
        Some(chunk.into())
    }

    /// Drops what the application will never read.
    pub(super) fn discard(&mut self) {
        self.ready = VecDeque::new();
        self.ready_bytes = 0;
    }

    /// Where the window could end now. It opens by whole packets (RFC 9293, section 3.8.6.2.2).
    fn next_edge(&self, at: Conditions) -> u64 {
        let capacity = if at.pressure {
            4 * at.mss
        } else {
            self.capacity
        };
        let edge = self.next + capacity.min(self.capacity).saturating_sub(self.ready_bytes) as u64;
        if edge >= self.edge + at.mss as u64 {
            edge.min(self.granted.unwrap_or(edge)).max(self.edge)
        } else {
            self.edge
        }
    }

    /// The acknowledgement and window for a segment that leaves now.
    pub(super) fn advertise(&mut self, at: Conditions) -> Advertisement {
        self.edge = self.next_edge(at);
        self.acknowledged = self.next;
        self.ack_due = None;
        let ack = self.ack_number();
        self.release_ack(ack);
        // Rounding up would let a peer push the edge on for ever, a few bytes at a time. What
        // rounding down seems to take back is still accepted (RFC 7323, section 2.4).
        let window = self.edge.saturating_sub(ack) >> self.scale;
        Advertisement {
            ack: ack as u32,
            window: window.try_into().unwrap_or(u16::MAX),
        }
    }

    /// The SACK blocks for an acknowledgement that leaves now.
    pub(super) fn blocks(&mut self) -> [Option<(u32, u32)>; 3] {
        let duplicate = self.duplicate.take();
        let held = self.reassembly.as_deref();
        // The run that holds a duplicate must follow it (RFC 2883, section 4).
        let around = duplicate
            .as_ref()
            .and_then(|range| held?.run_at(range.start));
        let others = held
            .into_iter()
            .flat_map(Reassembly::blocks)
            .filter(|run| Some(run) != around.as_ref());
        let mut blocks = duplicate.into_iter().chain(around.clone()).chain(others);
        [(); 3].map(|()| {
            blocks
                .next()
                .map(|block| (block.start as u32, block.end as u32))
        })
    }
}

/// Appends to a chunk, which grows by doubling but not past [`CHUNK`].
fn append(chunk: &mut Vec<u8>, data: &[u8]) {
    if chunk.capacity() - chunk.len() < data.len() {
        chunk.reserve_exact(
            chunk
                .len()
                .min(CHUNK.saturating_sub(chunk.len()))
                .max(data.len()),
        );
    }
    chunk.extend_from_slice(data);
}

/// The most that a SYN can announce.
pub(super) const INITIAL_WINDOW: u16 = u16::MAX;
/// The least scale that can announce [`MAX_WINDOW`].
pub(super) const WINDOW_SCALE: u8 = 8;
/// Enough for 1 Gbit/s at 100 ms.
const MAX_WINDOW: usize = 16_000_000;
/// The window in round trips' worth of reading: a sender in slow start doubles before it hears of
/// the new window, and one that repairs a loss keeps sending for two more round trips.
const HEADROOM: usize = 4;
/// On a shorter path it is the hosts' scheduling that the window has to cover.
const MIN_GROWTH_PERIOD: Duration = Duration::from_millis(2);
/// Small segments are gathered into chunks of up to this size.
const CHUNK: usize = 65_536;
/// Four packets of Ethernet.
const BURST_ROOM: usize = 4 * 1460;
const BYTES_PER_PIECE: usize = 512;
/// Well inside any sender's retransmission timeout.
const ACK_DELAY: Duration = Duration::from_millis(25);
/// A sender that starts, or has just lost a packet, has a small window and waits for each ACK.
const QUICK_ACKS: u8 = 16;
