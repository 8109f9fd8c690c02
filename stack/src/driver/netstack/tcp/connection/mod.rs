//! One connection, from its first SYN to its last ACK.
//!
//! The closing states of RFC 9293 are not spelled out. Each half knows whether its FIN has been
//! sent and acknowledged, and the connection is over when both halves are.

mod handshake;
mod input;
mod output;

use std::io;
use std::time::Duration;

use bytes::Bytes;
use carousel_pacer::Timestamp;
use carousel_rx_shaper::{AckRule, FlowControl};

use super::mtu::PathMtu;
use super::options::{OwnOptions, Timestamps};
use super::receive::{Conditions, Receiver};
use super::send::{Expiry, Sender};
use super::time_wait::Remnant;
use super::wire::{Outbox, Tuple};
use crate::congestion::CongestionControl;
use crate::driver::{Close, Grant, Path, Sending};
use crate::footprint::Footprint;
use handshake::Handshake;
pub(super) use handshake::Opening;

pub(super) struct Tcb {
    tuple: Tuple,
    state: State,
    sender: Sender,
    receiver: Receiver,
    mtu: PathMtu,
    timestamps: Option<Timestamps>,
    sack: bool,
    /// The scale of the peer's windows, if it scales them.
    peer_scale: Option<u8>,
    /// `SND.WL1`: the position of the segment that last set the peer's window.
    window_position: u64,
    heard_at: Timestamp,
    keepalives: u8,
    /// Until when no further unacceptable segment is answered.
    quiet_until: Timestamp,
    /// When the application gave the connection up.
    orphaned_at: Option<Timestamp>,
    /// Whether our FIN left before the peer's came, which makes TIME-WAIT our duty.
    closed_first: bool,
    /// The last ICMP error, which explains a timeout better than the timeout does.
    soft_error: Option<io::ErrorKind>,
}

#[derive(Clone, Copy, Debug)]
enum State {
    SynSent(Handshake),
    SynReceived(Handshake),
    Established,
    Closed,
    Failed(io::ErrorKind),
}

/// What all of a core's connections share.
pub(super) struct Context {
    /// The time of the call in hand.
    pub(super) now: Timestamp,
    pub(super) outbox: Outbox,
    pub(super) link_mtu: usize,
    pub(super) congestion: CongestionControl,
    pub(super) options: OwnOptions,
    /// Received payload that the connections hold together.
    pub(super) held: usize,
}

impl Tcb {
    pub(super) fn tuple(&self) -> &Tuple {
        &self.tuple
    }

    pub(super) fn add_parts(&self, footprint: &mut Footprint) {
        self.sender.add_parts(footprint);
    }

    pub(super) fn is_opening(&self) -> bool {
        matches!(self.state, State::SynSent(_) | State::SynReceived(_))
    }

    fn is_established(&self) -> bool {
        matches!(self.state, State::Established)
    }

    /// Whether nothing more will be sent or received. Bytes may still wait to be read.
    pub(super) fn is_over(&self) -> bool {
        matches!(self.state, State::Closed | State::Failed(_))
    }

    pub(super) fn error(&self) -> Option<io::ErrorKind> {
        match self.state {
            State::Failed(kind) => Some(kind),
            _ => None,
        }
    }

    pub(super) fn is_readable(&self) -> bool {
        self.receiver.is_readable()
    }

    pub(super) fn held(&self) -> usize {
        self.receiver.held()
    }

    pub(super) fn sending(&self) -> Sending {
        let mut sending = self.sender.sending();
        sending.window &= self.is_established();
        sending.retransmit &= self.is_established();
        sending
    }

    pub(super) fn path(&self) -> Path {
        self.sender.path()
    }

    /// What TIME-WAIT has to remember of a connection that is over, if anything.
    pub(super) fn remnant(&self, now: Timestamp) -> Option<Remnant> {
        (matches!(self.state, State::Closed) && self.closed_first).then(|| Remnant {
            since: now,
            send_next: self.sender.next() as u32,
            receive_next: self.receiver.next() as u32,
            timestamps: self.timestamps,
        })
    }

    /// Bytes that came before a failure are still handed out.
    pub(super) fn read(&mut self, context: &Context) -> io::Result<Option<Bytes>> {
        let rtt = self.sender.smoothed_rtt().unwrap_or(ASSUMED_RTT);
        match self.receiver.read(self.conditions(context), rtt) {
            Some(bytes) => Ok(Some(bytes)),
            None if self.receiver.is_finished() => Ok(None),
            None => Err(self.error().unwrap_or(io::ErrorKind::WouldBlock).into()),
        }
    }

