//! The packet path of one core: device, connections and shaper.

use std::cell::RefCell;
use std::mem;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use carousel_pacer::{FlowId, FlowKey, Rate, Shaper, ShaperConfig, Timestamp};
use slab::Slab;

use super::Stats;
use super::Watermarks;
use super::clock::Clock;
use super::counters::CoreCounters;
use super::forecast::Forecast;
use super::ingress::Ingress;
use super::registration::{Demand, Key, Paced, ReadyQueue, Registration};
use super::subflows::Subflows;
use super::timers::Timers;
use super::transport::Transports;
use crate::driver::{Driver, Event};

/// Everything on a core but its tasks. It is handed the time, and never blocks.
pub(crate) struct Engine {
    /// The time of the current step.
    pub(crate) now: Timestamp,
    pub(crate) clock: Clock,
    pub(crate) driver: Box<dyn Driver>,
    pub(crate) shaper: Shaper<Key>,
    /// The policy's cap on each connection.
    pub(crate) pace: Option<Rate>,
    pub(crate) ingress: Ingress,
    pub(crate) transports: Transports,
    /// The application has ended, so connections skip waits that only serve their peers.
    pub(crate) exiting: bool,
    /// Room for the pieces of a segment. Empty between departures.
    pub(crate) pieces: Vec<Bytes>,
    pub(crate) counters: CoreCounters,
    pub(super) subflows: Subflows,
    connections: Slab<Entry>,
    generation: u32,
    pub(super) ready: Rc<ReadyQueue>,
    timers: Timers<Key>,
    forecast: Forecast,
    /// Departures since the device was last read.
    unanswered: usize,
    events: Vec<Event>,
}

struct Entry {
    connection: Rc<RefCell<dyn Paced>>,
    generation: u32,
    flow: FlowId,
}

impl Engine {
    pub(super) fn new(
        clock: Clock,
        mut driver: Box<dyn Driver>,
        (shaper, config): (Shaper<Key>, ShaperConfig),
        pace: Option<Rate>,
        ingress: Ingress,
        transports: Transports,
    ) -> Self {
        driver.set_first_window(ingress.first_window());
        Self {
            now: clock.now(),
            clock,
            driver,
            shaper,
            pace,
            ingress,
            transports,
            exiting: false,
            pieces: Vec::new(),
            counters: CoreCounters::default(),
            subflows: Subflows::new(config),
            connections: Slab::new(),
            generation: 0,
            ready: Rc::default(),
            timers: Timers::new(),
            forecast: Forecast::default(),
            unanswered: 0,
            events: Vec::new(),
        }
    }

    /// [`now`](Self::now), as quinn wants it.
    pub(crate) fn instant(&self) -> Instant {
        self.clock.instant(self.now)
    }

