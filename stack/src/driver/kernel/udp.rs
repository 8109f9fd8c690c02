//! UDP sockets: queues, batching, and falling back when an offload is refused.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use carousel_pacer::Timestamp;
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use slab::Slab;
use socket2::{Domain, Socket, Type};
use tracing::debug;

use super::message::Batch;
use super::ports::ServerSocket;
use super::sys::set_option;
use super::{Sockets, Source, local_address};
use crate::driver::{Event, Outgoing, UdpDriver, UdpId};

impl UdpDriver for Sockets {
    fn bind_udp(&mut self, address: SocketAddr) -> io::Result<(UdpId, SocketAddr)> {
        let socket = self.ports.bind(Type::DGRAM, address)?;
        self.udp.add(socket, &self.registry)
    }

    fn connect_udp(&mut self, peer: SocketAddr) -> io::Result<(UdpId, SocketAddr)> {
        let socket = Socket::new(Domain::for_address(peer), Type::DGRAM.nonblocking(), None)?;
        socket.connect(&peer.into())?;
        self.udp.add(ServerSocket::new(socket), &self.registry)
    }

    fn send_udp(&mut self, _now: Timestamp, header: &Outgoing, payload: &mut Vec<u8>) {
        self.udp.queue(header, payload);
    }

    fn close_udp(&mut self, UdpId(key): UdpId) {
        self.udp.ports[key].closing = true;
        self.udp.schedule(key);
    }
}

/// A core's UDP sockets.
pub(super) struct Udp {
    ports: Slab<Port>,
    /// Ports that may have input, served in turn.
    readable: VecDeque<usize>,
    /// Ports to visit at the next flush.
    scheduled: Vec<usize>,
    /// Payload buffers to reuse.
    spare: Vec<Vec<u8>>,
    batch: Batch,
}

struct Port {
    socket: Arc<ServerSocket>,
    /// Whether this process reads the socket, as last seen.
    is_active: bool,
    queue: VecDeque<Message>,
    /// It is bound to one address, so a message need not name its source.
    has_one_address: bool,
    segmentation: Segmentation,
    readable: bool,
    scheduled: bool,
    /// The kernel's buffer is full, and we wait for it to say otherwise.
    full: bool,
    /// The socket is registered for writing. It is only while full, or every sent datagram would
    /// wake the core.
    watching: bool,
    closing: bool,
}

struct Message {
    header: Outgoing,
    payload: Vec<u8>,
    /// Send it datagram by datagram.
    split: bool,
    /// Bytes of a split message that have left.
    offset: usize,
}

/// Whether the kernel cuts a message into datagrams for us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Segmentation {
    Offloaded,
    /// Refused: the kernel is too old, or the interface cannot checksum.
    Ours,
}

impl Udp {
    pub(super) fn new() -> Self {
        Self {
            ports: Slab::new(),
            readable: VecDeque::new(),
            scheduled: Vec::new(),
            spare: Vec::new(),
            batch: Batch::new(),
        }
    }

