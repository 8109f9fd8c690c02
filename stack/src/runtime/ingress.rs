//! The way in: connections receive what the ingress policy grants them.
//!
//! A grant widens our own TCP's window, lets a kernel socket be read, or raises QUIC's flow-control
//! limit. A connection is metered from when a policy or a rate of its own first applies to it.

use carousel_pacer::{Allocator, Mode, Policy, Rate, Timestamp};
use carousel_rx_shaper::Shares;

use super::{Connection, Engine, Key, Link};

pub(crate) struct Ingress {
    shares: Shares<Key>,
    /// Whether every connection is metered: the policy has an ingress tree, or has had from the start.
    applies: bool,
    /// Whether it had one at the start.
    from_start: bool,
}

impl Ingress {
    pub(crate) fn new(policy: &Policy, allocator: Allocator) -> Self {
        let applies = policy.ingress().is_some();
        Self {
            shares: Shares::new(&tree(policy), Some(allocator)),
            applies,
            from_start: applies,
        }
    }

    /// Says why a stack cannot enforce `policy` as it is written, if it cannot.
    pub(crate) fn objection(policy: &Policy) -> Option<&'static str> {
        [policy.mode(), tree(policy).mode()].contains(&Mode::Police).then_some(
            "mode = \"police\" is for a bridge; a host slows its own connections without loss, so leave the mode out",
        )
    }

    pub(crate) fn applies(&self) -> bool {
        self.applies
    }

    /// Whether QUIC connections start with a small window. It never changes, because a server may
    /// not lower the window that a resuming client remembers (RFC 9000, section 7.4.1).
    pub(crate) fn narrows_quic(&self) -> bool {
        self.from_start
    }

    /// The window of a TCP handshake, in packets.
    pub(super) fn first_window(&self) -> Option<usize> {
        self.applies
            .then(|| self.shares.first_window(TYPICAL_PACKET) / TYPICAL_PACKET)
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.shares.next_grant()
    }
}

impl Engine {
    /// Caps the rate at which a connection receives, if it still exists.
    pub(crate) fn set_receive_rate(&mut self, key: Key, rate: Option<Rate>) {
        if let Some(connection) = self.connection(key) {
            let connection = &mut *connection.borrow_mut();
            if rate.is_some() {
                self.meter(connection);
            }
            if let Some(inflow) = connection.link().inflow {
                self.ingress.shares.set_pace(self.now, inflow, rate);
            }
        }
    }

    /// Notes that a connection has used `bytes` of its grants.
    pub(crate) fn arrived(&mut self, link: &Link, bytes: usize) {
        if let Some(inflow) = link.inflow {
            self.ingress.shares.arrived(self.now, inflow, bytes);
        }
    }

    pub(crate) fn set_ingress(&mut self, policy: &Policy) {
        if let Some(objection) = Ingress::objection(policy) {
            tracing::warn!("shaping instead of policing: {objection}");
        }
        self.ingress.shares.set_policy(self.now, &tree(policy));
        self.ingress.applies = self.ingress.from_start || policy.ingress().is_some();
        self.driver.set_first_window(self.ingress.first_window());
        if self.ingress.applies {
            for connection in self.all_connections() {
                self.meter(&mut *connection.borrow_mut());
            }
        }
    }

    pub(super) fn meter(&mut self, connection: &mut dyn Connection) {
        if connection.link().inflow.is_none() {
            let (metered, link) = (connection.meter(self), connection.link());
            let shares = &mut self.ingress.shares;
            link.inflow = Some(shares.add_flow(
                self.now,
                link.key,
                link.flow_key,
                metered.packet_size,
                metered.window,
            ));
            self.driver.set_first_window(self.ingress.first_window());
        }
    }

    pub(super) fn unmeter(&mut self, link: &mut Link) {
        if let Some(inflow) = link.inflow.take() {
            self.ingress.shares.remove_flow(self.now, inflow);
            self.driver.set_first_window(self.ingress.first_window());
        }
    }

    pub(super) fn hand_out_grants(&mut self) {
        for _ in 0..BATCH {
            let Some(grant) = self.ingress.shares.next(self.now) else {
                return;
            };
            if let Some(connection) = self.connection(grant.tag) {
                connection.borrow_mut().on_grant(self, grant.bytes);
            }
        }
    }
}

fn tree(policy: &Policy) -> Policy {
    policy.ingress().cloned().unwrap_or_default()
}

const TYPICAL_PACKET: usize = 1460;
/// As many as departures, since each may send a packet.
const BATCH: usize = 64;
