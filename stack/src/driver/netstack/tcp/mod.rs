//! TCP, with no I/O and no clock.
//!
//! A segment comes in through `demux` to its `connection`, whose halves are `send` and `receive`.
//! The core's side is in `calls`. smoltcp reads and writes the headers; docs/tcp.md says why its
//! socket is not used.

mod bare_acks;
mod calls;
mod connection;
mod demux;
mod interface;
mod listener;
mod mtu;
mod options;
mod receive;
mod secret;
mod send;
#[cfg(any(test, fuzzing))]
pub(crate) mod tests;
mod time_wait;
mod timers;
mod wire;

use std::mem;
use std::rc::Rc;

use carousel_pacer::Timestamp;
use slab::Slab;

use crate::driver::{Admit, Event, FirstWindow, TcpId};
use bare_acks::BareAck;
use connection::{Context, Tcb};
pub(crate) use interface::*;
use listener::Listeners;
pub(crate) use options::OwnOptions;
use secret::{Secret, TupleMap};
use time_wait::TimeWait;
use timers::{Armed, Timers};
use wire::Outbox;

/// One core's TCP.
pub(crate) struct Tcp {
    /// Boxed, so that growing the table moves no connection and a vacant entry costs little.
    entries: Slab<Box<Entry>>,
    /// The entries that still take segments.
    by_tuple: TupleMap<u32>,
    /// The entry that took the last segment. It may have gone since.
    last_found: usize,
    /// Empty after each poll.
    bare_acks: Vec<BareAck>,
    listeners: Listeners,
    time_wait: TimeWait,
    timers: Timers,
    context: Context,
    /// The entries that the next poll has to settle.
    touched: Vec<usize>,
    events: Vec<Event>,
    half_open: usize,
    first_window: Option<Rc<dyn FirstWindow>>,
    secret: Secret,
    source: SourceAddress,
    ports: Ports,
    connects: usize,
    counters: Counters,
}

struct Entry {
    connection: Tcb,
    owner: Owner,
    armed: Armed,
    /// Present if the connection is policed.
    admit: Option<Admit>,
    /// What the core was last told or could last have seen. Events report changes to it.
    known: Readiness,
    /// This connection's part of [`Context::held`].
    held: usize,
    in_table: bool,
    touched: bool,
}

/// Who decides when an entry goes. A number is a listener's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Owner {
    HalfOpen(usize),
    Backlog(usize),
    Application,
    /// The core has closed it, and waits for [`Event::Released`].
    Orphan,
    Nobody,
}

#[derive(Clone, Copy, Debug, Default)]
struct Readiness {
    connected: bool,
    readable: bool,
    window: bool,
    retransmit: bool,
    failed: bool,
}

