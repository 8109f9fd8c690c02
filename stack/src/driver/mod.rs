//! The one interface between a core and its device: TCP streams and UDP sockets.
//!
//! It has two forms. `kernel` puts it on the kernel's sockets. `netstack` puts it on a frame
//! device, with our own IP and TCP. A departure comes in through `send_tcp` or `send_udp`, reaches
//! the wire at the next `flush`, and is reported back as [`Event::Completed`]. What arrives comes
//! out of `poll` as events. Drivers use `device`, `wire` and `congestion`.
//!
//! A driver never blocks and never reads a clock: the core hands it the time. Calls that cannot
//! proceed fail with [`io::ErrorKind::WouldBlock`], and an [`Event`] says when to try again.

pub(crate) mod kernel;
pub(crate) mod netstack;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use carousel_pacer::{Rate, Timestamp};
use carousel_rx_shaper::{AckRule, FlowControl};
use quinn_proto::EcnCodepoint;

pub(crate) use crate::device::Ticket;
use crate::device::drops::DroppedFrames;
use crate::footprint::Footprint;

/// One core's share of a device.
pub(crate) trait Driver: UdpDriver + TcpDriver {
    /// Notes readiness of a descriptor that the driver put in [`Attachment::registry`].
    fn on_ready(&mut self, event: &mio::event::Event);

    /// Takes in one bounded batch of input, runs timers and collects completions.
    fn poll(&mut self, now: Timestamp, events: &mut Vec<Event>);

    /// Hands everything queued since the last call to the wire, in as few calls as it can.
    fn flush(&mut self, now: Timestamp, events: &mut Vec<Event>);

    /// When the core must poll and flush again even if no descriptor becomes ready. A driver with
    /// work left over returns a time in the past.
    fn deadline(&self) -> Option<Timestamp>;

    /// Whether the device can take another segment. While it cannot, due segments stay unsealed in
    /// the shaper, and the driver must have a descriptor or a deadline that ends the wait.
    fn has_room(&self) -> bool;

    /// What the whole device has dropped. Behind kernel sockets, the kernel keeps the count.
    fn dropped_frames(&self) -> DroppedFrames {
        DroppedFrames::default()
    }
}

/// UDP, under QUIC.
pub(crate) trait UdpDriver {
    /// Opens a server's port and returns its address. Every core binds the same address, and the
    /// device spreads peers over them. Port 0 gives each core's n-th such call the same free port.
    fn bind_udp(&mut self, address: SocketAddr) -> io::Result<(UdpId, SocketAddr)>;

    /// Opens a free port for talking to `peer`, whose answers come to this core.
    fn connect_udp(&mut self, peer: SocketAddr) -> io::Result<(UdpId, SocketAddr)>;

    /// Queues datagrams for the next flush, and leaves `payload` empty, perhaps by swapping it.
    ///
    /// A ticket always comes back in one [`Event::Completed`], also if the datagrams could not be
    /// delivered. Datagrams with a ticket are never dropped for lack of room; others may be.
    fn send_udp(&mut self, now: Timestamp, header: &Outgoing, payload: &mut Vec<u8>);

    /// Closes the port once its queued datagrams have left. No later event names it.
    fn close_udp(&mut self, socket: UdpId);
}

/// TCP, under TLS and the send queue.
pub(crate) trait TcpDriver {
    /// Listens on `address`, shared between cores like [`UdpDriver::bind_udp`].
    fn listen_tcp(&mut self, address: SocketAddr) -> io::Result<(ListenerId, SocketAddr)>;

    /// Takes an established connection from the backlog.
    fn accept_tcp(&mut self, now: Timestamp, listener: ListenerId) -> io::Result<Opened>;

    /// Whether a connection took from the last sixteenth of the process's file descriptors.
    fn is_among_the_last(&self, _stream: TcpId) -> bool {
        false
    }

    /// Stops listening and resets the backlog.
    fn close_listener(&mut self, now: Timestamp, listener: ListenerId);

