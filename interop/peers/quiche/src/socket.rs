//! A UDP socket with offloads, and the wait for it.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Instant;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use quiche::RecvInfo;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};

use crate::Connection;

/// The UDP payload that fits 1,500 bytes under either IP version.
pub const DATAGRAM: usize = 1452;

pub struct Socket {
    pub local: SocketAddr,
    socket: UdpSocket,
    state: UdpSocketState,
    poll: Poll,
    events: Events,
    outgoing: Vec<u8>,
    /// Whether the last read left the socket empty. Its readiness is edge-triggered.
    drained: bool,
}

/// Room for one `recvmmsg`.
pub struct Inbox(Vec<u8>);

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let poll = Poll::new()?;
        let source = &mut SourceFd(&socket.as_raw_fd());
        poll.registry()
            .register(source, Token(0), Interest::READABLE)?;
        Ok(Self {
            local: socket.local_addr()?,
            state: UdpSocketState::new((&socket).into())?,
            socket,
            poll,
            events: Events::with_capacity(1),
            outgoing: vec![0; SEGMENTS * DATAGRAM],
            drained: true,
        })
    }

    /// Waits for datagrams until `deadline`, and returns those of one batch.
    pub fn receive<'a>(
        &mut self,
        inbox: &'a mut Inbox,
        deadline: Option<Instant>,
    ) -> io::Result<impl Iterator<Item = (&'a mut [u8], RecvInfo)> + use<'a>> {
        if self.drained {
            let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            match self.poll.poll(&mut self.events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => self.drained = self.events.is_empty(),
            }
        }
        let (mut metas, mut count) = ([RecvMeta::default(); BATCH], 0);
        if !self.drained {
            let mut slots = inbox.0.chunks_mut(SLOT);
            let mut slots: [_; BATCH] =
                std::array::from_fn(|_| IoSliceMut::new(slots.next().unwrap_or_default()));
            count = match self
                .state
                .recv((&self.socket).into(), &mut slots, &mut metas)
            {
                Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
                other => other?,
            };
            self.drained = count < BATCH;
        }
        let to = self.local;
        let filled = inbox.0.chunks_mut(SLOT).zip(metas).take(count);
        Ok(filled.flat_map(move |(slot, meta)| {
            let datagrams = slot[..meta.len].chunks_mut(meta.stride.max(1));
            let from = meta.addr;
            datagrams.map(move |datagram| (datagram, RecvInfo { from, to }))
        }))
    }

    /// Sends all that `connection` has, with datagrams of one size and path in one call.
    pub fn flush(&mut self, connection: &mut Connection) {
        let most = self.state.max_gso_segments().min(SEGMENTS);
        let (mut filled, mut size, mut to) = (0, 0, self.local);
        while let Ok((length, info)) = connection.send(&mut self.outgoing[filled..][..DATAGRAM]) {
            if filled > 0 && (length > size || info.to != to) {
                self.send(&self.outgoing[..filled], size, to);
                self.outgoing.copy_within(filled..filled + length, 0);
                filled = 0;
            }
            if filled == 0 {
                (size, to) = (length, info.to);
            }
            filled += length;
            if length < size || filled == most * size {
                self.send(&self.outgoing[..filled], size, to);
                filled = 0;
            }
        }
        if filled > 0 {
            self.send(&self.outgoing[..filled], size, to);
        }
    }

    /// Sends datagrams of `size` bytes. What the kernel refuses is lost, as on any network.
    pub fn send(&self, contents: &[u8], size: usize, destination: SocketAddr) {
        let transmit = Transmit {
            destination,
            ecn: None,
            contents,
            segment_size: (size < contents.len()).then_some(size),
            src_ip: None,
        };
        let _ = self.state.send((&self.socket).into(), &transmit);
    }
}

impl Inbox {
    pub fn new() -> Self {
        Self(vec![0; BATCH * SLOT])
    }
}

const BATCH: usize = quinn_udp::BATCH_SIZE;
/// The most that GRO merges.
const SLOT: usize = 1 << 16;
/// As many datagrams as fit in one send.
const SEGMENTS: usize = 44;