    pub(super) fn throttle(&mut self, rule: AckRule) -> FlowControl {
        self.receiver.throttle(rule, self.mtu.mss())
    }

    pub(super) fn waits_for_grants(&self) -> bool {
        self.receiver.credit().is_some()
    }

    pub(super) fn grant(&mut self, context: &Context, grant: Grant) {
        self.receiver.grant(self.conditions(context), grant);
    }

    pub(super) fn take_arrived(&mut self) -> usize {
        self.receiver.take_arrived()
    }

    pub(super) fn shutdown(&mut self) {
        self.sender.shutdown();
    }

    pub(super) fn close(&mut self, context: &mut Context, how: Close) {
        self.orphaned_at = Some(context.now);
        self.receiver.discard();
        match how {
            Close::Graceful if self.is_established() => self.shutdown(),
            _ => self.abort(context, io::ErrorKind::ConnectionAborted),
        }
    }

    /// Fails the connection, and tells a peer that may know of it.
    fn abort(&mut self, context: &mut Context, kind: io::ErrorKind) {
        if matches!(self.state, State::Established | State::SynReceived(_)) {
            self.send_reset(context);
        }
        if !self.is_over() {
            self.fail(kind);
        }
    }

    fn fail(&mut self, kind: io::ErrorKind) {
        self.state = State::Failed(kind);
        self.sender.abandon();
    }

    fn timeout_error(&self) -> io::ErrorKind {
        self.soft_error.unwrap_or(io::ErrorKind::TimedOut)
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        match self.state {
            State::SynSent(handshake) | State::SynReceived(handshake) => Some(handshake.deadline()),
            State::Established => {
                let sending = self.sender.deadline().or_else(|| self.keepalive_deadline());
                [sending, self.receiver.ack_due(), self.orphan_deadline()]
                    .into_iter()
                    .flatten()
                    .min()
            }
            State::Closed | State::Failed(_) => None,
        }
    }

    /// Does what is due, which may be nothing. [`Self::flush`] follows.
    pub(super) fn on_timer(&mut self, context: &mut Context) {
        let now = context.now;
        if !self.is_established() {
            return self.on_handshake_timer(context);
        }
        if self
            .orphan_deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            return self.abort(context, io::ErrorKind::TimedOut);
        }
        match self.sender.on_timer(now) {
            Some(Expiry::GiveUp) => self.abort(context, self.timeout_error()),
            Some(Expiry::ProbeWindow) => self.send_probe(context),
            Some(Expiry::LargeUnanswered(count)) if self.mtu.on_timeouts(now, count) => {
                self.sender.set_mss(now, self.mtu.mss())
            }
            None if self
                .keepalive_deadline()
                .is_some_and(|deadline| deadline <= now) =>
            {
                self.keep_alive(context)
            }
            _ => {}
        }
    }

    /// RFC 9293, section 3.8.4.
    fn keep_alive(&mut self, context: &mut Context) {
        if self.keepalives == KEEPALIVE_PROBES {
            return self.abort(context, self.timeout_error());
        }
        // Counting from this probe keeps the next ones apart, however late this one is.
        self.heard_at = context.now - KEEPALIVE_IDLE + KEEPALIVE_INTERVAL;
        self.keepalives += 1;
        self.send_probe(context);
    }

    fn keepalive_deadline(&self) -> Option<Timestamp> {
        self.sender
            .is_idle()
            .then(|| self.heard_at + KEEPALIVE_IDLE)
    }

    /// No application is left to time out a peer that answers but never reads, or never closes.
    fn orphan_deadline(&self) -> Option<Timestamp> {
        let patience = if self.sender.is_finished() {
            FIN_WAIT
        } else {
            ORPHAN_STALL
        };
        Some(self.orphaned_at?.max(self.sender.active_at()) + patience)
    }

    fn conditions(&self, context: &Context) -> Conditions {
        Conditions {
            now: context.now,
            mss: self.mtu.mss(),
            pressure: context.held > MAX_HELD,
        }
    }
}

/// For a connection that has never measured one.
const ASSUMED_RTT: Duration = Duration::from_millis(100);
/// Short enough to keep the mapping of a NAT alive.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u8 = 6;
/// How long a closed connection waits for the peer's FIN, and for any progress before that.
const FIN_WAIT: Duration = Duration::from_secs(60);
const ORPHAN_STALL: Duration = Duration::from_secs(180);
/// Past this much unread payload on a core, windows narrow and nothing is kept beyond a hole.
pub(super) const MAX_HELD: usize = 256_000_000;
