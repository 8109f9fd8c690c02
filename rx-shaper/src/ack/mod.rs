//! Slows TCP senders by rewriting their receivers' acknowledgements (Carousel, section 6).
//!
//! The caller shows it the segments of both directions. `header` reads and edits one, `stream`
//! follows one sender's numbers, and `Shares` decides how much each sender may send.

mod header;
mod stream;

use carousel_pacer::{Allocator, ClassStats, FlowKey, Policy, Rate, Timestamp};

use crate::{FlowControl, FlowId, Shares, Verdict};
use header::{Header, MAX_ACK};
use stream::Stream;

/// Holds TCP senders to their shares, from between them and unchanged receivers.
///
/// Show it every segment of a connection: those from the sender with [`inbound`](Self::inbound),
/// and those from the receiver with [`outbound`](Self::outbound). Send what [`next`](Self::next)
/// returns. It never acknowledges a byte that the receiver has not.
///
/// A window means nothing without the handshake's scale. So a connection whose handshake was not
/// seen is policed, as by a [`Policer`](crate::Policer), within the same shares, and its
/// segments are left as they are. So is one that cannot be rewritten, because it uses MD5
/// signatures, TCP-AO or Multipath TCP. Other protocols' packets go through [`admit`](Self::admit).
#[derive(Debug)]
pub struct AckShaper<T> {
    /// For new connections. With `None` all are policed.
    pub(crate) rule: Option<AckRule>,
    pub(crate) shares: Shares<T>,
    /// By the index of their flow.
    connections: Vec<Option<Tracked>>,
    /// The same. A flow without one is policed.
    streams: Vec<Option<Stream>>,
}

/// What an [`AckShaper`] paces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AckRule {
    /// The right edge of the window. Acknowledgements stay true and prompt, so the sender's round
    /// trip and its recovery from loss are as without shaping.
    #[default]
    Window,
    /// The acknowledgement number, as in the Carousel paper. The sender takes the wait for path
    /// delay. The window is bounded too, and a loss is reported at once. While a sender waits over
    /// 40 ms for its turns, only its window is held back.
    Number,
}

/// An acknowledgement to send in the receiver's name.
#[derive(Clone, Copy, Debug)]
pub struct Ack<T> {
    /// What its flow was added with.
    pub tag: T,
    bytes: [u8; MAX_ACK],
    len: usize,
}

