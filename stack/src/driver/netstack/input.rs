//! The way in: from a frame to TCP, a UDP port or another core.

use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use bytes::BytesMut;
use carousel_pacer::Timestamp;
use quinn_proto::EcnCodepoint;

use super::HostState;
use super::auto_reply::AutoReply;
use super::cores::{Cores, Mail};
use super::tcp::{IcmpError, IcmpKind, Inbound, Tcp};
use super::udp::UdpPorts;
use crate::device::drops::Loss;
use crate::device::frame::{Checksum, Received, Transport};
use crate::driver::{Event, Incoming};
use crate::wire::Mac;
use crate::wire::icmp::{self, Message};
use crate::wire::ip::{self, Packet};
use crate::wire::{Ethernet, PortPair, Reject, Udp, ndp};

/// Everything that a frame can be for.
pub(super) struct Input {
    pub(super) shared: Arc<HostState>,
    pub(super) mac: Mac,
    pub(super) cores: Cores,
    pub(super) auto_reply: AutoReply,
    pub(super) tcp: Tcp,
    pub(super) udp: UdpPorts,
}

/// A frame, and how it came here.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub(super) now: Timestamp,
    pub(super) frame: Received<'a>,
    /// Whether another core passed it on.
    pub(super) is_mail: bool,
}

impl Input {
    pub(super) fn receive(&mut self, arrival: Arrival<'_>, events: &mut Vec<Event>) {
        let loss = match self.dispatch(arrival, events) {
            Ok(()) | Err(Reject::Foreign) => return,
            Err(Reject::Malformed) => Loss::Malformed,
            Err(Reject::Corrupt) => Loss::Corrupt,
            Err(Reject::Fragment) => Loss::Fragment,
        };
        self.shared.counters.add(loss, 1);
    }

    /// Tells the sender of `frame`, one of ours, that no neighbour answered for it.
    pub(super) fn unreachable(&mut self, now: Timestamp, frame: &[u8], events: &mut Vec<Event>) {
        if let Ok(packet) = Ethernet::parse(frame).and_then(|frame| Packet::parse(&frame)) {
            let kind = IcmpKind::Unreachable(io::ErrorKind::HostUnreachable);
            self.report(now, kind, &packet, events);
        }
    }

    pub(super) fn post(&self, core: usize, mail: Mail) {
        if !self.cores.post(core, mail) {
            self.shared.counters.add(Loss::Overrun, 1);
        }
    }

    fn dispatch(&mut self, arrival: Arrival<'_>, events: &mut Vec<Event>) -> Result<(), Reject> {
        let ethernet = Ethernet::parse(arrival.frame.bytes)?;
        let is_direct = ethernet.destination == self.mac;
        let is_in_vlan = arrival.frame.vlan.is_some_and(|tag| tag.id() != 0);
        if is_in_vlan || !is_direct && ethernet.destination.is_unicast() {
            return Err(Reject::Foreign);
        }
        if ethernet.ether_type == Ethernet::ARP {
            return self.auto_reply.receive_arp(ethernet.payload);
        }

        let packet = Packet::parse(&ethernet)?;
        let (header, routes) = (packet.header, &self.shared.routes);
        let is_icmp = header.protocol == icmp::protocol(header.source);
        if let IpAddr::V6(group) = header.destination
            && is_icmp
            && (group == ndp::ALL_NODES || routes.groups().any(|ours| ours == group))
        {
            let message = Message::parse(&packet)?;
            self.auto_reply
                .receive_link(arrival.now, ethernet.source, &header, message);
            return Ok(());
        }
        if !is_direct || !routes.is_ours(header.destination) {
            return Err(Reject::Foreign);
        }
        if !routes.is_peer(header.source) || !ethernet.source.is_unicast() {
            return Err(Reject::Malformed);
        }
        if packet.is_fragment {
            return Err(Reject::Fragment);
        }

        let transport = match header.protocol {
            ip::TCP => Transport::Tcp,
            ip::UDP => Transport::Udp,
            _ if is_icmp => return self.receive_icmp(arrival, ethernet.source, &packet, events),
            _ => return Err(Reject::Foreign),
        };
        let ports = PortPair::parse(packet.payload)?;
        let (cores, is_mail) = (&self.cores, arrival.is_mail);
        if let Some(core) = cores.owner(transport, header.source, ports, is_mail) {
            self.post(core, Mail::frame(&arrival.frame));
            return Ok(());
        }
        match transport {
            Transport::Tcp => self.receive_tcp(arrival, &packet),
            Transport::Udp => self.receive_udp(arrival, ethernet.source, &packet, events),
        }
    }

