//! What the core asks of TCP.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use bytes::Bytes;
use carousel_pacer::Timestamp;
use carousel_rx_shaper::{AckRule, FlowControl};

use super::connection::{Context, Tcb};
use super::wire::Tuple;
use super::{MAX_CONNECTIONS, Owner, Tcp};
use crate::driver::{
    Admit, Close, FirstWindow, Grant, ListenerId, Opened, Path, Segment, Sending, Sent, TcpDriver,
    TcpId,
};
use crate::footprint::Footprint;

impl TcpDriver for Tcp {
    fn listen_tcp(&mut self, address: SocketAddr) -> io::Result<(ListenerId, SocketAddr)> {
        Ok((ListenerId(self.listeners.open(address)?), address))
    }

    fn accept_tcp(&mut self, now: Timestamp, listener: ListenerId) -> io::Result<Opened> {
        self.context.now = now;
        loop {
            let listener = self
                .listeners
                .get_mut(listener.0)
                .ok_or(io::ErrorKind::NotConnected)?;
            let key = listener
                .backlog
                .pop_front()
                .ok_or(io::ErrorKind::WouldBlock)?;
            let entry = &mut self.entries[key];
            if entry.connection.error().is_some() && !entry.connection.is_readable() {
                self.discard(key);
                continue;
            }
            entry.owner = Owner::Application;
            self.touch(key);
            return Ok(self.opened(key));
        }
    }

    fn close_listener(&mut self, now: Timestamp, listener: ListenerId) {
        self.context.now = now;
        let waiting = [Owner::HalfOpen(listener.0), Owner::Backlog(listener.0)];
        let entries = self
            .entries
            .iter()
            .filter(|(_, entry)| waiting.contains(&entry.owner));
        for key in entries.map(|(key, _)| key).collect::<Vec<_>>() {
            self.discard(key);
        }
        self.listeners.close(listener.0);
    }

    fn connect_tcp(&mut self, now: Timestamp, peer: SocketAddr) -> io::Result<Opened> {
        self.context.now = now;
        if peer.port() == 0 || peer.ip().is_unspecified() || peer.ip().is_multicast() {
            let message = format!("{peer} is not the address and port of one host");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        if self.entries.len() >= MAX_CONNECTIONS {
            let message = format!("this core already has {MAX_CONNECTIONS} TCP connections");
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, message));
        }
        let tuple = self.free_tuple((self.source)(peer.ip())?, peer)?;
        let opening = self.opening(tuple);
        let connection = Tcb::connect(&mut self.context, &opening);
        let key = self.insert(connection, Owner::Application);
        Ok(self.opened(key))
    }

    fn sending(&self, stream: TcpId) -> Sending {
        const GONE: Sending = Sending {
            window: false,
            queues: false,
            retransmit: false,
            rate: None,
            packet_size: 536,
        };
        self.entries
            .get(stream.0)
            .map_or(GONE, |entry| entry.connection.sending())
    }

    fn send_tcp(
        &mut self,
        now: Timestamp,
        stream: TcpId,
        segment: Segment<'_>,
    ) -> io::Result<Sent> {
        self.call(now, stream, |connection, context| {
            connection.depart(context, segment)
        })?
    }

    fn add_tcp_parts(&self, stream: TcpId, footprint: &mut Footprint) {
        if let Some(entry) = self.entries.get(stream.0) {
            footprint.add(&**entry);
            entry.connection.add_parts(footprint);
        }
    }

    fn recv_tcp(&mut self, now: Timestamp, stream: TcpId) -> io::Result<Option<Bytes>> {
        self.call(now, stream, |connection, context| connection.read(context))?
    }

    fn set_first_window(&mut self, source: Rc<dyn FirstWindow>) {
        self.first_window = Some(source);
    }

    fn throttle_tcp(&mut self, now: Timestamp, stream: TcpId, rule: AckRule) -> FlowControl {
        self.call(now, stream, |connection, _| connection.throttle(rule))
            .unwrap_or(FlowControl::new(536, 0))
    }

    fn police_tcp(&mut self, stream: TcpId, admit: Admit) -> bool {
        let entry = self.entries.get_mut(stream.0);
        let entry = entry.filter(|entry| !entry.connection.waits_for_grants());
        entry.map(|entry| entry.admit = Some(admit)).is_some()
    }

    fn grant_tcp(&mut self, now: Timestamp, stream: TcpId, grant: Grant) {
        _ = self.call(now, stream, |connection, context| {
            connection.grant(context, grant)
        });
    }

    fn shutdown_tcp(&mut self, now: Timestamp, stream: TcpId) {
        // A connection that is gone has nothing left to shut down.
        _ = self.call(now, stream, |connection, _| connection.shutdown());
    }

    fn close_tcp(&mut self, now: Timestamp, stream: TcpId, how: Close) {
        self.context.now = now;
        if let Some(entry) = self
            .entries
            .get_mut(stream.0)
            .filter(|entry| entry.owner.is_core())
        {
            entry.connection.close(&mut self.context, how);
            entry.owner = Owner::Orphan;
            self.touch(stream.0);
        }
    }

    fn tcp_path(&self, stream: TcpId) -> Path {
        self.entries
            .get(stream.0)
            .map(|entry| entry.connection.path())
            .unwrap_or_default()
    }
}

