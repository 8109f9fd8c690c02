//! Carries the viewers' UDP over loopback, by way of the emulated [`Bottleneck`].
//!
//! A packet meets the queue at the time that the kernel stamped on it. So the queue sees the
//! server's spacing, however late this thread wakes.

use std::collections::VecDeque;
use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use quinn_udp::{RecvMeta, UdpSocketState};

use super::bottleneck::{Bottleneck, DELAY};
use super::lock;

pub(super) struct Relay {
    server: SocketAddr,
    poll: Poll,
    bindings: Vec<Binding>,
}

/// As in a NAT, a socket that one viewer sends to, and that the server takes for the viewer.
struct Binding {
    socket: UdpSocket,
    state: UdpSocketState,
    viewer: Option<SocketAddr>,
    /// When its last packet arrived.
    latest: Instant,
}

struct Datagram {
    /// When it arrived, and then when it is due.
    time: Instant,
    binding: usize,
    from: SocketAddr,
    bytes: Vec<u8>,
}

impl Relay {
    pub(super) fn new(server: SocketAddr, bindings: usize) -> io::Result<Self> {
        let poll = Poll::new()?;
        let binding = |index| {
            let mut socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0).into())?;
            let state = UdpSocketState::new((&socket).into())?;
            state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER)?;
            (poll.registry()).register(&mut socket, Token(index), Interest::READABLE)?;
            Ok(Binding {
                socket,
                state,
                viewer: None,
                latest: Instant::now(),
            })
        };
        let bindings = (0..bindings).map(binding).collect::<io::Result<_>>()?;
        Ok(Self {
            server,
            poll,
            bindings,
        })
    }

    /// Where each viewer connects.
    pub(super) fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        self.bindings
            .iter()
            .map(|it| it.socket.local_addr())
            .collect()
    }

    /// Relays until a call to the system fails.
    pub(super) fn run(mut self, link: &Mutex<Bottleneck>) -> io::Result<()> {
        let mut events = Events::with_capacity(self.bindings.len());
        let (mut arrived, mut down, mut up) = (Vec::new(), VecDeque::new(), VecDeque::new());
        let mut buffer = vec![0; MAX_BURST];
        loop {
            let is_busy = !(arrived.is_empty() && down.is_empty() && up.is_empty());
            if is_busy {
                thread::sleep(TICK);
            }
            let began = Instant::now();
            match self
                .poll
                .poll(&mut events, is_busy.then_some(Duration::ZERO))
            {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            }
            for event in &events {
                self.receive(event.token().0, &mut buffer, &mut arrived)?;
            }
            // What came since the poll waits: a socket that it did not report may hold older packets.
            arrived.sort_by_key(|packet| packet.time);
            let settled = arrived.partition_point(|packet| packet.time <= began);
            for packet in arrived.drain(..settled) {
                if packet.from != self.server {
                    self.bindings[packet.binding].viewer = Some(packet.from);
                    let time = packet.time + DELAY;
                    up.push_back(Datagram { time, ..packet });
                } else if let Some(time) =
                    lock(link).offer(packet.time, packet.binding, packet.bytes.len())
                {
                    // A viewer's own line may hold a packet for longer than others' do.
                    let place = down.partition_point(|it: &Datagram| it.time <= time);
                    down.insert(place, Datagram { time, ..packet });
                }
            }
            self.deliver(&mut down, |binding| binding.viewer);
            self.deliver(&mut up, |_| Some(self.server));
        }
    }

    /// Empties a binding's socket into `arrived`.
    fn receive(
        &mut self,
        binding: usize,
        buffer: &mut [u8],
        arrived: &mut Vec<Datagram>,
    ) -> io::Result<()> {
        let Binding {
            socket,
            state,
            latest,
            ..
        } = &mut self.bindings[binding];
        loop {
            let mut meta = [RecvMeta::default()];
            match state.recv((&*socket).into(), &mut [IoSliceMut::new(buffer)], &mut meta) {
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
                // An earlier packet found that its viewer had left.
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => continue,
                Err(error) => return Err(error),
            }
            let [meta] = meta;
            // The stamp is on the wall clock, which can be set.
            let age = (meta.timestamp).and_then(|it| (SystemTime::UNIX_EPOCH + it).elapsed().ok());
            let time = Instant::now() - age.filter(|age| *age < MAX_AGE).unwrap_or_default();
            // A pause between the two clocks' readings must not reorder a binding's packets.
            let time = time.max(*latest);
            *latest = time;
            let datagrams = buffer[..meta.len].chunks(meta.stride.max(1));
            arrived.extend(datagrams.map(|bytes| Datagram {
                time,
                binding,
                from: meta.addr,
                bytes: bytes.to_vec(),
            }));
        }
    }

    fn deliver(&self, queue: &mut VecDeque<Datagram>, to: impl Fn(&Binding) -> Option<SocketAddr>) {
        let now = Instant::now();
        while let Some(packet) = queue.pop_front_if(|packet| packet.time <= now) {
            let binding = &self.bindings[packet.binding];
            // A packet that the kernel refuses is lost, as on any link.
            let _ = to(binding).map(|address| binding.socket.send_to(&packet.bytes, address));
        }
    }
}

/// How often packets are moved while any are under way.
const TICK: Duration = Duration::from_micros(500);

/// The kernel hands a burst over whole.
const MAX_BURST: usize = 1 << 16;

const SOCKET_BUFFER: usize = 1 << 20;
const MAX_AGE: Duration = Duration::from_secs(1);
