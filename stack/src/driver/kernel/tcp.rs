//! Kernel TCP, written one burst at a time.
//!
//! A segment is complete when the kernel has no unsent byte of it left. Until then the connection
//! takes no other, so the socket's buffer never becomes a second, unpaced queue.
//!
//! That changes a little while a pace or a class sets the rate, since the kernel holds a segment
//! back for a moment even on a path with room to spare: BBR does whenever acknowledgements come in
//! clumps. Such a wait must not cost the connection its rate. So one more segment may queue behind
//! the first, and a short dip in the kernel's pacing rate is ignored.

use std::io::{self, IoSlice, Read};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use carousel_pacer::{Rate, Timestamp};
use carousel_rx_shaper::{AckRule, FlowControl};
use mio::net::TcpStream;
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use rustix::process::{Resource, getrlimit};
use slab::Slab;
use socket2::SockRef;
use tracing::warn;

use super::ports::ServerSocket;
use super::sys::{set_option, tcp_info};
use super::throttle::ReadThrottle;
use super::{Sockets, Source, canonical, local_address};
use crate::device::retry_interrupted;
use crate::driver::{
    Close, Event, Grant, ListenerId, Opened, Path, Segment, Sending, Sent, TcpDriver, TcpId, Ticket,
};
use crate::footprint::Footprint;

