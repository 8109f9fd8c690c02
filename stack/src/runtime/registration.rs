//! The one interface between a transport's connection and its core.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem;
use std::rc::Rc;
use std::task::Waker;

use carousel_pacer::{FlowId, FlowKey, Rate, Timestamp, Usage};
use carousel_rx_shaper::{AckRule, FlowControl};

use super::Stats;
use super::timers::TimerId;
use super::{Engine, Watermarks};
use crate::driver::{Admit, Driver, Grant, Ticket};
use crate::footprint::Footprint;

/// What TCP and QUIC connections look like to the core.
pub(crate) trait Paced {
    fn registration(&mut self) -> &mut Registration;

    /// Acts on whatever has changed, and sends what need not wait: ACKs, handshakes, resets.
    /// Returns `None` when the core can forget the connection.
    fn service(&mut self, engine: &mut Engine) -> Option<Demand>;

    /// Seals one segment of at most `budget` bytes and hands it to the device. Unless it is empty,
    /// its last piece carries [`Registration::ticket`]`(true)`.
    fn depart(&mut self, engine: &mut Engine, budget: usize) -> (Usage, Demand);

    /// Notes the memory outside the connection itself that its next departure will touch.
    fn add_parts(&self, driver: &dyn Driver, footprint: &mut Footprint);

    /// The device has sent the oldest segment that had not completed.
    fn on_completed(&mut self);

    fn stats(&self, engine: &Engine) -> Stats;

    /// From now on the connection receives only what is granted, and tells
    /// [`Engine::arrived`] what it has used. Only our own TCP goes by `rule`.
    fn throttle(&mut self, engine: &mut Engine, rule: AckRule) -> FlowControl;

    /// From now on the connection drops the packets that `admit` refuses. Returns false, and changes
    /// nothing, if it cannot.
    fn police(&mut self, engine: &mut Engine, admit: Admit) -> bool;

    /// Lets the peer send more.
    fn on_grant(&mut self, engine: &mut Engine, grant: Grant);

    /// The core is ending: tell the peer if that takes no waiting, and fail every call from now on.
    fn abort(&mut self, engine: &mut Engine);
}

/// What a connection needs from the core.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// It has something to send, and window for it.
    pub(crate) backlogged: bool,
    /// Congestion control's pacing rate.
    pub(crate) rate: Option<Rate>,
    pub(crate) packet_size: usize,
    /// When it must be serviced even if nothing else happens.
    pub(crate) deadline: Option<Timestamp>,
}

impl Demand {
    pub(crate) const NONE: Self = Self {
        backlogged: false,
        rate: None,
        packet_size: 1200,
        deadline: None,
    };
}

/// A connection's place in its core.
pub(crate) struct Registration {
    pub(super) key: Key,
    /// `None` once the core has forgotten the connection.
    pub(super) flow: Option<FlowId>,
    /// What policies match it by, and its place among the senders once it is throttled.
    pub(super) flow_key: FlowKey,
    pub(super) inflow: Option<carousel_rx_shaper::FlowId>,
    pub(super) timer: TimerId,
    pub(super) ready: Rc<ReadyQueue>,
    pub(super) is_queued: bool,
    /// What the shaper was last told.
    pub(super) told: Demand,
    pub(super) watermarks: Watermarks,
    /// See [`Self::pace`].
    pub(super) pace: Option<Rate>,
    pub(super) departed: u64,
    pub(super) completed: u64,
    /// The shaper's statistics, kept when the flow is removed.
    pub(super) last_stats: Stats,
}

/// The connections that wait to be serviced.
#[derive(Default)]
pub(super) struct ReadyQueue {
    pub(super) keys: RefCell<VecDeque<Key>>,
    /// The loop of an embedded core, while it waits.
    pub(super) watcher: Cell<Option<Waker>>,
}

impl ReadyQueue {
    /// Has an embedded core take a turn.
    pub(super) fn nudge(&self) {
        if let Some(watcher) = self.watcher.take() {
            watcher.wake();
        }
    }
}

impl Registration {
    pub(crate) fn key(&self) -> Key {
        self.key
    }

    pub(crate) fn flow(&self) -> Option<FlowId> {
        self.flow
    }

    /// Asks for a [`Paced::service`] before the next departure.
    pub(crate) fn touch(&mut self) {
        if self.flow.is_some() && !mem::replace(&mut self.is_queued, true) {
            self.ready.keys.borrow_mut().push_back(self.key);
            self.ready.nudge();
        }
    }

    /// How much may wait in each of the connection's send queues, as of its last departure.
    pub(crate) fn watermarks(&self) -> Watermarks {
        self.watermarks
    }

    /// The rate of its last departure, if a pace or a class set that and not congestion control.
    pub(crate) fn pace(&self) -> Option<Rate> {
        self.pace
    }

    /// The number of the segment that is departing, or that will be next.
    pub(crate) fn segment(&self) -> u64 {
        self.departed + 1
    }

    /// Whether the device has sent that segment, or it turned out empty.
    pub(crate) fn has_completed(&self, segment: u64) -> bool {
        self.completed >= segment.min(self.departed)
    }

    /// A ticket for the device. Only that of a segment's last piece completes the segment.
    pub(crate) fn ticket(&self, last: bool) -> Ticket {
        let Key { index, generation } = self.key;
        Ticket(u64::from(generation) << 32 | u64::from(index) << 1 | u64::from(last))
    }

    /// The shaper's part of the connection's statistics.
    pub(crate) fn stats(&self, engine: &Engine) -> Stats {
        let Some(flow) = self.flow else {
            return self.last_stats;
        };
        let stats = engine.shaper.flow_stats(flow);
        Stats {
            rate: stats.rate,
            sent_bytes: stats.bytes,
            segments: stats.segments,
            time_in_shaper: stats.time_in_shaper,
            ..Stats::default()
        }
    }
}

/// Names a connection on its core, and never a later one in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub(super) index: u32,
    pub(super) generation: u32,
}

impl Key {
    /// The connection whose segment this ticket completes, if it completes one.
    pub(super) fn completed_by(Ticket(ticket): Ticket) -> Option<Self> {
        (ticket & 1 == 1).then_some(Self {
            index: ticket as u32 >> 1,
            generation: (ticket >> 32) as u32,
        })
    }
}
