//! What callers tell the shaper about a flow, and what they hear back.

use std::net::IpAddr;
use std::time::Duration;

use crate::Rate;

/// Names a flow in the [`Shaper`](super::Shaper) that made it.
///
/// Once the flow is removed, calls with its id do nothing, so a late completion is harmless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId {
    pub(super) index: u32,
    pub(super) serial: u32,
}

/// What a policy can match a flow by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    pub(crate) protocol: Protocol,
    pub(crate) peer: IpAddr,
    pub(crate) local_port: u16,
}

impl FlowKey {
    /// An IPv4 address mapped into IPv6 counts as the IPv4 address.
    pub fn new(protocol: Protocol, peer: IpAddr, local_port: u16) -> Self {
        Self {
            protocol,
            peer: peer.to_canonical(),
            local_port,
        }
    }
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// TCP.
    Tcp,
    /// UDP, and so QUIC.
    Udp,
}

impl Protocol {
    /// As a policy file spells it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }
}

/// A flow's turn to send one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Departure<T> {
    /// The flow.
    pub flow: FlowId,
    /// What the flow was added with.
    pub tag: T,
    /// The most transport payload to send, in bytes: a whole number of the flow's packets.
    pub budget: usize,
    /// How long ago the last of the rates that hold the flow let it go. Zero if there is none.
    pub lateness: Duration,
    /// The rate that the flow can expect while the same others are backlogged, if any holds it.
    pub rate: Option<Rate>,
}

/// An amount that was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub(super) bytes: u32,
    pub(super) packets: u32,
}

impl Usage {
    /// `bytes` of transport payload in `packets` packets.
    #[inline]
    pub fn new(bytes: usize, packets: usize) -> Self {
        Self {
            bytes: bytes.try_into().unwrap_or(u32::MAX),
            packets: packets.try_into().unwrap_or(u32::MAX),
        }
    }

    /// The transport payload.
    #[inline]
    pub fn bytes(self) -> usize {
        self.bytes as usize
    }

    /// The bytes that count against rates.
    #[inline]
    pub(super) fn cost(self, overhead: u32) -> u32 {
        self.bytes
            .saturating_add(self.packets.saturating_mul(overhead))
    }
}

/// A flow's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowStats {
    /// The lowest of the policy's pace, the application's and congestion control's rate.
    pub rate: Option<Rate>,
    /// Departures that sent something.
    pub segments: u64,
    /// Transport payload, in departures and out of turn.
    pub bytes: u64,
    /// The time from stamp to departure, summed over the segments.
    pub time_in_shaper: Duration,
}