impl TcpDriver for Sockets {
    fn listen_tcp(&mut self, address: SocketAddr) -> io::Result<(ListenerId, SocketAddr)> {
        let socket = self.ports.listen(address)?;
        let address = local_address(&socket)?;
        let token = Source::Listener(self.tcp.listeners.vacant_key()).into();
        self.registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )?;
        let was_active = socket.is_active();
        let key = self.tcp.listeners.insert(Listener { socket, was_active });
        Ok((ListenerId(key), address))
    }

    fn accept_tcp(&mut self, now: Timestamp, ListenerId(key): ListenerId) -> io::Result<Opened> {
        loop {
            let listener = &self.tcp.listeners[key].socket;
            if !listener.is_active() {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            let accepted = listener.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK);
            let opened = accepted.and_then(|(socket, peer)| {
                let peer = peer.as_socket().ok_or(io::ErrorKind::InvalidData)?;
                self.tcp.add(
                    TcpStream::from_std(socket.into()),
                    canonical(peer),
                    false,
                    &self.registry,
                )
            });
            let error = match opened {
                Ok(opened) => return Ok(opened),
                Err(error) => error,
            };
            match error.raw_os_error() {
                Some(libc::EAGAIN) => return Err(error),
                // accept(2): these are about one connection, not about the listener.
                Some(libc::ECONNABORTED | libc::EINTR | libc::EPROTO | libc::ENOTCONN) => {}
                _ => {
                    if self.tcp.accept_again.is_none() {
                        warn!("cannot accept a connection, and will try again: {error}");
                        self.tcp.accept_again = Some(now + ACCEPT_PAUSE);
                    }
                    return Err(io::ErrorKind::WouldBlock.into());
                }
            }
        }
    }

    /// The kernel hands out the lowest free descriptor, so all below this one were taken.
    fn is_among_the_last(&self, TcpId(key): TcpId) -> bool {
        let socket = self.tcp.streams[key].socket.as_ref();
        let limit = getrlimit(Resource::Nofile).current;
        (socket.zip(limit)).is_some_and(|(it, limit)| it.as_raw_fd() as u64 >= limit - limit / 16)
    }

    fn close_listener(&mut self, _now: Timestamp, ListenerId(key): ListenerId) {
        let listener = self.tcp.listeners.remove(key);
        // Closing does not do this while another process holds the socket.
        _ = self
            .registry
            .deregister(&mut SourceFd(&listener.socket.as_raw_fd()));
    }

    fn connect_tcp(&mut self, _now: Timestamp, peer: SocketAddr) -> io::Result<Opened> {
        self.tcp
            .add(TcpStream::connect(peer)?, peer, true, &self.registry)
    }

    fn sending(&self, TcpId(key): TcpId) -> Sending {
        let stream = &self.tcp.streams[key];
        Sending {
            window: stream.writable,
            queues: stream.queues,
            retransmit: false,
            rate: stream.rate,
            packet_size: stream.packet_size,
        }
    }

    fn send_tcp(&mut self, now: Timestamp, id: TcpId, segment: Segment<'_>) -> io::Result<Sent> {
        let stream = &mut self.tcp.streams[id.0];
        let socket = stream.socket.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let mut slices = [IoSlice::new(&[]); MAX_SLICES];
        for (slice, bytes) in slices.iter_mut().zip(segment.data) {
            *slice = IoSlice::new(bytes);
        }
        let slices = &slices[..segment.data.len().min(MAX_SLICES)];
        stream.queues = false;
        let taken = write(socket, slices, !stream.unsent.is_empty());
        let taken = taken.inspect_err(|_| stream.writable = false)?;
        if taken == 0 {
            return Ok(Sent::default());
        }

        let info = tcp_info(socket)?;
        stream.unsent.push(segment.ticket);
        if info.tcpi_notsent_bytes == 0 && stream.writable {
            self.events
                .extend(stream.unsent.drain(..).map(Event::Completed));
        } else {
            // Registering again makes the kernel report the moment its unsent bytes are gone.
            self.registry
                .reregister(socket, Source::Stream(id.0).into(), INTEREST)?;
            stream.writable = false;
            stream.queues = segment.pace.is_some();
        }
        let bytes = taken + stream.observe(now, &info, segment.pace);
        Ok(Sent {
            taken,
            bytes,
            packets: bytes.div_ceil(stream.packet_size),
        })
    }

    fn add_tcp_parts(&self, TcpId(key): TcpId, footprint: &mut Footprint) {
        if let Some(stream) = self.tcp.streams.get(key) {
            footprint.add(stream);
        }
    }

    fn recv_tcp(&mut self, _now: Timestamp, TcpId(key): TcpId) -> io::Result<Option<Bytes>> {
        let stream = &mut self.tcp.streams[key];
        let socket = stream.socket.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        let credit = stream
            .throttle
            .as_ref()
            .map_or(usize::MAX, |throttle| throttle.credit);
        if !stream.readable || credit == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let buffer = &mut self.tcp.received[..credit.min(READ_SIZE)];
        let length =
            retry_interrupted(|| socket.read(buffer)).inspect_err(|_| stream.readable = false)?;
        // A short read emptied the socket, unless the end of the stream is still to be read.
        stream.readable = length == buffer.len() || stream.ended || length == 0;
        if let Some(throttle) = &mut stream.throttle {
            throttle.credit -= length;
            self.events.push(Event::Arrived(TcpId(key), length));
        }
        Ok((length > 0).then(|| Bytes::copy_from_slice(&buffer[..length])))
    }

    fn throttle_tcp(&mut self, now: Timestamp, TcpId(key): TcpId, _: AckRule) -> FlowControl {
        let throttle = ReadThrottle::new(now, ETHERNET_PAYLOAD);
        let window = throttle.credit;
        if let Some(stream) = self.tcp.streams.get_mut(key) {
            stream.throttle = Some(Box::new(throttle));
        }
        FlowControl::new(ETHERNET_PAYLOAD, window)
    }

    fn grant_tcp(&mut self, now: Timestamp, TcpId(key): TcpId, grant: Grant) {
        if let Some(Stream {
            socket: Some(socket),
            throttle: Some(throttle),
            readable,
            ..
        }) = self.tcp.streams.get_mut(key)
        {
            throttle.grant(now, socket, grant.bytes);
            self.events
                .extend(readable.then_some(Event::Readable(TcpId(key))));
        }
    }

    fn shutdown_tcp(&mut self, _now: Timestamp, TcpId(key): TcpId) {
        if let Some(socket) = &self.tcp.streams[key].socket {
            // It fails only on a dead connection, which reports itself.
            let _ = socket.shutdown(Shutdown::Write);
        }
    }

    fn close_tcp(&mut self, _now: Timestamp, TcpId(key): TcpId, how: Close) {
        let stream = &mut self.tcp.streams[key];
        (stream.writable, stream.queues) = (false, false);
        if let Some(socket) = stream.socket.take() {
            if how == Close::Reset {
                let _ = SockRef::from(&socket).set_linger(Some(Duration::ZERO));
            }
            self.tcp.closed.push(key);
        }
    }

    fn tcp_path(&self, TcpId(key): TcpId) -> Path {
        let socket = self.tcp.streams[key].socket.as_ref();
        let Some(Ok(info)) = socket.map(tcp_info) else {
            return Path::default();
        };
        Path {
            rtt: Duration::from_micros(info.tcpi_rtt.into()),
            congestion_window: u64::from(info.tcpi_snd_cwnd) * u64::from(info.tcpi_snd_mss),
            sent_packets: info.tcpi_segs_out.into(),
            lost_packets: info.tcpi_total_retrans.into(),
        }
    }
}

