//! The calls that a core makes on its host's TCP and UDP.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use carousel_pacer::Timestamp;
use carousel_rx_shaper::{AckRule, FlowControl};
use siphasher::sip::SipHasher13;

use super::Host;
use super::output::Packets;
use super::tcp::Ports;
use super::udp::Socket;
use crate::device::drops::Loss;
use crate::device::frame::Transport;
use crate::driver::{
    Admit, Close, FirstWindow, Grant, ListenerId, Opened, Outgoing, Path, Segment, Sending, Sent,
    TcpDriver, TcpId, UdpDriver, UdpId,
};
use crate::footprint::Footprint;
use crate::wire::{PortPair, Udp, ip};

impl Host {
    /// Checks a server's address, and fills in its port if that is 0.
    fn server_address(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let (ip, routes) = (address.ip().to_canonical(), &self.input.shared.routes);
        if !ip.is_unspecified() && !routes.is_ours(ip) {
            let ours: Vec<_> = routes.addresses().map(|ours| ours.to_string()).collect();
            let message = format!("the stack does not have {ip}; use {}", ours.join(" or "));
            return Err(io::Error::new(io::ErrorKind::AddrNotAvailable, message));
        }
        let is_taken = |port| {
            let mut transports = [Transport::Tcp, Transport::Udp].into_iter();
            transports.any(|transport| self.input.cores.is_served(transport, port))
        };
        let port = match address.port() {
            0 => self.ports.server_port(is_taken).ok_or_else(no_free_port)?,
            port => port,
        };
        Ok(SocketAddr::new(ip, port))
    }

    /// The addresses that datagrams go between, if they can go at all.
    fn udp_ends(&self, header: &Outgoing) -> Option<(SocketAddr, SocketAddr)> {
        let routes = &self.input.shared.routes;
        let (bound, peer) = (self.input.udp.get(header.socket)?.local, plain(header.peer));
        let fits = |ip: &IpAddr| ip.is_ipv4() == peer.is_ipv4() && routes.is_ours(*ip);
        let wanted = header.local.map_or(bound.ip(), |ip| ip.to_canonical());
        let local = Some(wanted)
            .filter(fits)
            .or_else(|| routes.source(peer.ip()).ok())?;
        Some((SocketAddr::new(local, bound.port()), peer))
    }
}

impl UdpDriver for Host {
    fn bind_udp(&mut self, address: SocketAddr) -> io::Result<(UdpId, SocketAddr)> {
        let local = self.server_address(address)?;
        let id = self.input.udp.open(Socket { local, peer: None })?;
        self.input.cores.serve(Transport::Udp, local.port());
        Ok((id, local))
    }

    fn connect_udp(&mut self, peer: SocketAddr) -> io::Result<(UdpId, SocketAddr)> {
        let (peer, cores) = (plain(peer), &self.input.cores);
        let ip = self.input.shared.routes.source(peer.ip())?;
        let socket = self
            .ports
            .client_ports(cores.ports())
            .filter(|&port| !cores.is_served(Transport::Udp, port))
            .map(|port| Socket {
                local: SocketAddr::new(ip, port),
                peer: Some(peer),
            })
            .find(|&socket| self.input.udp.is_free(socket))
            .ok_or_else(no_free_port)?;
        Ok((self.input.udp.open(socket)?, socket.local))
    }

    fn send_udp(&mut self, now: Timestamp, header: &Outgoing, payload: &mut Vec<u8>) {
        match self.udp_ends(header) {
            None => self.output.discard(Loss::Undeliverable, header.ticket),
            Some((local, peer)) => {
                let ports = PortPair {
                    source: local.port(),
                    destination: peer.port(),
                };
                let packets = Packets {
                    ip: ip::Header {
                        ecn: header.ecn.map_or(0, |ecn| ecn as u8),
                        ..ip::Header::new(local.ip(), peer.ip(), ip::UDP)
                    },
                    transport: Transport::Udp,
                    header: &Udp::header(ports, payload.len()),
                    payload: payload[..].into(),
                    segment_size: header.stride,
                    ticket: header.ticket,
                };
                self.output.send(now, packets);
            }
        }
        payload.clear();
    }

    fn close_udp(&mut self, socket: UdpId) {
        self.input.udp.close(socket);
    }
}

impl TcpDriver for Host {
    fn listen_tcp(&mut self, address: SocketAddr) -> io::Result<(ListenerId, SocketAddr)> {
        let address = self.server_address(address)?;
        let listener = self.input.tcp.listen_tcp(address)?;
        self.input.cores.serve(Transport::Tcp, address.port());
        Ok(listener)
    }