impl Tcp {
    pub(crate) fn new(config: Config) -> Self {
        let secret = Secret(config.seed);
        Self {
            entries: Slab::new(),
            by_tuple: TupleMap::with_hasher(secret),
            last_found: 0,
            bare_acks: Vec::new(),
            listeners: Listeners::default(),
            time_wait: TimeWait::new(secret),
            timers: Timers::new(),
            context: Context {
                now: Timestamp::ZERO,
                outbox: Outbox::default(),
                link_mtu: config.mtu,
                congestion: config.congestion,
                options: OwnOptions::default(),
                held: 0,
            },
            touched: Vec::new(),
            events: Vec::new(),
            half_open: 0,
            first_window: None,
            secret,
            source: config.source,
            ports: config.ports,
            connects: 0,
            counters: Counters::default(),
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn set_options(&mut self, options: OwnOptions) {
        self.context.options = options;
    }

    /// Ends a batch of input: runs timers, queues the ACKs owed and hands out events.
    pub(crate) fn poll(&mut self, now: Timestamp, events: &mut Vec<Event>) {
        self.context.now = now;
        self.take_bare_acks();
        while let Some(alarm) = self.timers.pop(now) {
            let key = alarm.key as usize;
            if let Some(entry) = self.entries.get_mut(key)
                && entry.armed.take(alarm)
            {
                entry.connection.on_timer(&mut self.context);
                self.touch(key);
            }
        }
        let mut touched = mem::take(&mut self.touched);
        for key in touched.drain(..) {
            self.entries[key].touched = false;
            self.settle(key);
            self.reap(key);
        }
        self.touched = touched;
        self.time_wait.expire(now);
        events.append(&mut self.events);
    }

    /// Hands every queued segment to `send`, in order.
    pub(crate) fn transmit(&mut self, send: impl FnMut(Outbound<'_>)) {
        self.context.outbox.drain(send);
    }

    /// When to poll and transmit again: in the past while events or segments wait.
    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        let is_settled = self.bare_acks.is_empty() && self.touched.is_empty();
        if is_settled && self.events.is_empty() && self.context.outbox.is_empty() {
            self.timers
                .deadline()
                .into_iter()
                .chain(self.time_wait.deadline())
                .min()
        } else {
            Some(Timestamp::ZERO)
        }
    }

    pub(crate) fn counters(&self) -> Counters {
        self.counters
    }

    fn insert(&mut self, connection: Tcb, owner: Owner) -> usize {
        let tuple = *connection.tuple();
        let key = self.entries.insert(Box::new(Entry {
            connection,
            owner,
            armed: Armed::default(),
            admit: None,
            known: Readiness::default(),
            held: 0,
            in_table: true,
            touched: false,
        }));
        self.by_tuple.insert(tuple, key as u32);
        self.half_open += usize::from(matches!(owner, Owner::HalfOpen(_)));
        self.touch(key);
        key
    }

    /// Notes that a connection has changed, and has the next poll settle it.
    fn touch(&mut self, key: usize) {
        self.account(key);
        if !mem::replace(&mut self.entries[key].touched, true) {
            self.touched.push(key);
        }
    }

    /// Updates what the very next segment may depend on: the memory held, and the tuples in use.
    fn account(&mut self, key: usize) {
        let entry = &mut self.entries[key];
        let held = entry.connection.held();
        self.context.held = self.context.held + held - mem::replace(&mut entry.held, held);
        if entry.connection.is_over() && mem::take(&mut entry.in_table) {
            self.by_tuple.remove(entry.connection.tuple());
            if let Some(remnant) = entry.connection.remnant(self.context.now) {
                self.time_wait.insert(*entry.connection.tuple(), remnant);
            }
        }
    }

    /// Sends what a connection owes, sets its alarm and tells the core what has changed.
    fn settle(&mut self, key: usize) {
        let entry = &mut self.entries[key];
        entry.connection.flush(&mut self.context);
        if let Some(deadline) = entry.connection.deadline() {
            self.timers
                .arm(self.context.now, key, &mut entry.armed, deadline);
        }
        if entry.owner.is_core() {
            entry.report(TcpId(key), &mut self.events);
        }
    }

    /// Forgets a connection that is over and that nobody holds.
    fn reap(&mut self, key: usize) {
        let entry = &self.entries[key];
        match entry.owner {
            _ if !entry.connection.is_over() => return,
            Owner::Backlog(_) | Owner::Application => return,
            Owner::HalfOpen(_) => self.half_open -= 1,
            Owner::Orphan => self.events.push(Event::Released(TcpId(key))),
            Owner::Nobody => {}
        }
        self.context.held -= self.entries.remove(key).held;
    }
}

impl Entry {
    fn report(&mut self, id: TcpId, events: &mut Vec<Event>) {
        if let arrived @ 1.. = self.connection.take_arrived() {
            events.push(Event::Arrived(id, arrived));
        }
        let (connection, open) = (&self.connection, self.owner == Owner::Application);
        let (sending, error) = (connection.sending(), connection.error());
        let now = Readiness {
            connected: !connection.is_opening() && error.is_none(),
            readable: connection.is_readable(),
            window: sending.window,
            retransmit: sending.retransmit,
            failed: error.is_some(),
        };
        let was = mem::replace(&mut self.known, now);
        if now.connected && !was.connected
            || now.window && !was.window
            || now.retransmit && !was.retransmit
        {
            events.push(Event::Writable(id));
        }
        if open && now.readable && !was.readable {
            events.push(Event::Readable(id));
        }
        if let Some(kind) = error.filter(|_| open && !was.failed) {
            events.push(Event::Failed(id, kind.into()));
        }
    }
}

impl Owner {
    fn is_core(self) -> bool {
        matches!(self, Self::Application | Self::Orphan)
    }
}

/// For each core, counting handshakes and backlogs.
const MAX_CONNECTIONS: usize = 1_000_000;