/// A core's TCP sockets.
pub(super) struct Tcp {
    listeners: Slab<Listener>,
    streams: Slab<Stream>,
    /// Streams to release at the next poll.
    closed: Vec<usize>,
    /// When to accept again after running out of descriptors or memory.
    accept_again: Option<Timestamp>,
    received: Box<[u8]>,
}

struct Listener {
    socket: Arc<ServerSocket>,
    was_active: bool,
}

struct Stream {
    /// `None` once closed.
    socket: Option<TcpStream>,
    connecting: bool,
    readable: bool,
    /// The peer's FIN has arrived.
    ended: bool,
    writable: bool,
    /// See [`Sending::queues`].
    queues: bool,
    /// The segments of which the kernel still holds unsent bytes. The shaper allows two.
    unsent: Vec<Ticket>,
    rate: Option<Rate>,
    /// Since when the kernel's rate has been under our pace.
    slower_since: Option<Timestamp>,
    packet_size: usize,
    /// Retransmitted bytes already charged.
    retransmitted: u64,
    throttle: Option<Box<ReadThrottle>>,
}

impl Tcp {
    pub(super) fn new() -> Self {
        Self {
            listeners: Slab::new(),
            streams: Slab::new(),
            closed: Vec::new(),
            accept_again: None,
            received: vec![0; READ_SIZE].into(),
        }
    }

    fn add(
        &mut self,
        mut socket: TcpStream,
        peer: SocketAddr,
        connecting: bool,
        registry: &Registry,
    ) -> io::Result<Opened> {
        socket.set_nodelay(true)?;
        // Makes "writable" mean "nothing unsent".
        set_option(&socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, 1)?;
        let local = canonical(socket.local_addr()?);
        let key = self.streams.vacant_key();
        registry.register(&mut socket, Source::Stream(key).into(), INTEREST)?;
        self.streams.insert(Stream {
            socket: Some(socket),
            connecting,
            readable: !connecting,
            ended: false,
            writable: !connecting,
            queues: false,
            unsent: Vec::new(),
            rate: None,
            slower_since: None,
            packet_size: ETHERNET_PAYLOAD,
            retransmitted: 0,
            throttle: None,
        });
        let stream = TcpId(key);
        Ok(Opened {
            stream,
            local,
            peer,
        })
    }

    pub(super) fn on_listener_ready(&self, key: usize, events: &mut Vec<Event>) {
        events.push(Event::Acceptable(ListenerId(key)));
    }

    /// Clients may be waiting at a listener that has just become this process's.
    pub(super) fn follow_handover(&mut self, events: &mut Vec<Event>) {
        for (key, listener) in &mut self.listeners {
            if !listener.was_active && listener.socket.is_active() {
                listener.was_active = true;
                events.push(Event::Acceptable(ListenerId(key)));
            }
        }
    }

