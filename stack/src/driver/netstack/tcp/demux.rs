//! Finds the connection that a segment belongs to, or opens one for it.

use carousel_pacer::Timestamp;
use smoltcp::wire::{TcpControl, TcpRepr};

use super::connection::{Opening, Tcb};
use super::mtu::link_mss;
use super::options::Offer;
use super::secret::COOKIE_LIFE;
use super::wire::{self, Numbers, Tuple};
use super::{IcmpError, Inbound, MAX_CONNECTIONS, Owner, Tcp};
use crate::driver::{Event, Handshake, ListenerId};
use crate::footprint::prefetch;

impl Tcp {
    /// Takes in a segment. An ordinary one's ACK waits for the [`poll`](Self::poll) that ends the
    /// batch.
    pub(crate) fn receive(&mut self, now: Timestamp, inbound: Inbound<'_>) {
        self.context.now = now;
        let Some(segment) = wire::parse(inbound.segment) else {
            self.counters.malformed += 1;
            return;
        };
        let tuple = Tuple {
            local: inbound.local,
            peer: inbound.peer,
            local_port: segment.dst_port,
            peer_port: segment.src_port,
        };
        if !self.set_aside(&tuple, &segment) {
            self.take_bare_acks();
            self.route(tuple, &segment);
        }
    }

    /// Hands a segment to its connection, to what is left of one, or to a listener.
    pub(super) fn route(&mut self, tuple: Tuple, segment: &TcpRepr<'_>) {
        let now = self.context.now;
        if let Some(key) = self.find(&tuple) {
            return self.deliver(key, segment);
        }
        if let Some(remnant) = self
            .time_wait
            .get(&tuple)
            .filter(|remnant| !remnant.yields_to(segment))
        {
            // It may complete a handshake that took the tuple over and was answered with a cookie.
            if !self.redeem_cookie(&tuple, segment) {
                remnant.answer(now, &tuple, segment, &mut self.context.outbox);
            }
            return;
        }
        match (
            self.listeners.find(tuple.local_address()),
            segment.control,
            segment.ack(),
        ) {
            (Some(listener), TcpControl::Syn, None) => self.on_syn(listener, tuple, segment),
            (Some(_), _, None) => {}
            // No reset while cookies are out: this may have overtaken the segment that holds one.
            (Some(listener), ..) if now < self.listeners[listener].cookies_until => {
                self.redeem_cookie(&tuple, segment);
            }
            _ => self.context.outbox.refuse(&tuple, segment),
        }
    }

    /// Takes in an ICMP error.
    pub(crate) fn receive_icmp(&mut self, now: Timestamp, error: IcmpError<'_>) {
        self.context.now = now;
        self.take_bare_acks();
        let Some(&[a, b, c, d, ref seq @ ..]) = error.quoted.first_chunk::<8>() else {
            self.counters.malformed += 1;
            return;
        };
        let tuple = Tuple {
            local: error.local,
            peer: error.peer,
            local_port: u16::from_be_bytes([a, b]),
            peer_port: u16::from_be_bytes([c, d]),
        };
        if let Some(&key) = self.by_tuple.get(&tuple) {
            let connection = &mut self.entries[key as usize].connection;
            connection.receive_icmp(&self.context, u32::from_be_bytes(*seq), error.kind);
            self.touch(key as usize);
        }
    }

    /// Segments come in bursts, so the last one's connection is tried before the table.
    fn find(&mut self, tuple: &Tuple) -> Option<usize> {
        let last = self.entries.get(self.last_found);
        if !last.is_some_and(|it| it.in_table && it.connection.tuple() == tuple) {
            self.last_found = *self.by_tuple.get(tuple)? as usize;
            prefetch(&*self.entries[self.last_found]);
        }
        Some(self.last_found)
    }