    /// Starts a handshake. [`Event::Writable`] or [`Event::Failed`] ends it.
    fn connect_tcp(&mut self, now: Timestamp, peer: SocketAddr) -> io::Result<Opened>;

    /// What the connection needs from the shaper. Cheap: the core asks around every departure.
    fn sending(&self, stream: TcpId) -> Sending;

    /// Sends one segment of at most `budget` bytes: retransmissions first, then a prefix of `data`,
    /// which may be empty. If [`Sent::bytes`] is not zero, `ticket` comes back in one
    /// [`Event::Completed`], unless the connection fails or is released first.
    fn send_tcp(&mut self, now: Timestamp, stream: TcpId, segment: Segment<'_>)
    -> io::Result<Sent>;

    /// Notes the device's memory that the connection's next segment will touch.
    fn add_tcp_parts(&self, stream: TcpId, footprint: &mut Footprint);

    /// Takes received bytes, or `None` at the end of the stream.
    fn recv_tcp(&mut self, now: Timestamp, stream: TcpId) -> io::Result<Option<Bytes>>;

    /// Has `source` choose the windows of handshakes. A device that cannot set them ignores this.
    fn set_first_window(&mut self, _source: Rc<dyn FirstWindow>) {}

    /// From now on the connection receives only as much as is granted, and reports it with
    /// [`Event::Arrived`]. A device that cannot hold acknowledgements back ignores `rule`.
    fn throttle_tcp(&mut self, now: Timestamp, stream: TcpId, rule: AckRule) -> FlowControl;

    /// From now on the connection drops the segments that `admit` refuses. Returns false, and changes
    /// nothing, if the device does not see them or the connection already waits for grants.
    fn police_tcp(&mut self, _stream: TcpId, _admit: Admit) -> bool {
        false
    }

    /// Lets a throttled connection receive more.
    fn grant_tcp(&mut self, now: Timestamp, stream: TcpId, grant: Grant);

    /// Sends a FIN after the bytes already taken. Receiving goes on.
    fn shutdown_tcp(&mut self, now: Timestamp, stream: TcpId);

    /// Gives the connection up. `stream` stays valid, for paced retransmissions, until the
    /// [`Event::Released`] that always follows, and is not reused before that event is handed out.
    fn close_tcp(&mut self, now: Timestamp, stream: TcpId, how: Close);

    /// The transport's view of the path. May cost a system call.
    fn tcp_path(&self, stream: TcpId) -> Path;
}

/// What a core gives its driver, on the core's own thread.
pub(crate) struct Attachment {
    /// Where to register descriptors, with tokens below [`Attachment::RESERVED_TOKENS`].
    pub(crate) registry: mio::Registry,
    /// Makes the core poll its driver, from any thread.
    pub(crate) waker: Waker,
}

impl Attachment {
    /// Tokens from here up belong to the core's own loop.
    pub(crate) const RESERVED_TOKENS: usize = usize::MAX - 15;
}

/// Makes one core's driver. Opening a device yields one for each core.
pub(crate) type Attach = Box<dyn FnOnce(Attachment) -> io::Result<Box<dyn Driver>> + Send>;

/// Something the core must act on.
#[derive(Debug)]
pub(crate) enum Event {
    /// Datagrams arrived.
    Datagrams(Incoming),
    /// The peer of a [`UdpDriver::connect_udp`] port cannot be reached.
    Unreachable(UdpId, io::Error),
    /// The device has really sent a segment. A connection's segments complete in order.
    Completed(Ticket),
    /// The backlog is no longer empty.
    Acceptable(ListenerId),
    /// Bytes or the end of the stream can be read.
    Readable(TcpId),
    /// A throttled connection has used so many bytes of its grants.
    Arrived(TcpId, usize),
    /// The handshake ended, or [`Sending::window`] opened, or [`Sending::retransmit`] was set.
    Writable(TcpId),
    /// The connection was refused, reset or timed out. The core still closes it.
    Failed(TcpId, io::Error),
    /// The driver has forgotten a closed connection.
    Released(TcpId),
}

/// Datagrams from one peer, laid end to end.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) socket: UdpId,
    pub(crate) peer: SocketAddr,
    /// The address they were sent to, which answers must come from.
    pub(crate) local: Option<IpAddr>,
    pub(crate) ecn: Option<EcnCodepoint>,
    /// The size of each datagram but the last, which may be shorter.
    pub(crate) stride: usize,
    pub(crate) payload: BytesMut,
}