    pub(super) fn on_stream_ready(
        &mut self,
        key: usize,
        event: &mio::event::Event,
        events: &mut Vec<Event>,
    ) {
        let Some(stream) = self.streams.get_mut(key) else {
            return;
        };
        let Some(socket) = &stream.socket else {
            return;
        };
        if event.is_readable() || event.is_read_closed() {
            stream.readable = true;
            stream.ended |= event.is_read_closed();
            events.push(Event::Readable(TcpId(key)));
        }
        if event.is_error()
            && let Ok(Some(error)) | Err(error) = socket.take_error()
        {
            // What came before the failure is read before the failure is, and cannot wait.
            stream.throttle = None;
            events.push(Event::Failed(TcpId(key), error));
        } else if event.is_writable() && (!stream.writable || stream.connecting) {
            stream.connecting = false;
            stream.writable = true;
            events.extend(stream.unsent.drain(..).map(Event::Completed));
            events.push(Event::Writable(TcpId(key)));
        }
    }

    pub(super) fn poll(&mut self, now: Timestamp, events: &mut Vec<Event>) {
        for key in self.closed.drain(..) {
            self.streams.remove(key);
            events.push(Event::Released(TcpId(key)));
        }
        if self.accept_again.take_if(|at| *at <= now).is_some() {
            for (key, _) in &self.listeners {
                self.on_listener_ready(key, events);
            }
        }
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        match self.closed.is_empty() {
            true => self.accept_again,
            false => Some(Timestamp::ZERO),
        }
    }
}

impl Stream {
    /// Takes in the kernel's view, and returns the bytes it has retransmitted since the last one.
    fn observe(&mut self, now: Timestamp, info: &libc::tcp_info, pace: Option<Rate>) -> usize {
        // The kernel's rate with a quarter to spare: the sample is one burst old, and a controller
        // that paces by itself must be able to find out that more is possible.
        let rate = match info.tcpi_pacing_rate {
            0 | u64::MAX => None,
            bytes => Some(Rate::from_bits_per_second(bytes.saturating_mul(10))),
        };
        let is_slower = rate.zip(pace).is_some_and(|(rate, pace)| rate < pace);
        self.slower_since = is_slower.then(|| self.slower_since.unwrap_or(now));
        if self
            .slower_since
            .is_none_or(|since| now > since + LONGEST_DIP)
        {
            self.rate = rate;
        }
        self.packet_size = match info.tcpi_snd_mss as usize {
            size @ 1..=JUMBO_PAYLOAD => size,
            _ => ETHERNET_PAYLOAD,
        };
        let retransmitted = info.tcpi_bytes_retrans.saturating_sub(self.retransmitted);
        self.retransmitted = info.tcpi_bytes_retrans;
        retransmitted as usize
    }
}

/// Writes once. The socket's low mark would refuse bytes that go `behind_unsent` ones.
fn write(socket: &TcpStream, slices: &[IoSlice<'_>], behind_unsent: bool) -> io::Result<usize> {
    let send = || match slices {
        // The kernel need not copy in a list of one.
        [only] => SockRef::from(socket).send_with_flags(only, libc::MSG_NOSIGNAL),
        _ => SockRef::from(socket).send_vectored_with_flags(slices, libc::MSG_NOSIGNAL),
    };
    if !behind_unsent {
        return retry_interrupted(send);
    }
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, i32::MAX)?;
    let taken = retry_interrupted(send);
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, 1)?;
    taken
}

/// How long the kernel's rate may be under our pace before the shaper is told. The shaper makes up
/// for about as much lateness.
const LONGEST_DIP: Duration = Duration::from_millis(50);

const INTEREST: Interest = Interest::READABLE.add(Interest::WRITABLE);

const READ_SIZE: usize = 1 << 16;

const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

/// Pieces in one write. The send queue merges small ones, so a burst rarely has more than a few.
const MAX_SLICES: usize = 32;

/// Stands in for the packet size until it is known, and on loopback, whose 64 kB packets would
/// make every burst that large.
const ETHERNET_PAYLOAD: usize = 1448;

const JUMBO_PAYLOAD: usize = 9000;