    fn add(
        &mut self,
        socket: Arc<ServerSocket>,
        registry: &Registry,
    ) -> io::Result<(UdpId, SocketAddr)> {
        let address = local_address(&socket)?;
        let segmentation = configure(&socket)?;
        let entry = self.ports.vacant_entry();
        let key = entry.key();
        let token = Source::Udp(key).into();
        registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            token,
            Interest::READABLE,
        )?;
        entry.insert(Port {
            is_active: socket.is_active(),
            has_one_address: !address.ip().is_unspecified(),
            socket,
            queue: VecDeque::new(),
            segmentation,
            readable: false,
            scheduled: false,
            full: false,
            watching: false,
            closing: false,
        });
        Ok((UdpId(key), address))
    }

    fn queue(&mut self, header: &Outgoing, payload: &mut Vec<u8>) {
        let port = &mut self.ports[header.socket.0];
        if header.ticket.is_none() && port.queue.len() >= MAX_QUEUE {
            payload.clear();
            return;
        }
        port.queue.push_back(Message {
            header: Outgoing {
                local: header.local.filter(|_| !port.has_one_address),
                ..*header
            },
            payload: mem::replace(payload, self.spare.pop().unwrap_or_default()),
            split: false,
            offset: 0,
        });
        self.schedule(header.socket.0);
    }

    fn schedule(&mut self, key: usize) {
        let port = &mut self.ports[key];
        if !port.full && !mem::replace(&mut port.scheduled, true) {
            self.scheduled.push(key);
        }
    }

    pub(super) fn on_ready(&mut self, key: usize, event: &mio::event::Event) {
        let Some(port) = self.ports.get_mut(key) else {
            return;
        };
        if (event.is_readable() || event.is_error()) && !mem::replace(&mut port.readable, true) {
            self.readable.push_back(key);
        }
        if event.is_writable() && mem::take(&mut port.full) {
            self.schedule(key);
        }
    }

    /// Starts or stops reading the sockets that have changed hands. Registering again also reports
    /// the datagrams that wait.
    pub(super) fn follow_handover(&mut self, registry: &Registry) {
        for (key, port) in &mut self.ports {
            if port.is_active != port.socket.is_active() {
                port.is_active = !port.is_active;
                port.watch(key, registry);
            }
        }
    }

    pub(super) fn has_work(&self) -> bool {
        !self.readable.is_empty() || !self.scheduled.is_empty()
    }

    /// Reads the ready sockets in turn, about one batch in all.
    pub(super) fn receive(&mut self, events: &mut Vec<Event>) {
        let mut received = 0;
        while received < Batch::RECEIVE
            && let Some(key) = self.readable.pop_front()
        {
            let Some(port) = self.ports.get_mut(key).filter(|port| !port.closing) else {
                continue;
            };
            if !port.is_active {
                port.readable = false;
                continue;
            }
            let deliver = |incoming| events.push(Event::Datagrams(incoming));
            let result = self.batch.receive(&**port.socket, UdpId(key), deliver);
            received += result.as_ref().map_or(1, |count| *count);
            port.readable = match result {
                // A short batch emptied the socket, and the next datagram is a new edge.
                Ok(count) => count == Batch::RECEIVE,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => false,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => true,
                // An error is reported once, and datagrams may wait behind it.
                Err(error) => {
                    report(key, error, events);
                    true
                }
            };
            if port.readable {
                self.readable.push_back(key);
            }
        }
    }

    pub(super) fn flush(&mut self, registry: &Registry, events: &mut Vec<Event>) {
        while let Some(key) = self.scheduled.pop() {
            let port = &mut self.ports[key];
            port.scheduled = false;
            while !port.queue.is_empty() && !port.full {
                let done = port.send(&mut self.batch, key, events);
                for mut message in port.queue.drain(..done) {
                    events.extend(message.header.ticket.map(Event::Completed));
                    if self.spare.len() < 2 * Batch::SEND {
                        message.payload.clear();
                        self.spare.push(message.payload);
                    }
                }
            }
            if port.closing && !port.full {
                let port = self.ports.remove(key);
                // Closing does not do this while another process holds the socket.
                _ = registry.deregister(&mut SourceFd(&port.socket.as_raw_fd()));
            } else if port.full != port.watching {
                port.watch(key, registry);
            }
        }
    }
}

impl Port {
    /// Makes one system call, and returns how many messages at the front are done with.
    fn send(&mut self, batch: &mut Batch, key: usize, events: &mut Vec<Event>) -> usize {
        let offloaded = self.segmentation == Segmentation::Offloaded;
        let pieces = self.queue.iter().flat_map(|message| {
            let rest = &message.payload[message.offset..];
            rest.chunks(message.piece(offloaded))
                .map(|piece| (&message.header, piece))
        });
        let error = match batch.send(&**self.socket, pieces) {
            Ok(sent) => {
                if self.queue[0].split {
                    // What failed whole has left in pieces, so the offload was at fault.
                    self.segmentation = Segmentation::Ours;
                }
                return self.advance(sent, offloaded);
            }
            Err(error) => error,
        };

        let front = &mut self.queue[0];
        let whole = front.piece(offloaded) > front.header.stride;
        match error.raw_os_error() {
            Some(libc::EAGAIN) => self.full = true,
            Some(libc::EINTR) => {}
            Some(libc::EIO | libc::EINVAL | libc::ENOPROTOOPT | libc::EOPNOTSUPP) if whole => {
                debug!(%error, "segmentation offload refused; sending datagram by datagram");
                front.split = true;
            }
            // To QUIC this is loss, which it repairs: an MTU probe that is too large, say.
            _ => {
                if !self.closing {
                    report(key, error, events);
                }
                return 1;
            }
        }
        0
    }