/// How to send datagrams that are laid end to end: at most 64 of them, and 65,000 bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outgoing {
    pub(crate) socket: UdpId,
    pub(crate) peer: SocketAddr,
    pub(crate) local: Option<IpAddr>,
    pub(crate) ecn: Option<EcnCodepoint>,
    /// The size of each datagram but the last, which may be shorter.
    pub(crate) stride: usize,
    pub(crate) ticket: Option<Ticket>,
}

/// One departure of a TCP connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment<'a> {
    /// New bytes, which together fit the budget.
    pub(crate) data: &'a [Bytes],
    pub(crate) budget: usize,
    /// The connection's rate, if a pace or a class sets it and not congestion control.
    pub(crate) pace: Option<Rate>,
    pub(crate) ticket: Ticket,
}

/// What a departure put on the wire.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sent {
    /// New bytes taken from the front of [`Segment::data`].
    pub(crate) taken: usize,
    /// Payload to charge: `taken`, and retransmissions not charged before.
    pub(crate) bytes: usize,
    pub(crate) packets: usize,
}

/// A TCP connection's readiness to send.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sending {
    /// Whether a departure would take new bytes.
    pub(crate) window: bool,
    /// Whether it would take them even without `window`, to wait behind a segment that has yet to
    /// complete. The shaper then counts the wait as lateness, which is repaid, and not as idleness.
    pub(crate) queues: bool,
    /// Whether a departure is needed even without new bytes.
    pub(crate) retransmit: bool,
    /// Congestion control's pacing rate, once it has one.
    pub(crate) rate: Option<Rate>,
    /// Payload of a full packet.
    pub(crate) packet_size: usize,
}

/// What a throttled connection is allowed at one time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grant {
    /// How much more it may receive.
    pub(crate) bytes: usize,
    /// How much more it may acknowledge, if it holds acknowledgements back.
    pub(crate) acknowledged: usize,
}

impl<T> From<carousel_rx_shaper::Grant<T>> for Grant {
    fn from(grant: carousel_rx_shaper::Grant<T>) -> Self {
        Self {
            bytes: grant.bytes,
            acknowledged: grant.acknowledged,
        }
    }
}

/// Chooses the windows of TCP's handshakes.
pub(crate) trait FirstWindow {
    /// A window that only grants will widen, or `None` for an ordinary one.
    fn offer(&self, now: Timestamp, packet_size: usize, handshake: Handshake) -> Option<usize>;
}

/// Whether a handshake keeps the window that it was offered.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Handshake {
    Remembered,
    /// It asks again when its SYN cookie comes back, and should get the same answer.
    ByCookie,
}

/// Says whether a packet with so much payload is within its sender's share.
pub(crate) type Admit = Box<dyn Fn(Timestamp, usize) -> bool>;

/// A transport's measurements.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Path {
    pub(crate) rtt: Duration,
    pub(crate) congestion_window: u64,
    pub(crate) sent_packets: u64,
    pub(crate) lost_packets: u64,
}

/// A new TCP connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opened {
    pub(crate) stream: TcpId,
    pub(crate) local: SocketAddr,
    pub(crate) peer: SocketAddr,
}

/// How to end a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Close {
    /// Deliver what was taken, then a FIN.
    Graceful,
    /// Send a reset, so that the peer cannot mistake the stream for a whole one.
    Reset,
}

/// A driver's index for a UDP port: small and dense, like a slab's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct UdpId(pub(crate) usize);

/// A driver's index for a TCP listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ListenerId(pub(crate) usize);

/// A driver's index for a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TcpId(pub(crate) usize);
