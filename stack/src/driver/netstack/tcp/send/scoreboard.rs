//! The fate of each packet that is not yet acknowledged.
//!
//! Whatever a peer acknowledges, and in whatever order, an acknowledgement costs amortised
//! logarithmic time in the packets outstanding, and never adds a record.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::ops::Range;

use carousel_pacer::Timestamp;

use crate::congestion::Mark;
use crate::footprint::Footprint;

#[derive(Debug, Default)]
pub(super) struct Scoreboard {
    /// In sequence order, without gaps. A packet's number is its index plus `first`.
    packets: VecDeque<Packet>,
    first: u64,
    /// No packet before this number is in flight for the first time.
    unjudged: u64,
    /// Retransmissions in the order they left. An entry is void if the packet has left again since.
    resent: VecDeque<(u64, Timestamp)>,
    lost: BTreeSet<u64>,
    in_flight: u64,
    sacked: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Packet {
    pub(super) end: u64,
    pub(super) len: u16,
    /// Of the latest transmission.
    pub(super) mark: Mark,
    pub(super) resent: bool,
    pub(super) fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    InFlight,
    Lost,
    /// So are all of the `run` packets that start with this one.
    Sacked {
        run: u16,
    },
}

impl Packet {
    pub(super) fn range(&self) -> Range<u64> {
        self.end - u64::from(self.len)..self.end
    }

    /// Orders packets by when they left (RFC 8985, section 6.2).
    pub(super) fn order(&self) -> (Timestamp, u64) {
        (self.mark.sent_at, self.end)
    }
}

impl Scoreboard {
    pub(super) fn len(&self) -> usize {
        self.packets.len()
    }

    /// Bytes that are neither delivered nor lost: `pipe` in RFC 6675.
    pub(super) fn add_parts(&self, footprint: &mut Footprint) {
        footprint.add_queue(&self.packets);
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.in_flight
    }

    /// How many packets were delivered beyond a hole.
    pub(super) fn sacked(&self) -> usize {
        self.sacked
    }

    pub(super) fn head(&self) -> Option<(u64, &Packet)> {
        Some((self.first, self.packets.front()?))
    }

    pub(super) fn tail(&self) -> Option<(u64, &Packet)> {
        let last = self.packets.back()?;
        Some((self.first + self.packets.len() as u64 - 1, last))
    }

    pub(super) fn first_lost(&self) -> Option<(u64, &Packet)> {
        let &number = self.lost.first()?;
        Some((number, self.get(number)?))
    }

    fn get(&self, number: u64) -> Option<&Packet> {
        self.packets.get(number.checked_sub(self.first)? as usize)
    }

    /// Records new data, which leaves in packets of `mss` bytes.
    pub(super) fn push(&mut self, range: Range<u64>, mss: usize, mark: Mark) {
        self.in_flight += range.end - range.start;
        let template = Packet {
            end: 0,
            len: 0,
            mark,
            resent: false,
            fate: Fate::InFlight,
        };
        self.packets.extend(cut(range, mss, template));
    }

    /// Records that a packet has left again.
    pub(super) fn resend(&mut self, number: u64, mark: Mark) {
        let index = (number - self.first) as usize;
        self.set_fate(index, Fate::InFlight);
        let packet = &mut self.packets[index];
        (packet.mark, packet.resent) = (mark, true);
        self.resent.push_back((number, mark.sent_at));
    }

    /// Drops all before `position`, and reports what of it had not been delivered before.
    pub(super) fn acknowledge(&mut self, position: u64, mut delivered: impl FnMut(&Packet)) {
        while let Some(&packet) = self
            .packets
            .front()
            .filter(|packet| packet.range().start < position)
        {
            let left = packet.end.saturating_sub(position) as u16;
            let part = Packet {
                end: packet.end.min(position),
                len: packet.len - left,
                ..packet
            };
            if !matches!(packet.fate, Fate::Sacked { .. }) {
                delivered(&part);
            }
            self.count_out(self.first, &packet);
            if left > 0 {
                self.packets[0].len = left;
                self.count_in(
                    self.first,
                    &Packet {
                        len: left,
                        ..packet
                    },
                );
                break;
            }
            self.packets.pop_front();
            self.first += 1;
        }
    }