    /// Accounts for `pieces` sent pieces, and returns how many messages they finish.
    fn advance(&mut self, mut pieces: usize, offloaded: bool) -> usize {
        for (index, message) in self.queue.iter_mut().enumerate() {
            let piece = message.piece(offloaded);
            let left = (message.payload.len() - message.offset).div_ceil(piece);
            if pieces < left {
                message.offset += pieces * piece;
                return index;
            }
            pieces -= left;
        }
        self.queue.len()
    }

    fn watch(&mut self, key: usize, registry: &Registry) {
        // mio wants some interest, and a UDP socket never has urgent data.
        let input = if self.is_active {
            Interest::READABLE
        } else {
            Interest::PRIORITY
        };
        let interest = match self.full {
            true => input | Interest::WRITABLE,
            false => input,
        };
        let source = &mut SourceFd(&self.socket.as_raw_fd());
        match registry.reregister(source, Source::Udp(key).into(), interest) {
            Ok(()) => self.watching = self.full,
            // Try again with the next datagram, rather than wait for an event that cannot come.
            Err(_) => self.full = false,
        }
    }
}

impl Message {
    /// How much of the payload goes into one kernel message.
    fn piece(&self, offloaded: bool) -> usize {
        match offloaded && !self.split {
            true => self.payload.len(),
            false => self.header.stride,
        }
    }
}

fn report(key: usize, error: io::Error, events: &mut Vec<Event>) {
    match error.raw_os_error() {
        Some(libc::ECONNREFUSED | libc::EHOSTUNREACH | libc::ENETUNREACH) => {
            events.push(Event::Unreachable(UdpId(key), error));
        }
        _ => debug!(%error, "datagram dropped"),
    }
}

/// Sets a socket up for QUIC. Only knowing the local address is essential; the rest is taken
/// where the kernel has it.
fn configure(socket: &Socket) -> io::Result<Segmentation> {
    use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_UDP};

    if socket.domain()? == Domain::IPV6 {
        set_option(socket, IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)?;
        let _ = set_option(socket, IPPROTO_IPV6, libc::IPV6_RECVTCLASS, 1);
        let _ = set_option(
            socket,
            IPPROTO_IPV6,
            libc::IPV6_MTU_DISCOVER,
            libc::IPV6_PMTUDISC_PROBE,
        );
        let _ = set_option(socket, IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1);
    } else {
        set_option(socket, IPPROTO_IP, libc::IP_PKTINFO, 1)?;
    }
    // These also cover the IPv4 peers of a dual-stack socket. RFC 9000, 14: never fragment.
    let _ = set_option(socket, IPPROTO_IP, libc::IP_RECVTOS, 1);
    let _ = set_option(
        socket,
        IPPROTO_IP,
        libc::IP_MTU_DISCOVER,
        libc::IP_PMTUDISC_PROBE,
    );
    let _ = set_option(socket, SOL_UDP, libc::UDP_GRO, 1);
    let _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    let _ = socket.set_send_buffer_size(SEND_BUFFER);

    // A kernel that does not know the option would ignore the control message, and send a whole
    // burst as one datagram.
    Ok(match set_option(socket, SOL_UDP, libc::UDP_SEGMENT, 0) {
        Ok(()) => Segmentation::Offloaded,
        Err(_) => Segmentation::Ours,
    })
}

/// Messages that may wait for a full socket before ACKs and handshakes are dropped.
const MAX_QUEUE: usize = 4096;

/// Rides out a 30 ms stall at 1 Gbit/s. The kernel caps it at `net.core.rmem_max`.
const RECEIVE_BUFFER: usize = 4 << 20;

