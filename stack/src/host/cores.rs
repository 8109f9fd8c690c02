//! Which core a frame belongs to, and the way there.
//!
//! The port spreads flows by a hash that we do not know. That suits a server, since whichever core
//! gets a handshake gets the rest. But the answers to our own connections must reach the core that
//! asked, so a core connects only from ports that leave its index when divided by the number of
//! cores. ICMP errors and news of neighbours go to all.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering};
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
    mailboxes: Arc<[Mailbox]>,
    port_spreads_flows: bool,
    /// The ports that servers have taken. They stay, since connections outlive their listener.
    served: BTreeSet<(Transport, u16)>,
}

impl Cores {
    pub(super) fn new(
        index: usize,
        mailboxes: Arc<[Mailbox]>,
        waker: Waker,
        port_spreads_flows: bool,
    ) -> Self {
        mailboxes[index].waker.get_or_init(|| waker);
        Self {
            index,
            mailboxes,
            port_spreads_flows,
            served: BTreeSet::new(),
        }
    }

    /// The ports that this core connects from.
    pub(super) fn ports(&self) -> Ports {
        Ports {
            range: CLIENT_PORTS,
            core: self.index,
            cores: self.mailboxes.len(),
        }
    }

    pub(super) fn serve(&mut self, transport: Transport, port: u16) {
        self.served.insert((transport, port));
    }

    pub(super) fn is_served(&self, transport: Transport, port: u16) -> bool {
        self.served.contains(&(transport, port))
    }

    /// The core that a packet from `peer` belongs to, unless it is this one.
    pub(super) fn owner(
        &self,
        transport: Transport,
        peer: IpAddr,
        ports: PortPair,
    ) -> Option<usize> {
        let (cores, port) = (self.mailboxes.len(), ports.destination);
        let owner = if cores == 1 {
            self.index
        } else if CLIENT_PORTS.contains(&port) && !self.is_served(transport, port) {
            usize::from(port) % cores
        } else if self.port_spreads_flows {
            self.index
        } else {
            FxBuildHasher.hash_one((peer, ports.source, port)) as usize % cores
        };
        (owner != self.index).then_some(owner)
    }

    pub(super) fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let index = self.index;
        (0..self.mailboxes.len()).filter(move |&core| core != index)
    }

    /// Gives `mail` to `core`, and says whether it had room.
    pub(super) fn post(&self, core: usize, mail: Mail) -> bool {
        let mailbox = &self.mailboxes[core];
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
        self.mailboxes[self.index].has_mail.load(Ordering::SeqCst)
    }

    pub(super) fn collect(&self) -> Vec<Mail> {
        if !self.has_mail() {
            return Vec::new();
        }
        let mailbox = &self.mailboxes[self.index];
        let mut inbox = mailbox.inbox.lock().unwrap_or_else(PoisonError::into_inner);
        mailbox.has_mail.store(false, Ordering::SeqCst);
        std::mem::take(&mut *inbox).mail
    }
}

/// What other cores have for one core.
#[derive(Default)]
pub(super) struct Mailbox {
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