    /// Marks the packets that lie wholly in `block`, and reports those that are news.
    pub(super) fn sack(&mut self, block: Range<u64>, mut delivered: impl FnMut(&Packet)) {
        let mut index = self
            .packets
            .partition_point(|packet| packet.range().start < block.start);
        while let Some(&packet) = self
            .packets
            .get(index)
            .filter(|packet| packet.end <= block.end)
        {
            let Fate::Sacked { mut run } = packet.fate else {
                delivered(&packet);
                self.set_fate(index, Fate::Sacked { run: 1 });
                index += 1;
                continue;
            };
            // Joining runs in pairs halves the next walk, as in a union-find.
            if let Some(Fate::Sacked { run: more }) = self
                .packets
                .get(index + usize::from(run))
                .map(|next| next.fate)
            {
                run = run.saturating_add(more);
                self.packets[index].fate = Fate::Sacked { run };
            }
            index += usize::from(run);
        }
    }

    /// The packet that has been in flight the longest.
    pub(super) fn oldest_in_flight(&mut self) -> Option<(u64, Packet)> {
        self.unjudged = self.unjudged.max(self.first);
        while self
            .get(self.unjudged)
            .is_some_and(|packet| packet.resent || packet.fate != Fate::InFlight)
        {
            self.unjudged += 1;
        }
        while let Some(&(number, at)) = self.resent.front()
            && self
                .get(number)
                .is_none_or(|packet| packet.fate != Fate::InFlight || packet.mark.sent_at != at)
        {
            self.resent.pop_front();
        }
        let candidates = [
            Some(self.unjudged),
            self.resent.front().map(|&(number, _)| number),
        ];
        candidates
            .into_iter()
            .filter_map(|number| Some((number?, *self.get(number?)?)))
            .min_by_key(|(_, packet)| packet.order())
    }

    pub(super) fn lose(&mut self, number: u64) {
        self.set_fate((number - self.first) as usize, Fate::Lost);
    }

    /// Takes everything in flight for lost. If the first packet counts as delivered, the peer has
    /// dropped what it reported, and all its reports are void (RFC 2018, section 8).
    pub(super) fn lose_all(&mut self) {
        if self
            .head()
            .is_some_and(|(_, head)| matches!(head.fate, Fate::Sacked { .. }))
        {
            (0..self.packets.len()).for_each(|index| self.set_fate(index, Fate::Lost));
        }
        while let Some((number, _)) = self.oldest_in_flight() {
            self.lose(number);
        }
    }

    /// Takes back the losses that have not led to a retransmission.
    pub(super) fn revive(&mut self) {
        for number in self.lost.clone() {
            if self.get(number).is_some_and(|packet| !packet.resent) {
                self.set_fate((number - self.first) as usize, Fate::InFlight);
                self.unjudged = self.unjudged.min(number);
            }
        }
    }

    /// Cuts packets down to `mss` bytes. Those that were longer cannot have passed, and are lost.
    pub(super) fn recut(&mut self, mss: usize) {
        for mut packet in mem::take(self).packets {
            packet.fate = match packet.fate {
                Fate::Sacked { .. } => Fate::Sacked { run: 1 },
                _ if usize::from(packet.len) > mss => Fate::Lost,
                fate => fate,
            };
            for piece in cut(packet.range(), mss, packet) {
                let number = self.packets.len() as u64;
                self.packets.push_back(piece);
                self.count_in(number, &piece);
                if piece.resent {
                    self.resent.push_back((number, piece.mark.sent_at));
                }
            }
        }
        self.resent.make_contiguous().sort_by_key(|&(_, at)| at);
    }

    pub(super) fn trim(&mut self) {
        if self.packets.is_empty() {
            self.resent = VecDeque::new();
            self.lost = BTreeSet::new();
        }
        super::trim(&mut self.packets);
    }

    fn set_fate(&mut self, index: usize, fate: Fate) {
        let (number, packet) = (self.first + index as u64, self.packets[index]);
        self.count_out(number, &packet);
        self.packets[index].fate = fate;
        self.count_in(number, &Packet { fate, ..packet });
    }

    fn count_in(&mut self, number: u64, packet: &Packet) {
        match packet.fate {
            Fate::InFlight => self.in_flight += u64::from(packet.len),
            Fate::Lost => _ = self.lost.insert(number),
            Fate::Sacked { .. } => self.sacked += 1,
        }
    }

    fn count_out(&mut self, number: u64, packet: &Packet) {
        match packet.fate {
            Fate::InFlight => self.in_flight -= u64::from(packet.len),
            Fate::Lost => _ = self.lost.remove(&number),
            Fate::Sacked { .. } => self.sacked -= 1,
        }
    }
}

/// Packets like `template` that cover `range`.
fn cut(range: Range<u64>, mss: usize, template: Packet) -> impl Iterator<Item = Packet> {
    range.clone().step_by(mss).map(move |start| {
        let end = range.end.min(start + mss as u64);
        Packet {
            end,
            len: (end - start) as u16,
            ..template
        }
    })
}
