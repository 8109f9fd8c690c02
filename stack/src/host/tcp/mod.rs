//! TCP, with no I/O and no clock.

mod seam;

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use carousel_pacer::Timestamp;

use crate::device::driver::*;
pub(crate) use seam::*;

/// One core's TCP.
pub(crate) struct Tcp;

impl Tcp {
    pub(crate) fn new(_config: Config) -> Self {
        Self
    }

    /// Takes in a segment. Its ACK waits for the [`poll`](Self::poll) that ends the batch.
    pub(crate) fn receive(&mut self, _now: Timestamp, _inbound: Inbound<'_>) {}

    /// Takes in an ICMP error.
    pub(crate) fn receive_icmp(&mut self, _now: Timestamp, _error: IcmpError<'_>) {}

    /// Ends a batch of input: runs timers, queues the ACKs owed and hands out events.
    pub(crate) fn poll(&mut self, _now: Timestamp, _events: &mut Vec<Event>) {}

    /// Hands every queued segment to `send`, in order.
    pub(crate) fn transmit(&mut self, _send: impl FnMut(Outbound<'_>)) {}

    /// When to poll and transmit again: in the past while events or segments wait.
    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        None
    }

    pub(crate) fn counters(&self) -> Counters {
        Counters::default()
    }
}

impl TcpDriver for Tcp {
    fn listen_tcp(&mut self, _: SocketAddr) -> io::Result<(ListenerId, SocketAddr)> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn accept_tcp(&mut self, _: Timestamp, _: ListenerId) -> io::Result<Opened> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn close_listener(&mut self, _: Timestamp, _: ListenerId) {}
    fn connect_tcp(&mut self, _: Timestamp, _: SocketAddr) -> io::Result<Opened> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn sending(&self, _: TcpId) -> Sending {
        Sending {
            window: false,
            retransmit: false,
            rate: None,
            packet_size: 536,
        }
    }
    fn send_tcp(&mut self, _: Timestamp, _: TcpId, _: Segment<'_>) -> io::Result<Sent> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn recv_tcp(&mut self, _: Timestamp, _: TcpId) -> io::Result<Option<Bytes>> {
        Err(io::ErrorKind::Unsupported.into())
    }
    fn shutdown_tcp(&mut self, _: Timestamp, _: TcpId) {}
    fn close_tcp(&mut self, _: Timestamp, _: TcpId, _: Close) {}
    fn tcp_path(&self, _: TcpId) -> Path {
        Path::default()
    }
}