    fn accept_tcp(&mut self, now: Timestamp, listener: ListenerId) -> io::Result<Opened> {
        self.input.tcp.accept_tcp(now, listener)
    }

    fn close_listener(&mut self, now: Timestamp, listener: ListenerId) {
        self.input.tcp.close_listener(now, listener);
    }

    fn connect_tcp(&mut self, now: Timestamp, peer: SocketAddr) -> io::Result<Opened> {
        self.input.tcp.connect_tcp(now, plain(peer))
    }

    fn sending(&self, stream: TcpId) -> Sending {
        self.input.tcp.sending(stream)
    }

    fn send_tcp(
        &mut self,
        now: Timestamp,
        stream: TcpId,
        segment: Segment<'_>,
    ) -> io::Result<Sent> {
        let sent = self.input.tcp.send_tcp(now, stream, segment);
        // At once, so that `has_room` counts this segment.
        self.transmit_tcp(now);
        sent
    }

    fn add_tcp_parts(&self, stream: TcpId, footprint: &mut Footprint) {
        self.input.tcp.add_tcp_parts(stream, footprint);
    }

    fn recv_tcp(&mut self, now: Timestamp, stream: TcpId) -> io::Result<Option<Bytes>> {
        self.input.tcp.recv_tcp(now, stream)
    }

    fn set_first_window(&mut self, source: Rc<dyn FirstWindow>) {
        self.input.tcp.set_first_window(source);
    }

    fn police_tcp(&mut self, stream: TcpId, admit: Admit) -> bool {
        self.input.tcp.police_tcp(stream, admit)
    }

    fn throttle_tcp(&mut self, now: Timestamp, stream: TcpId, rule: AckRule) -> FlowControl {
        self.input.tcp.throttle_tcp(now, stream, rule)
    }

    fn grant_tcp(&mut self, now: Timestamp, stream: TcpId, grant: Grant) {
        self.input.tcp.grant_tcp(now, stream, grant);
    }

    fn shutdown_tcp(&mut self, now: Timestamp, stream: TcpId) {
        self.input.tcp.shutdown_tcp(now, stream);
    }

    fn close_tcp(&mut self, now: Timestamp, stream: TcpId, how: Close) {
        self.input.tcp.close_tcp(now, stream, how);
    }

    fn tcp_path(&self, stream: TcpId) -> Path {
        self.input.tcp.tcp_path(stream)
    }
}

/// Chooses ports that a peer cannot guess.
pub(super) struct PortChooser {
    hasher: SipHasher13,
    drawn: u64,
    /// The same on all cores, which so agree on a server's port without a word.
    next_server_port: usize,
}

impl PortChooser {
    pub(super) fn new(seed: &[u8; 16]) -> Self {
        let hasher = SipHasher13::new_with_key(seed);
        Self {
            hasher,
            drawn: 0,
            next_server_port: hasher.hash(b"server ports") as usize % SERVER_PORTS.len(),
        }
    }

    fn server_port(&mut self, is_taken: impl Fn(u16) -> bool) -> Option<u16> {
        SERVER_PORTS.into_iter().find_map(|_| {
            self.next_server_port = (self.next_server_port + 1) % SERVER_PORTS.len();
            Some(SERVER_PORTS.start + self.next_server_port as u16).filter(|&port| !is_taken(port))
        })
    }

    /// All of `ports`, from a random one on (RFC 6056, 3.3.1).
    fn client_ports(&mut self, ports: Ports) -> impl Iterator<Item = u16> + use<> {
        self.drawn += 1;
        let draw = [ports.core as u64, self.drawn].map(u64::to_le_bytes);
        let random = self.hasher.hash(draw.as_flattened()) as usize;
        let (first, last) = (*ports.range.start(), *ports.range.end());
        let start = first + (random % ports.range.len()) as u16;
        let all = (start..=last).chain(first..start);
        all.filter(move |&port| usize::from(port) % ports.cores == ports.core)
    }
}

/// `address` as a packet names it: without a scope, and IPv4 as itself.
fn plain(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

fn no_free_port() -> io::Error {
    io::Error::new(io::ErrorKind::AddrInUse, "every local port is in use")
}

/// For servers that ask for port 0: below the ports that clients connect from.
const SERVER_PORTS: Range<u16> = 16_384..32_768;
