//! Which core a frame belongs to, and the way there.
//!
//! The port spreads flows by a hash that we do not know. That suits a server, since whichever core
//! gets a handshake gets the rest. But the answers to our own connections must reach the core that
//! asked, so a core connects only from ports that leave its index when divided by the number of
//! cores. A core that gets a flow for a port that only others serve passes it to the first of those.
//! ICMP errors and news of neighbours go to all.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::task::Waker;

use rustc_hash::FxBuildHasher;

use super::neighbours::Claim;
use super::tcp::Ports;
use super::wire::PortPair;
use crate::device::frame::{Checksum, Received, Transport};

/// One core's view of all.
pub(super) struct Cores {
    index: usize,
    exchange: Arc<Exchange>,
    port_spreads_flows: bool,
    /// The ports that servers have taken. They stay, since connections outlive their listener.
    served: BTreeSet<(Transport, u16)>,
}

impl Cores {
    pub(super) fn new(
        index: usize,
        exchange: Arc<Exchange>,
        waker: Waker,
        port_spreads_flows: bool,
    ) -> Self {
        exchange.mailboxes[index].waker.get_or_init(|| waker);
        Self {
            index,
            exchange,
            port_spreads_flows,
            served: BTreeSet::new(),
        }
    }

    /// The ports that this core connects from.
    pub(super) fn ports(&self) -> Ports {
        Ports {
            range: CLIENT_PORTS,
            core: self.index,
            cores: self.exchange.mailboxes.len(),
        }
    }

    pub(super) fn serve(&mut self, transport: Transport, port: u16) {
        self.served.insert((transport, port));
        let (first, order) = (self.exchange.server(transport, port), Ordering::Relaxed);
        _ = first.compare_exchange(0, self.index as u16 + 1, order, order);
    }

    pub(super) fn is_served(&self, transport: Transport, port: u16) -> bool {
        self.served.contains(&(transport, port))
    }

    /// The core that a packet from `peer` belongs to, unless it is this one.
    ///
    /// A packet that `is_mail` moves on only to a core that serves its port, where it stays.
    pub(super) fn owner(
        &self,
        transport: Transport,
        peer: IpAddr,
        ports: PortPair,
        is_mail: bool,
    ) -> Option<usize> {
        let (cores, port) = (self.exchange.mailboxes.len(), ports.destination);
        if cores == 1 {
            return None;
        }
        let server = self.exchange.server(transport, port);
        let owner = match usize::from(server.load(Ordering::Relaxed)).checked_sub(1) {
            None if CLIENT_PORTS.contains(&port) => usize::from(port) % cores,
            None => self.index,
            Some(first) => {
                let spread = match self.port_spreads_flows || is_mail {
                    true => self.index,
                    false => FxBuildHasher.hash_one((peer, ports.source, port)) as usize % cores,
                };
                match spread == self.index && !self.is_served(transport, port) {
                    true => first,
                    false => spread,
                }
            }
        };
        (owner != self.index).then_some(owner)
    }

    pub(super) fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let index = self.index;
        (0..self.exchange.mailboxes.len()).filter(move |&core| core != index)
    }

    /// Gives `mail` to `core`, and says whether it had room.
    pub(super) fn post(&self, core: usize, mail: Mail) -> bool {
        let mailbox = &self.exchange.mailboxes[core];
        let mut inbox = mailbox.inbox.lock().unwrap_or_else(PoisonError::into_inner);
        if inbox.bytes >= MAILBOX_BYTES {
            return false;
        }
        inbox.bytes += mail.cost();
        inbox.mail.push(mail);
        let was_empty = !mailbox.has_mail.swap(true, Ordering::SeqCst);
        drop(inbox);
        if was_empty && let Some(waker) = mailbox.waker.get() {
            waker.wake_by_ref();
        }
        true
    }

    pub(super) fn has_mail(&self) -> bool {
        self.exchange.mailboxes[self.index]
            .has_mail
            .load(Ordering::SeqCst)
    }

    pub(super) fn collect(&self) -> Vec<Mail> {
        if !self.has_mail() {
            return Vec::new();
        }
        let mailbox = &self.exchange.mailboxes[self.index];
        let mut inbox = mailbox.inbox.lock().unwrap_or_else(PoisonError::into_inner);
        mailbox.has_mail.store(false, Ordering::SeqCst);
        std::mem::take(&mut *inbox).mail
    }
}

/// Where the cores of a host meet.
pub(super) struct Exchange {
    mailboxes: Box<[Mailbox]>,
    /// For each port's TCP and UDP: 1 more than the first core to serve it, or 0.
    servers: Box<[[AtomicU16; 2]]>,
}

impl Exchange {
    pub(super) fn new(cores: usize) -> Self {
        // One core asks for nothing, and a simulation makes thousands of such hosts.
        let ports = if cores > 1 { 1 << 16 } else { 1 };
        Self {
            mailboxes: (0..cores).map(|_| Mailbox::default()).collect(),
            servers: (0..ports).map(|_| Default::default()).collect(),
        }
    }

    fn server(&self, transport: Transport, port: u16) -> &AtomicU16 {
        let both = &self.servers[usize::from(port) % self.servers.len()];
        &both[usize::from(transport == Transport::Udp)]
    }
}

/// What other cores have for one core.
#[derive(Default)]
struct Mailbox {
    inbox: Mutex<Inbox>,
    /// Spares the packet path the lock. Written only while it is held.
    has_mail: AtomicBool,
    waker: OnceLock<Waker>,
}

#[derive(Default)]
struct Inbox {
    mail: Vec<Mail>,
    bytes: usize,
}

pub(super) enum Mail {
    Frame {
        bytes: Vec<u8>,
        checksum: Checksum,
        segment_size: Option<usize>,
    },
    Claim(Claim),
}

impl Mail {
    pub(super) fn frame(frame: &Received<'_>) -> Self {
        Self::Frame {
            bytes: frame.bytes.to_vec(),
            checksum: frame.checksum,
            segment_size: frame.segment_size,
        }
    }

    fn cost(&self) -> usize {
        match self {
            Self::Frame { bytes, .. } => size_of::<Self>() + bytes.len(),
            Self::Claim(_) => size_of::<Self>(),
        }
    }
}

const CLIENT_PORTS: RangeInclusive<u16> = 32_768..=65_535;

/// 10 Gbit/s for the few milliseconds that a core may be held up.
const MAILBOX_BYTES: usize = 4 << 20;