    /// Gives a new connection its place, and has it serviced.
    pub(crate) fn add<C: Paced + 'static>(
        &mut self,
        flow_key: FlowKey,
        make: impl FnOnce(Registration) -> C,
    ) -> Rc<RefCell<C>> {
        self.generation = self.generation.wrapping_add(1);
        let key = Key {
            index: self.connections.vacant_key() as u32,
            generation: self.generation,
        };
        let flow = self.shaper.add_flow(self.now, key, flow_key);
        let mut registration = Registration {
            key,
            flow: Some(flow),
            flow_key,
            inflow: None,
            timer: self.timers.add(key),
            ready: self.ready.clone(),
            is_queued: false,
            told: Demand {
                backlogged: false,
                rate: None,
                packet_size: 0,
                deadline: None,
            },
            watermarks: Watermarks::LEAST,
            pace: None,
            departed: 0,
            completed: 0,
            last_stats: Stats::default(),
        };
        registration.touch();
        self.counters.opened += 1;
        let connection = Rc::new(RefCell::new(make(registration)));
        self.connections.insert(Entry {
            connection: connection.clone(),
            generation: key.generation,
            flow,
        });
        if self.ingress.applies() {
            self.throttle(&mut *connection.borrow_mut());
        }
        connection
    }

    pub(super) fn connection(&self, key: Key) -> Option<Rc<RefCell<dyn Paced>>> {
        Some(self.entry(key)?.connection.clone())
    }

    pub(super) fn all_connections(&self) -> Vec<Rc<RefCell<dyn Paced>>> {
        let entries = self.connections.iter();
        entries.map(|(_, entry)| entry.connection.clone()).collect()
    }

    /// Caps a connection's rate, if it still exists.
    pub(crate) fn set_pace(&mut self, key: Key, pace: Option<Rate>) {
        if let Some(entry) = self.entry(key) {
            entry.connection.borrow_mut().registration().watermarks = Watermarks::LEAST;
            let flow = entry.flow;
            self.shaper.set_pace(self.now, flow, pace);
        }
    }

    /// A connection's measurements, if it still exists.
    pub(crate) fn connection_stats(&self, key: Key) -> Option<Stats> {
        Some(self.entry(key)?.connection.borrow().stats(self))
    }

    /// Prefetches a connection that is about to take a packet, unless it has just taken one.
    pub(crate) fn before_input(&self, registration: &Registration) {
        if !registration.is_queued && self.is_crowded() {
            self.forecast.prefetch(registration.key.index as usize);
        }
    }

    /// Takes in a batch from the device, and the timers that are due.
    pub(super) fn receive(&mut self) {
        self.now = self.clock.now();
        self.counters.turn_began = self.now;
        self.driver.poll(self.now, &mut self.events);
        self.dispatch();
        self.take_answers();
        self.subflows.release(self.now);
        while let Some(&mut key) = self.timers.pop(self.now) {
            if let Some(entry) = self.entry(key) {
                entry.connection.borrow_mut().registration().touch();
            }
        }
    }

    /// Takes in further batches, as many as the last departures can have drawn in answers.
    ///
    /// An overloaded core would otherwise send faster than it reads acknowledgements. They would
    /// queue up in the device, ahead of new requests, and then be dropped.
    fn take_answers(&mut self) {
        let end = self.now + ANSWER_TIME;
        for _ in 0..mem::take(&mut self.unanswered) / DEPARTURES_A_POLL {
            if self.driver.deadline() != Some(Timestamp::ZERO) || self.now > end {
                return;
            }
            self.now = self.clock.now();
            self.driver.poll(self.now, &mut self.events);
            self.dispatch();
        }
    }

    /// Services the connections that asked, and then sends a batch of what is due.
    pub(super) fn transmit(&mut self) {
        self.now = self.clock.now();
        self.hand_out_grants();
        if self.settle() {
            self.counters.useful = true;
            self.now = self.clock.now();
        }
        self.shaper.begin_batch();
        let (mut batch, is_crowded) = (0, self.is_crowded());
        while batch < BATCH && self.driver.has_room() {
            let Some(departure) = self.shaper.next(self.now) else {
                break;
            };
            if is_crowded {
                self.forecast.before_departure(departure.tag.index as usize);
            }
            let connection = self.connections[departure.tag.index as usize]
                .connection
                .clone();
            let mut connection = connection.borrow_mut();
            let registration = connection.registration();
            registration.watermarks = Watermarks::new(departure.budget, departure.rate);
            registration.pace =
                (departure.rate).filter(|&it| !is_about(it, registration.told.rate));
            let (usage, demand) = connection.depart(self, departure.budget);
            self.shaper
                .sealed(self.now, departure.flow, usage, demand.backlogged);
            self.counters.on_departure(usage, departure.lateness);
            batch += 1;
            let registration = connection.registration();
            registration.departed += u64::from(usage.bytes() > 0);
            registration.told.backlogged = demand.backlogged;
            self.update_demand(registration, departure.flow, demand);
            if is_crowded {
                let footprint = self.forecast.footprint();
                self.timers.add_parts(registration.timer, footprint);
                footprint.add(&*connection);
                connection.add_parts(&*self.driver, footprint);
            }
        }
        self.counters.on_batch(batch);
        self.unanswered += batch;
        self.driver.flush(self.now, &mut self.events);
        self.dispatch();
    }

    /// When the engine has work again, if the device reports nothing before.
    pub(super) fn deadline(&self) -> Option<Timestamp> {
        if !self.ready.keys.borrow().is_empty() {
            return Some(Timestamp::ZERO);
        }
        let departure = self
            .shaper
            .next_departure()
            .filter(|_| self.driver.has_room());
        // A crowd's timers wait for the next batch, rather than wake the core each by itself.
        let timer_slack = match departure.is_some() && self.is_crowded() {
            true => TIMER_SLACK,
            false => Duration::ZERO,
        };
        [
            departure,
            self.subflows.deadline(),
            self.ingress.deadline(),
            self.timers.next().map(|at| at + timer_slack),
            self.driver.deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub(super) fn connections(&self) -> usize {
        self.connections.len()
    }

    pub(super) fn begin_exit(&mut self) {
        self.exiting = true;
        for (_, entry) in &self.connections {
            entry.connection.borrow_mut().registration().touch();
        }
    }

    /// Ends every connection that is left.
    pub(crate) fn abort(&mut self) {
        for connection in self.all_connections() {
            let mut connection = connection.borrow_mut();
            connection.abort(self);
            self.forget(connection.registration());
        }
        self.driver.flush(self.now, &mut self.events);
    }

    fn is_crowded(&self) -> bool {
        self.connections.len() >= CROWD
    }

    /// Services a batch from the ready queue, and says whether there was any.
    fn settle(&mut self) -> bool {
        let waiting = self.ready.keys.borrow().len().min(SERVICE_BATCH);
        for _ in 0..waiting {
            let key = self.ready.keys.borrow_mut().pop_front();
            let Some(entry) = key.and_then(|key| self.entry(key)) else {
                continue;
            };
            let (connection, flow) = (entry.connection.clone(), entry.flow);
            let mut connection = connection.borrow_mut();
            let demand = connection.service(self);
            let registration = connection.registration();
            registration.is_queued = false;
            match demand {
                Some(demand) => self.update_demand(registration, flow, demand),
                None => self.forget(registration),
            }
        }
        waiting > 0
    }

    /// Passes on what has changed in a connection's demand.
    fn update_demand(&mut self, registration: &mut Registration, flow: FlowId, demand: Demand) {
        let told = mem::replace(&mut registration.told, demand);
        if demand.packet_size != told.packet_size {
            self.shaper.set_packet_size(flow, demand.packet_size);
        }
        if demand.rate != told.rate {
            self.shaper.set_congestion_rate(self.now, flow, demand.rate);
        }
        if demand.backlogged != told.backlogged {
            self.shaper
                .set_backlogged(self.now, flow, demand.backlogged);
        }
        self.timers.set(registration.timer, demand.deadline);
    }

    fn forget(&mut self, registration: &mut Registration) {
        registration.last_stats = registration.stats(self);
        if let Some(flow) = registration.flow.take() {
            self.shaper.remove_flow(self.now, flow);
            self.timers.remove(registration.timer);
            self.unthrottle(registration);
            self.connections.remove(registration.key.index as usize);
        }
    }

    fn dispatch(&mut self) {
        let mut events = mem::take(&mut self.events);
        self.counters.useful |= !events.is_empty();
        for event in events.drain(..) {
            match event {
                Event::Completed(ticket) => self.complete(Key::completed_by(ticket)),
                Event::Datagrams(_) | Event::Unreachable(..) => {
                    (self.transports.udp.on_event)(self, event)
                }
                _ => (self.transports.tcp.on_event)(self, event),
            }
        }
        self.events = events;
    }

    fn complete(&mut self, key: Option<Key>) {
        let Some(entry) = key.and_then(|key| self.entry(key)) else {
            return;
        };
        let flow = entry.flow;
        {
            let mut connection = entry.connection.borrow_mut();
            connection.registration().completed += 1;
            connection.on_completed();
        }
        self.shaper.complete(self.now, flow);
    }

    fn entry(&self, key: Key) -> Option<&Entry> {
        let entry = self.connections.get(key.index as usize);
        entry.filter(|entry| entry.generation == key.generation)
    }
}

/// Whether a departure's `rate`, which has the precision of an `f32`, is `other`.
fn is_about(rate: Rate, other: Option<Rate>) -> bool {
    let bits = rate.bits_per_second();
    other.is_some_and(|other| other.bits_per_second().abs_diff(bits) <= bits >> 20)
}

/// Departures in one flush: what one `sendmmsg` takes, and little enough that input is not starved.
const BATCH: usize = 64;

/// A burst of four packets draws two acknowledgements, and a device hands over 32 or more at once.
const DEPARTURES_A_POLL: usize = 16;

/// Input can be dear, as handshakes are, and departures wait no longer than this for more of it.
const ANSWER_TIME: Duration = Duration::from_micros(500);

/// Connections serviced between two batches of departures.
const SERVICE_BATCH: usize = 512;

/// So many connections no longer fit the nearest cache, and their timers cost more wake-ups than
/// their departures.
const CROWD: usize = 32;

/// QUIC's timer granularity (RFC 9002, section 6.1.2).
const TIMER_SLACK: Duration = Duration::from_millis(1);