/// Keeps the queue below the socket short, so that a slow interface holds writers back before its
/// queueing discipline (1,000 packets by default) drops. The kernel doubles it.
const SEND_BUFFER: usize = 512 << 10;

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, UdpSocket};
    use std::time::Duration;

    use quinn_proto::EcnCodepoint;

    use super::*;
    use crate::driver::kernel::Ports;
    use crate::driver::{Driver, Incoming, Ticket};

    fn device() -> (mio::Poll, Sockets) {
        let poll = mio::Poll::new().unwrap();
        let sockets = Sockets::new(poll.registry().try_clone().unwrap(), Ports::default());
        (poll, sockets)
    }

    fn header(socket: UdpId, peer: SocketAddr, ticket: u64) -> Outgoing {
        Outgoing {
            socket,
            peer,
            local: None,
            ecn: Some(EcnCodepoint::Ect0),
            stride: 1000,
            ticket: Some(Ticket(ticket)),
        }
    }

    fn completions(sockets: &mut Sockets) -> Vec<u64> {
        let mut events = Vec::new();
        sockets.flush(Timestamp::ZERO, &mut events);
        let ticket = |event| match event {
            Event::Completed(Ticket(ticket)) => Some(ticket),
            _ => None,
        };
        events.into_iter().filter_map(ticket).collect()
    }

    fn receive(poll: &mut mio::Poll, sockets: &mut Sockets) -> Incoming {
        let mut ready = mio::Events::with_capacity(8);
        poll.poll(&mut ready, Some(Duration::from_secs(5))).unwrap();
        ready.iter().for_each(|event| sockets.on_ready(event));
        let mut events = Vec::new();
        sockets.poll(Timestamp::ZERO, &mut events);
        match events.pop() {
            Some(Event::Datagrams(incoming)) => incoming,
            other => panic!("expected datagrams, got {other:?}"),
        }
    }

    #[test]
    fn a_refused_offload_loses_nothing_and_is_not_tried_again() {
        let (_poll, mut sockets) = device();
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        let address = peer.local_addr().unwrap();
        let (id, _) = sockets.connect_udp(address).unwrap();
        // The kernel refuses to segment for a socket without checksums.
        const SO_NO_CHECK: libc::c_int = 11;
        set_option(
            &**sockets.udp.ports[id.0].socket,
            libc::SOL_SOCKET,
            SO_NO_CHECK,
            1,
        )
        .unwrap();

        // 90 datagrams, so that one message straddles two system calls.
        for n in 0..30 {
            sockets.send_udp(
                Timestamp::ZERO,
                &header(id, address, n),
                &mut vec![n as u8; 2500],
            );
        }
        assert_eq!(completions(&mut sockets), (0..30).collect::<Vec<_>>());
        assert_eq!(sockets.udp.ports[id.0].segmentation, Segmentation::Ours);
        let mut buffer = [0; 4000];
        for n in 0..30 {
            for length in [1000, 1000, 500] {
                assert_eq!(peer.recv(&mut buffer).unwrap(), length);
                assert_eq!(buffer[length - 1], n);
            }
        }
    }

    #[test]
    fn an_undeliverable_message_completes_and_spares_the_offload() {
        let (_poll, mut sockets) = device();
        let (id, address) = sockets.bind_udp("127.0.0.1:0".parse().unwrap()).unwrap();
        let port_zero = "127.0.0.1:0".parse().unwrap();
        sockets.send_udp(
            Timestamp::ZERO,
            &header(id, port_zero, 1),
            &mut vec![0; 2500],
        );
        sockets.send_udp(Timestamp::ZERO, &header(id, address, 2), &mut vec![0; 2500]);
        assert_eq!(completions(&mut sockets), [1, 2]);
        assert_eq!(
            sockets.udp.ports[id.0].segmentation,
            Segmentation::Offloaded
        );
    }

    #[test]
    fn a_wildcard_port_answers_from_the_address_it_was_reached_on() {
        for (bind, reach) in [
            ("0.0.0.0:0", "127.0.0.9"),
            ("[::]:0", "127.0.0.9"),
            ("[::]:0", "::1"),
        ] {
            let (mut poll, mut sockets) = device();
            let reach: IpAddr = reach.parse().unwrap();
            let (server, bound) = sockets.bind_udp(bind.parse().unwrap()).unwrap();
            let target = SocketAddr::new(reach, bound.port());
            let (client, client_address) = sockets.connect_udp(target).unwrap();

            sockets.send_udp(
                Timestamp::ZERO,
                &header(client, target, 0),
                &mut vec![7; 2500],
            );
            completions(&mut sockets);
            let request = receive(&mut poll, &mut sockets);
            assert_eq!((request.peer, request.local), (client_address, Some(reach)));
            assert_eq!((request.stride, request.payload.len()), (1000, 2500));
            assert_eq!(request.ecn, Some(EcnCodepoint::Ect0));

            let reply = Outgoing {
                local: request.local,
                ..header(server, request.peer, 1)
            };
            sockets.send_udp(Timestamp::ZERO, &reply, &mut vec![8; 100]);
            completions(&mut sockets);
            let answer = receive(&mut poll, &mut sockets);
            assert_eq!((answer.socket, answer.peer), (client, target));
            assert_eq!(answer.ecn, Some(EcnCodepoint::Ect0));
        }
    }
}