impl Tcp {
    /// Runs `action` on a connection that the core knows, and sees to what follows from it.
    fn call<T>(
        &mut self,
        now: Timestamp,
        stream: TcpId,
        action: impl FnOnce(&mut Tcb, &mut Context) -> T,
    ) -> io::Result<T> {
        self.context.now = now;
        let entry = self
            .entries
            .get_mut(stream.0)
            .filter(|entry| entry.owner.is_core());
        let entry = entry.ok_or(io::ErrorKind::NotConnected)?;
        let result = action(&mut entry.connection, &mut self.context);
        self.account(stream.0);
        self.settle(stream.0);
        Ok(result)
    }

    /// Resets a connection that the core never knew, and has the next poll forget it.
    fn discard(&mut self, key: usize) {
        let entry = &mut self.entries[key];
        entry.connection.close(&mut self.context, Close::Reset);
        self.half_open -= usize::from(matches!(entry.owner, Owner::HalfOpen(_)));
        entry.owner = Owner::Nobody;
        self.touch(key);
    }

    fn opened(&self, key: usize) -> Opened {
        let tuple = self.entries[key].connection.tuple();
        Opened {
            stream: TcpId(key),
            local: tuple.local_address(),
            peer: tuple.peer_address(),
        }
    }

    /// RFC 6056, section 3.3.3, over this core's share of the ports.
    fn free_tuple(&mut self, local: IpAddr, peer: SocketAddr) -> io::Result<Tuple> {
        let mut tuple = Tuple {
            local,
            peer: peer.ip(),
            local_port: 0,
            peer_port: peer.port(),
        };
        let (core, cores) = (self.ports.core, self.ports.cores);
        let mut ports = self.ports.range.clone().map(usize::from);
        let first = ports.find(|port| port % cores == core);
        let (first, count) = first.map_or((0, 0), |first| (first, 1 + ports.len() / cores));
        let offset = self.secret.port_offset(&tuple);
        for _ in 0..count {
            self.connects = self.connects.wrapping_add(1);
            tuple.local_port = (first + offset.wrapping_add(self.connects) % count * cores) as u16;
            if !self.by_tuple.contains_key(&tuple)
                && !self.listeners.has_used(tuple.local_port)
                && self
                    .time_wait
                    .get(&tuple)
                    .is_none_or(|remnant| remnant.is_reusable(self.context.now))
            {
                return Ok(tuple);
            }
        }
        let message = format!("all {count} local ports of this core are in use towards {peer}");
        Err(io::Error::new(io::ErrorKind::AddrNotAvailable, message))
    }
}