    fn receive_tcp(&mut self, arrival: Arrival<'_>, packet: &Packet<'_>) -> Result<(), Reject> {
        verify(arrival.frame.checksum, &packet.header, packet.payload)?;
        let inbound = Inbound {
            peer: packet.header.source,
            local: packet.header.destination,
            segment: packet.payload,
        };
        self.tcp.receive(arrival.now, inbound);
        Ok(())
    }

    fn receive_udp(
        &mut self,
        arrival: Arrival<'_>,
        sender: Mac,
        packet: &Packet<'_>,
        events: &mut Vec<Event>,
    ) -> Result<(), Reject> {
        let (header, udp) = (packet.header, Udp::parse(packet.payload)?);
        // Only IPv4 may go without a checksum (RFC 8200, 8.1).
        if udp.has_checksum {
            verify(arrival.frame.checksum, &header, udp.datagram)?;
        } else if header.source.is_ipv6() {
            return Err(Reject::Corrupt);
        }
        let (peer, local) = packet.ends()?;
        match self.udp.find(local, peer) {
            None => self.auto_reply.refuse(arrival.now, sender, packet),
            Some(_) if udp.payload.is_empty() => {}
            Some((socket, _)) => {
                let incoming = Incoming {
                    socket,
                    peer,
                    local: Some(local.ip()),
                    ecn: EcnCodepoint::from_bits(header.ecn),
                    stride: arrival.frame.segment_size.unwrap_or(udp.payload.len()),
                    payload: BytesMut::new(),
                };
                gather(incoming, udp.payload, events);
            }
        }
        Ok(())
    }

    fn receive_icmp(
        &mut self,
        arrival: Arrival<'_>,
        sender: Mac,
        packet: &Packet<'_>,
        events: &mut Vec<Event>,
    ) -> Result<(), Reject> {
        match Message::parse(packet)? {
            Message::EchoRequest(body) => self.auto_reply.echo(sender, &packet.header, body),
            Message::Error { kind, quoted } => {
                if !self.shared.routes.is_ours(quoted.header.source) || quoted.is_fragment {
                    return Err(Reject::Foreign);
                }
                for core in self.cores.others().filter(|_| !arrival.is_mail) {
                    self.post(core, Mail::frame(&arrival.frame));
                }
                self.report(arrival.now, kind, &quoted, events);
            }
            message => self
                .auto_reply
                .receive_link(arrival.now, sender, &packet.header, message),
        }
        Ok(())
    }

    /// Tells the sender of our packet `sent` what became of it.
    fn report(
        &mut self,
        now: Timestamp,
        kind: IcmpKind,
        sent: &Packet<'_>,
        events: &mut Vec<Event>,
    ) {
        match (sent.header.protocol, kind) {
            (ip::TCP, _) => {
                let error = IcmpError {
                    local: sent.header.source,
                    peer: sent.header.destination,
                    quoted: sent.payload,
                    kind,
                };
                self.tcp.receive_icmp(now, error);
            }
            // QUIC finds the path's MTU by probing, and so needs no word of packets too big.
            (ip::UDP, IcmpKind::Unreachable(error)) => {
                if let Ok((local, peer)) = sent.ends()
                    && let Some((id, socket)) = self.udp.find(local, peer)
                    && socket.peer.is_some()
                {
                    events.push(Event::Unreachable(id, error.into()));
                }
            }
            _ => {}
        }
    }
}

/// Reports `payload` as that of `incoming`. Datagrams of one burst share an event and a buffer, as
/// they do under the kernel's GRO, which spares the allocator.
fn gather(mut incoming: Incoming, payload: &[u8], events: &mut Vec<Event>) {
    let flow = |it: &Incoming| (it.socket, it.peer, it.local, it.ecn);
    if let Some(Event::Datagrams(last)) = events.last_mut()
        && payload.len() <= last.payload.capacity() - last.payload.len()
        && payload.len() <= last.stride.min(incoming.stride)
        && last.payload.len().is_multiple_of(last.stride)
        && flow(last) == flow(&incoming)
    {
        return last.payload.extend_from_slice(payload);
    }
    let is_full_packet = FULL_PACKET.contains(&payload.len());
    let packets = if is_full_packet { GATHERED } else { 1 };
    incoming.payload = BytesMut::with_capacity(packets * payload.len());
    incoming.payload.extend_from_slice(payload);
    events.push(Event::Datagrams(incoming));
}

fn verify(checksum: Checksum, header: &ip::Header, bytes: &[u8]) -> Result<(), Reject> {
    let is_intact = || header.pseudo_header(bytes.len()).with(bytes).is_valid();
    match checksum {
        Checksum::Unverified if !is_intact() => Err(Reject::Corrupt),
        _ => Ok(()),
    }
}

/// A datagram of such a size seldom comes alone, and gets a buffer with room for [`GATHERED`].
const FULL_PACKET: Range<usize> = 1200..1500;
const GATHERED: usize = 4;