    fn deliver(&mut self, key: usize, segment: &TcpRepr<'_>) {
        let entry = &mut self.entries[key];
        if let Some(admit) = &entry.admit
            && !admit(self.context.now, segment.payload.len())
        {
            return;
        }
        let half_open = match entry.owner {
            Owner::HalfOpen(listener) => Some(listener),
            _ => None,
        };
        // The handshake stays open, and our repeated SYN-ACK gives the peer another turn.
        if half_open.is_some_and(|listener| self.listeners[listener].is_full())
            && segment.control != TcpControl::Rst
        {
            self.counters.overflows += 1;
            return;
        }
        entry.connection.receive(&mut self.context, segment);
        if let Some(listener) = half_open
            && !entry.connection.is_opening()
            && !entry.connection.is_over()
        {
            entry.owner = Owner::Backlog(listener);
            self.half_open -= 1;
            let backlog = &mut self.listeners[listener].backlog;
            if backlog.is_empty() {
                self.events.push(Event::Acceptable(ListenerId(listener)));
            }
            backlog.push_back(key);
        }
        self.touch(key);
    }

    fn on_syn(&mut self, listener: usize, tuple: Tuple, syn: &TcpRepr<'_>) {
        if !self.admits(listener) {
            return;
        }
        let (now, offer) = (self.context.now, Offer::of(syn, tuple.peer.is_ipv6()));
        if self.half_open < MAX_HALF_OPEN {
            let opening = self.opening(tuple);
            let connection = Tcb::accept(&mut self.context, &opening, syn.seq(), &offer);
            self.insert(connection, Owner::HalfOpen(listener));
        } else {
            let cookie = self.secret.cookie(now, &tuple, syn.seq(), &offer);
            self.opening_at(tuple, cookie, Handshake::ByCookie).send(
                &mut self.context,
                Some(syn.seq()),
                &offer,
            );
            self.listeners[listener].cookies_until = now + COOKIE_LIFE;
            self.counters.cookies_sent += 1;
        }
    }

    /// Opens a connection if `segment` acknowledges a cookie, and returns whether it does.
    fn redeem_cookie(&mut self, tuple: &Tuple, segment: &TcpRepr<'_>) -> bool {
        let now = self.context.now;
        let listener = self.listeners.find(tuple.local_address());
        let listener = listener.filter(|&listener| now < self.listeners[listener].cookies_until);
        let (Some(listener), Some(ack)) = (listener, segment.ack()) else {
            return false;
        };
        let (syn, cookie) = (segment.seq().wrapping_sub(1), ack.wrapping_sub(1));
        let Some(mut offer) = self.secret.redeem(now, tuple, syn, cookie) else {
            return false;
        };
        if !matches!(segment.control, TcpControl::Syn | TcpControl::Rst) && self.admits(listener) {
            offer.timestamp = segment.timestamp.map(|timestamp| timestamp.tsval);
            self.time_wait.remove(tuple);
            let connection = Tcb::restore(
                &self.context,
                &self.opening_at(*tuple, cookie, Handshake::ByCookie),
                syn,
                &offer,
            );
            let key = self.insert(connection, Owner::HalfOpen(listener));
            self.deliver(key, segment);
        }
        true
    }

    fn admits(&mut self, listener: usize) -> bool {
        let full = self.listeners[listener].is_full() || self.entries.len() >= MAX_CONNECTIONS;
        self.counters.overflows += u64::from(full);
        !full
    }

    /// Chooses the numbers for a new connection, which takes the tuple over from TIME-WAIT.
    pub(super) fn opening(&mut self, tuple: Tuple) -> Opening {
        let sequence = match self.time_wait.remove(&tuple) {
            Some(remnant) => remnant.next_sequence(),
            None => self.secret.initial_sequence(self.context.now, &tuple),
        };
        self.opening_at(tuple, sequence, Handshake::Remembered)
    }

    fn opening_at(&self, tuple: Tuple, sequence: u32, handshake: Handshake) -> Opening {
        let packet = usize::from(link_mss(self.context.link_mtu, tuple.peer.is_ipv6()));
        let source = self.first_window.as_ref();
        let window = source.and_then(|source| source.offer(self.context.now, packet, handshake));
        Opening {
            window: window.map(|bytes| bytes.try_into().unwrap_or(u16::MAX)),
            tuple,
            sequence,
            clock_offset: self.secret.clock_offset(&tuple),
        }
    }
}

/// Past this many open handshakes on a core, a SYN gets a cookie and costs no memory.
pub(super) const MAX_HALF_OPEN: usize = 2048;