impl<T> Ack<T> {
    /// The whole TCP segment. Its checksum is zero, for the caller or the device to fill in.
    pub fn segment(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[derive(Debug)]
struct Tracked {
    id: FlowId,
    /// Only a handshake has these.
    syns: Option<Box<Syns>>,
    /// The receiver's first sequence number, and the window in its SYN as we passed it on.
    opened: Option<(u32, u16)>,
}

#[derive(Debug, Default)]
struct Syns {
    sender: Option<Header>,
    receiver: Option<Header>,
}

impl Syns {
    /// Whether the sender's `segment` acknowledges the receiver's SYN-ACK.
    fn is_answered_by(&self, segment: &Header) -> bool {
        self.receiver
            .is_some_and(|syn| syn.ack.is_some() && segment.ack == Some(syn.seq.wrapping_add(1)))
    }
}

impl<T: Copy> AckShaper<T> {
    /// A shaper with no flows. With an `allocator`, the policy holds for several cores together.
    pub fn new(policy: &Policy, allocator: Option<Allocator>, rule: AckRule) -> Self {
        Self {
            rule: Some(rule),
            shares: Shares::new(policy, allocator),
            connections: Vec::new(),
            streams: Vec::new(),
        }
    }

    /// Adds a flow. Its acknowledgements will carry `tag`.
    pub fn add_flow(&mut self, now: Timestamp, tag: T, key: FlowKey) -> FlowId {
        let id = self.shares.add_policed_flow(now, tag, key);
        let index = id.index as usize;
        if index >= self.connections.len() {
            self.connections.resize_with(index + 1, || None);
            self.streams.resize_with(index + 1, || None);
        }
        self.connections[index] = Some(Tracked {
            id,
            syns: None,
            opened: None,
        });
        id
    }

    /// Forgets a flow. Its sender learns the receiver's own window from the next segment.
    pub fn remove_flow(&mut self, now: Timestamp, flow: FlowId) {
        if find(&mut self.connections, flow).is_some() {
            self.connections[flow.index as usize] = None;
            self.streams[flow.index as usize] = None;
            self.shares.remove_flow(now, flow);
        }
    }

    /// Judges a TCP segment, header and payload, on its way to the receiver.
    ///
    /// It is dropped if it is malformed, lies beyond the window, or exceeds a policed flow's share.
    pub fn inbound(&mut self, now: Timestamp, flow: FlowId, segment: &[u8]) -> Verdict {
        let Some(header) = Header::parse(segment) else {
            return Verdict::Drop;
        };
        let Some(connection) = find(&mut self.connections, flow) else {
            return Verdict::Pass;
        };
        if header.syn && !header.rst {
            // Anyone can send a SYN, so it changes nothing unless the receiver's own matches it.
            connection.syns.get_or_insert_default().sender = Some(header);
            if header.ack.is_some() {
                self.open(now, flow);
                return Verdict::Pass;
            }
        }
        match stream(&mut self.streams, flow) {
            None => self.shares.admit(now, flow, header.payload as usize),
            Some(_) if header.syn || header.rst => Verdict::Pass,
            Some(stream) => {
                let syns = connection.syns.take_if(|syns| syns.is_answered_by(&header));
                let syn_ack = syns.and_then(|syns| syns.receiver);
                let syn_ack = syn_ack.filter(|_| !stream.is_established());
                if let Some(syn_ack) = &syn_ack {
                    stream.establish(syn_ack);
                }
                let fresh = stream.admit(now, &header);
                if syn_ack.is_some() || fresh > Some(0) {
                    self.shares.arrived(now, flow, fresh.unwrap_or(0) as usize);
                }
                fresh.map_or(Verdict::Drop, |_| Verdict::Pass)
            }
        }
    }

    /// Rewrites a TCP segment from the receiver as it leaves, and updates its checksum.
    ///
    /// It is dropped only under [`AckRule::Number`], if a later acknowledgement will replace it.
    pub fn outbound(&mut self, now: Timestamp, flow: FlowId, segment: &mut [u8]) -> Verdict {
        // First, so that a miss of the cache overlaps with the parsing.
        let found = stream(&mut self.streams, flow);
        let Some(header) = Header::parse(segment).filter(|header| !header.rst) else {
            return Verdict::Pass;
        };
        if header.syn {
            let window = self.on_receivers_syn(now, flow, header);
            if window != header.window {
                header::rewrite(segment, None, window);
            }
            return Verdict::Pass;
        }
        let (Some(stream), Some(ack)) = (found, header.ack) else {
            return Verdict::Pass;
        };
        let ends_handshake = !stream.is_established();
        if ends_handshake && let Some(connection) = find(&mut self.connections, flow) {
            connection.syns = None;
        }
        let Some(unseen) = stream.observe(&header, ack).filter(|_| !header.signed) else {
            self.police(now, flow);
            return Verdict::Pass;
        };
        if unseen > 0 || ends_handshake {
            self.shares.arrived(now, flow, unseen as usize);
        }
        let numbers = stream.shape(ack, header.window);
        if numbers.ack != ack && !numbers.is_news && header.is_bare() && !ends_handshake {
            return Verdict::Drop;
        }
        header::rewrite(segment, Some(numbers.ack), numbers.window);
        Verdict::Pass
    }

    /// Judges a packet of another protocol, with `bytes` of payload.
    pub fn admit(&mut self, now: Timestamp, flow: FlowId, bytes: usize) -> Verdict {
        self.shares.admit(now, flow, bytes)
    }

    /// The next acknowledgement that is due.
    pub fn next(&mut self, now: Timestamp) -> Option<Ack<T>> {
        loop {
            let grant = self.shares.next(now)?;
            let stream = stream(&mut self.streams, grant.flow);
            if let Some(ack) = stream.and_then(|s| s.grant(&grant)) {
                let (bytes, len) = ack.to_bytes();
                return Some(Ack {
                    tag: grant.tag,
                    bytes,
                    len,
                });
            }
        }
    }

    /// When to call [`next`](Self::next) again. A time in the past means at once.
    pub fn next_ack(&self) -> Option<Timestamp> {
        self.shares.next_grant()
    }

    /// Caps one sender, or lifts its cap. The policy holds as well.
    pub fn set_pace(&mut self, now: Timestamp, flow: FlowId, pace: Option<Rate>) {
        self.shares.set_pace(now, flow, pace);
    }

    /// Replaces the policy, at once and for the flows that exist too.
    pub fn set_policy(&mut self, now: Timestamp, policy: &Policy) {
        self.shares.set_policy(now, policy);
    }

    /// As [`Shares::set_fleet_share`].
    pub fn set_fleet_share(&mut self, now: Timestamp, name: &str, share: Rate) {
        self.shares.set_fleet_share(now, name, share);
    }

    /// As [`Shares::class_stats`].
    pub fn class_stats(&self, name: &str) -> Option<ClassStats> {
        self.shares.class_stats(name)
    }

    /// Sets the rule for new connections. With `None` all are policed, the open ones too.
    pub(crate) fn set_rule(&mut self, now: Timestamp, rule: Option<AckRule>) {
        if std::mem::replace(&mut self.rule, rule).is_some() && rule.is_none() {
            for index in 0..self.connections.len() {
                if let Some(Tracked { id, .. }) = self.connections[index] {
                    self.police(now, id);
                }
            }
        }
    }

    /// Stops rewriting a flow's segments.
    fn police(&mut self, now: Timestamp, flow: FlowId) {
        if self.streams[flow.index as usize].take().is_some() {
            self.shares.use_policing(now, flow);
        }
    }

    /// Returns the window to put in the SYN.
    fn on_receivers_syn(&mut self, now: Timestamp, flow: FlowId, syn: Header) -> u16 {
        let Some(connection) = find(&mut self.connections, flow) else {
            return syn.window;
        };
        let repeated = connection.opened.filter(|&(seq, _)| seq == syn.seq);
        let window = match repeated {
            _ if syn.signed || syn.multipath || self.rule.is_none() => syn.window,
            Some((_, window)) => window.min(syn.window),
            None => {
                let first = self.shares.offer_window(now, packet_size(&syn));
                syn.window.min(first.try_into().unwrap_or(u16::MAX))
            }
        };
        connection.opened = Some((syn.seq, window));
        connection.syns.get_or_insert_default().receiver = Some(syn);
        if repeated.is_none() {
            self.police(now, flow);
        }
        self.open(now, flow);
        window
    }

    /// Starts shaping if one of the two SYNs acknowledges the other, and the segments can be rewritten.
    fn open(&mut self, now: Timestamp, flow: FlowId) -> Option<()> {
        let rule = self.rule?;
        let connection = find(&mut self.connections, flow)?;
        let slot = Some(&mut self.streams[flow.index as usize]).filter(|slot| slot.is_none())?;
        let (syns, (_, window)) = (connection.syns.as_ref()?, connection.opened?);
        let (sender, receiver) = (syns.sender?, syns.receiver?);
        let answers = |answer: &Header, syn: &Header| {
            let covered = answer
                .ack
                .map(|ack| ack.wrapping_sub(syn.seq).wrapping_sub(1));
            covered.is_some_and(|covered| covered <= syn.payload)
        };
        if !answers(&receiver, &sender) && !answers(&sender, &receiver) {
            return None;
        }
        if receiver.signed || receiver.multipath && sender.multipath {
            return None;
        }
        let told = Header { window, ..receiver };
        let stream = slot.insert(Stream::new(flow.scheduled, rule, &sender, &told));
        let options = sender.timestamps.and(receiver.timestamps).map_or(0, |_| 12);
        let packet = packet_size(&sender).min(packet_size(&receiver)) - options;
        let control = FlowControl::new(packet, window.into());
        let control = control.with_scale(stream.scale()).with_rule(rule);
        self.shares.use_credit(now, flow, control);
        Some(())
    }
}

fn find(connections: &mut [Option<Tracked>], flow: FlowId) -> Option<&mut Tracked> {
    let connection = connections.get_mut(flow.index as usize)?.as_mut();
    connection.filter(|connection| connection.id == flow)
}

#[inline]
fn stream(streams: &mut [Option<Stream>], flow: FlowId) -> Option<&mut Stream> {
    let stream = streams.get_mut(flow.index as usize)?.as_mut();
    stream.filter(|stream| stream.owner == flow.scheduled)
}

/// The most payload in a packet, by a SYN. Too much is harmless; too little would stall a sender.
fn packet_size(syn: &Header) -> usize {
    // The default of IPv6 (RFC 9293, section 3.7.1), and a floor on the cost of a byte.
    syn.mss.unwrap_or(1220).max(536).into()
}
