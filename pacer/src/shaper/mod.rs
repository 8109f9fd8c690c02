//! The one interface through which a transport meets the pacer.
//!
//! The [`Shaper`] keeps each flow's state, and leaves the order of turns to the class tree and its
//! wheel. `placement` puts a flow in its class. When the tree gives it a turn, `config` sizes the
//! burst, `stagger` shortens one to spread out a crowd, and `destination` bounds what one batch sends
//! to one host. The flow gets no further turn while two of its segments have not completed.

use std::time::Duration;

use crate::allocator::{Core, Local, Tally};
use crate::instances::{InstanceId, Instances};
use crate::schedule::MAX_DEBT;
use crate::table::Table;
use crate::time::nanos;
use crate::tree::{Debt, NodeId, Tree, Turn};
use crate::{Allocator, Policy, Rate, Timestamp};

mod config;
mod destination;
mod flow;
mod placement;
mod stagger;
mod stats;

use config::Overload;
pub use config::ShaperConfig;
use destination::Destinations;
pub use flow::{Departure, FlowId, FlowKey, FlowStats, Protocol, Usage};
use stagger::{Run, Stagger};
pub use stats::ClassStats;

/// Decides which flow sends when, and how much. It holds no payload and reads no clock.
///
/// A flow that is [backlogged](Self::set_backlogged) gets turns from [`next`](Self::next). The
/// caller builds the packets only then, reports them with [`sealed`](Self::sealed), and calls
/// [`complete`](Self::complete) once the device has sent them.
///
/// ```
/// use carousel_pacer::{FlowKey, Policy, Protocol, Rate, Shaper, ShaperConfig, Timestamp, Usage};
///
/// let mut shaper = Shaper::new(ShaperConfig::new(), &Policy::new().with_pace(Rate::from_mbit(8)));
/// let mut now = Timestamp::ZERO;
/// let flow = shaper.add_flow(now, "video", FlowKey::new(Protocol::Udp, [192, 0, 2, 1].into(), 443));
/// shaper.set_packet_size(flow, 1_000);
/// shaper.set_backlogged(now, flow, true);
///
/// let mut sent = 0;
/// while now < Timestamp::from_nanos(1_000_000_000) {
///     shaper.begin_batch();
///     while let Some(departure) = shaper.next(now) {
///         sent += departure.budget;
///         shaper.sealed(now, flow, Usage::new(departure.budget, departure.budget / 1_000), true);
///         shaper.complete(now, flow);
///     }
///     now = now.max(shaper.next_departure().unwrap()); // A real loop sleeps here.
/// }
/// assert_eq!(sent, 1_000_000);
/// ```
#[derive(Debug)]
pub struct Shaper<T> {
    config: ShaperConfig,
    policy: Policy,
    tree: Tree,
    instances: Instances,
    /// Present if other cores enforce the policy too.
    allocator: Option<Box<Local>>,
    flows: Flows<T>,
    destinations: Destinations,
    stagger: Stagger,
    batch: u32,
    serial: u32,
    /// The sum of the flows' `held`.
    segments: usize,
}

// The calls of a packet loop stay out of line, so that a profile shows what pacing costs.
impl<T: Copy> Shaper<T> {
    /// A shaper with no flows.
    pub fn new(config: ShaperConfig, policy: &Policy) -> Self {
        let mut tree = Tree::new(config.wheel);
        tree.set_rate(Timestamp::ZERO, NodeId::ROOT, policy.limit(), Debt::Forgive);
        Self {
            config,
            policy: policy.clone(),
            tree,
            instances: Instances::new(),
            allocator: None,
            flows: Flows(Table::default()),
            destinations: Destinations::default(),
            stagger: Stagger::default(),
            batch: 1,
            serial: 0,
            segments: 0,
        }
    }

    /// A shaper with no flows, which shares the policy's ceilings with other cores' shapers.
    pub fn with_allocator(config: ShaperConfig, policy: &Policy, allocator: Allocator) -> Self {
        Self {
            allocator: (allocator.cores() > 1).then(|| Box::new(Local::new(allocator))),
            ..Self::new(config, policy)
        }
    }

    /// Adds a flow with nothing to send. Its departures will carry `tag`.
    pub fn add_flow(&mut self, now: Timestamp, tag: T, key: FlowKey) -> FlowId {
        self.serial = self.serial.wrapping_add(1);
        let id = FlowId {
            index: self.flows.0.vacant_key() as u32,
            serial: self.serial,
        };
        let instance = self.acquire_instance(now, self.policy.plan().classify(&key), key.peer);
        self.instances.count_flows(self.policy.plan(), instance, 1);
        self.flows.0.insert(Flow {
            tag,
            key,
            serial: id.serial,
            node: self
                .tree
                .add_flow(self.instances.get(instance).node, id.index),
            instance,
            per_peer: self.instances.get(instance).key.peer.is_some(),
            chosen_class: None,
            tally: Tally::default(),
            policy_pace: self.policy_pace(instance),
            destination: self.destinations.acquire(key.peer),
            pace: None,
            congestion_rate: None,
            packet_size: DEFAULT_PACKET_SIZE,
            last_segment: 0,
            batch: self.batch.wrapping_sub(1),
            backlogged: false,
            in_flight: 0,
            overload: Overload::default(),
            run: Run::default(),
            held: 0,
            stamped: now,
            segments: 0,
            bytes: 0,
            nanos_in_shaper: 0,
        });
        self.update_rate(now, id.index, Debt::Forgive);
        id
    }

    /// Forgets a flow. No completions are owed for it any more.
    pub fn remove_flow(&mut self, now: Timestamp, flow: FlowId) {
        if self.flows.get(flow).is_some() {
            let mut flow = self.flows.0.remove(flow.index as usize);
            flow.tally.want(&mut self.instances, flow.instance, None);
            self.segments -= usize::from(flow.held);
            self.instances
                .count_flows(self.policy.plan(), flow.instance, -1);
            self.tree.remove(now, flow.node);
            self.instances.release(now, &mut self.tree, flow.instance);
            self.destinations.release(flow.key.peer, flow.destination);
        }
    }

    /// Sets the application's cap on a flow, at once. The policy's pace holds as well.
    pub fn set_pace(&mut self, now: Timestamp, flow: FlowId, pace: Option<Rate>) {
        if let Some(state) = self.flows.get_mut(flow) {
            state.pace = pace;
            self.update_rate(now, flow.index, Debt::Forgive);
        }
    }

    /// Sets congestion control's pacing rate, at once. Cheap enough for every acknowledgement.
    #[inline(never)]
    pub fn set_congestion_rate(&mut self, now: Timestamp, flow: FlowId, rate: Option<Rate>) {
        if let Some(state) = self.flows.get_mut(flow) {
            state.congestion_rate = rate;
            self.update_rate(now, flow.index, Debt::Keep);
        }
    }

    /// Sets the transport payload of a full packet, from 1 to 64,000 bytes. It starts at 1,200.
    pub fn set_packet_size(&mut self, flow: FlowId, bytes: usize) {
        if let Some(flow) = self.flows.get_mut(flow) {
            flow.packet_size = bytes.clamp(1, config::MAX_SEGMENT as usize) as u32;
        }
    }

    /// Says whether a flow has both data and the window to send it.
    #[inline(never)]
    pub fn set_backlogged(&mut self, now: Timestamp, flow: FlowId, backlogged: bool) {
        if let Some(state) = self.flows.get_mut(flow)
            && state.backlogged != backlogged
        {
            if backlogged {
                state.run.resume(now.duration_since(state.stamped));
            }
            state.backlogged = backlogged;
            state.stamped = now;
            self.recount(flow.index);
            self.offer(now, flow.index, now);
        }
    }

    /// Starts a batch: the departures that will go to the device together.
    pub fn begin_batch(&mut self) {
        self.batch = self.batch.wrapping_add(1);
    }

    /// The next departure of this batch. Answer it with [`sealed`](Self::sealed) before asking again.
    ///
    /// A batch ends when nothing is due, but also before a flow's second segment, and before more
    /// than 250 µs' worth of a destination's rate. [`next_departure`](Self::next_departure) is then
    /// in the past: send the batch and begin another.
    #[inline(never)]
    pub fn next(&mut self, now: Timestamp) -> Option<Departure<T>> {
        if self.next_round().is_some_and(|round| round <= now)
            && let Some((allocator, mut core, _)) = self.shared(now)
        {
            allocator.rebalance(&mut core);
        }
        let prefetch_flow = |index: u32| self.flows.0.prefetch(index as usize);
        let prefetch_destination = |index: u32| {
            if let Some(flow) = self.flows.0.get(index as usize) {
                self.destinations.prefetch(flow.destination);
            }
        };
        let Turn {
            flow: index,
            rate,
            released,
            planned,
        } = self.tree.select(now, |soon| {
            soon.iter().for_each(|&index| prefetch_flow(index));
            soon.iter().for_each(|&index| prefetch_destination(index));
        })?;
        if self.tree.is_large() {
            let node = self.flows.0[index as usize].node;
            self.tree
                .prefetch_successors(node, prefetch_destination, prefetch_flow);
        }
        let flow = &mut self.flows.0[index as usize];
        let destination = self.destinations.get(flow.destination);
        if flow.batch == self.batch || !destination.admits(self.batch, flow.last_segment) {
            return None;
        }
        flow.batch = self.batch;
        let serial = flow.serial;
        let lateness = now.duration_since(released.map_or(now, |at| at.max(flow.stamped)));
        let debt = now.duration_since(planned.unwrap_or(now));
        let packet_time =
            || rate.map_or(Duration::MAX, |rate| rate.time_for(flow.packet_size.into()));
        let min_packets =
            flow.overload
                .min_packets(now, packet_time, debt, lateness, serial % 2 == 1);
        let mut budget = self.config.budget(rate, flow.packet_size, min_packets);
        // Flows without a pace take turns in their class, which spreads them out already.
        if flow.run.advance() && flow.policy_pace.or(flow.pace).is_some() {
            budget = (self.stagger).shorten(budget, flow.packet_size, rate, self.segments);
        }
        Some(Departure {
            flow: FlowId { index, serial },
            tag: flow.tag,
            budget: budget as usize,
            lateness,
            rate,
        })
    }

    /// Reports what a departure sent, and whether the flow is still backlogged.
    ///
    /// Unless that is no bytes, one call of [`complete`](Self::complete) is owed.
    #[inline(never)]
    pub fn sealed(&mut self, now: Timestamp, flow: FlowId, usage: Usage, backlogged: bool) {
        let Some(cost) = self.account(now, flow, usage) else {
            return;
        };
        let index = flow.index;
        let flow = &mut self.flows.0[index as usize];
        if usage.bytes > 0 {
            flow.in_flight = flow.in_flight.saturating_add(1);
            flow.segments += 1;
            flow.nanos_in_shaper += nanos(now.duration_since(flow.stamped));
            flow.stamped = now;
            flow.last_segment = usage.bytes;
            let destination = self.destinations.get(flow.destination);
            destination.record(now, self.batch, usage.bytes);
            if let Some(rate) = self.tree.rate(flow.node) {
                // Leaving one packet's time late adds at most one packet to any window. A writer
                // that waits for each small packet cannot make up more than that packet's time.
                let own = rate.time_for(usage.bytes.min(flow.packet_size).into());
                let mut tolerance = own.min(destination.slot_width(flow.packet_size));
                if let slots @ 1.. = (self.tree.stamps() / STAMPS_IN_CACHE).min(MAX_SLOTS) {
                    let period = nanos(own).saturating_mul(usage.packets.into());
                    tolerance = tolerance.min(Duration::from_nanos(period / slots as u64));
                }
                self.tree.set_tolerance(flow.node, tolerance);
            }
        }
        flow.backlogged = backlogged;
        self.tree.served(now, flow.node, cost, flow.can_send());
        self.recount(index);
    }

    /// Reports that the device has sent one of a flow's segments. Flows complete in any order.
    #[inline(never)]
    pub fn complete(&mut self, now: Timestamp, flow: FlowId) {
        let index = flow.index;
        let Some(flow) = self.flows.get_mut(flow) else {
            return;
        };
        let was_held = flow.in_flight == MAX_IN_FLIGHT;
        flow.in_flight = flow.in_flight.saturating_sub(1);
        if was_held && flow.backlogged {
            // A short wait for the device is lateness. A long one is a receiver that had stopped.
            let since = match now.duration_since(flow.stamped) < MAX_DEBT {
                true => flow.stamped,
                false => now,
            };
            flow.stamped = now;
            self.offer(now, index, since);
        }
        self.recount(index);
    }

    /// Charges a flow and its classes for what left outside a departure. No completion is owed.
    pub fn charge(&mut self, now: Timestamp, flow: FlowId, usage: Usage) {
        if let Some(cost) = self.account(now, flow, usage) {
            self.tree
                .charge(now, self.flows.0[flow.index as usize].node, cost);
        }
    }

    /// Like [`charge`](Self::charge), but spares the flow's own pace.
    pub fn charge_class(&mut self, now: Timestamp, flow: FlowId, usage: Usage) {
        if let Some(cost) = self.account(now, flow, usage) {
            let class = self.tree.parent(self.flows.0[flow.index as usize].node);
            self.tree.charge(now, class, cost);
        }
    }

    /// When to begin the next batch. A time in the past means at once.
    #[inline(never)]
    pub fn next_departure(&self) -> Option<Timestamp> {
        let times = [self.tree.next_departure(), self.next_round()];
        times.into_iter().flatten().min()
    }

    fn update_rate(&mut self, now: Timestamp, index: u32, debt: Debt) {
        let flow = &self.flows.0[index as usize];
        let rates = [flow.policy_pace, flow.pace, flow.congestion_rate];
        self.tree
            .set_rate(now, flow.node, rates.into_iter().flatten().min(), debt);
        self.recount(index);
    }

    /// Brings the sums over all flows up to date with one of them.
    #[inline]
    fn recount(&mut self, index: u32) {
        let flow = &mut self.flows.0[index as usize];
        let held = flow.in_flight + u8::from(flow.can_send());
        self.segments = self.segments + usize::from(held) - usize::from(flow.held);
        flow.held = held;
        if self.allocator.is_some() {
            let rate = || self.tree.rate(flow.node).unwrap_or(Rate::MAX);
            let wanted = flow.backlogged.then(rate);
            flow.tally.want(&mut self.instances, flow.instance, wanted);
        }
    }

    /// Tells the scheduler whether a flow can send, as it could have from `since`.
    fn offer(&mut self, now: Timestamp, index: u32, since: Timestamp) {
        let flow = &self.flows.0[index as usize];
        let (node, can_send) = (flow.node, flow.can_send());
        if can_send {
            self.tell_allocator(now, index, 0);
        }
        self.tree.set_work(now, node, can_send, since);
    }

    /// Counts what a flow sent and returns its cost, unless the flow is gone.
    fn account(&mut self, now: Timestamp, flow: FlowId, usage: Usage) -> Option<u32> {
        let (state, cost) = (
            self.flows.get_mut(flow)?,
            usage.cost(self.policy.overhead()),
        );
        state.bytes += u64::from(usage.bytes);
        if state.per_peer {
            self.instances
                .count_bytes(self.policy.plan(), state.instance, cost);
        }
        self.tell_allocator(now, flow.index, cost);
        Some(cost)
    }

    fn tell_allocator(&mut self, now: Timestamp, index: u32, bytes: u32) {
        if let Some((allocator, mut core, flows)) = self.shared(now)
            && core.policy.has_ceilings()
        {
            let flow = &mut flows.0[index as usize];
            allocator.record(&mut core, flow.instance, &mut flow.tally, bytes);
        }
    }

    fn next_round(&self) -> Option<Timestamp> {
        self.allocator.as_ref()?.next_round()
    }

    /// The allocator, if there is one, and what it works on.
    fn shared(&mut self, now: Timestamp) -> Option<(&mut Local, Core<'_>, &mut Flows<T>)> {
        let core = Core {
            now,
            policy: &self.policy,
            tree: &mut self.tree,
            instances: &mut self.instances,
        };
        Some((self.allocator.as_deref_mut()?, core, &mut self.flows))
    }
}

#[derive(Debug)]
struct Flow<T> {
    tag: T,
    key: FlowKey,
    serial: u32,
    node: NodeId,
    instance: InstanceId,
    /// Whether that is an instance of a per-peer class.
    per_peer: bool,
    /// The class that the application named. It outlasts policies that lack it.
    chosen_class: Option<Box<str>>,
    tally: Tally,
    destination: u32,
    policy_pace: Option<Rate>,
    pace: Option<Rate>,
    congestion_rate: Option<Rate>,
    packet_size: u32,
    last_segment: u32,
    /// The batch of its last departure.
    batch: u32,
    backlogged: bool,
    /// Segments sealed and not completed.
    in_flight: u8,
    /// Those, and the one that waits for its turn.
    held: u8,
    overload: Overload,
    run: Run,
    /// When its next segment began to wait.
    stamped: Timestamp,
    segments: u64,
    bytes: u64,
    nanos_in_shaper: u64,
}

impl<T> Flow<T> {
    fn can_send(&self) -> bool {
        self.backlogged && self.in_flight < MAX_IN_FLIGHT
    }
}

#[derive(Debug)]
struct Flows<T>(Table<Flow<T>>);

impl<T> Flows<T> {
    fn get(&self, id: FlowId) -> Option<&Flow<T>> {
        self.0
            .get(id.index as usize)
            .filter(|flow| flow.serial == id.serial)
    }

    fn get_mut(&mut self, id: FlowId) -> Option<&mut Flow<T>> {
        self.0
            .get_mut(id.index as usize)
            .filter(|flow| flow.serial == id.serial)
    }
}

/// One segment in the device and one behind it keep the device busy; more would only queue.
const MAX_IN_FLIGHT: u8 = 2;

/// What one flow, or all flows to one host, may send at once, as time at their rate.
const BURST_TIME: Duration = Duration::from_micros(250);

/// A slot's flows are touched when it falls due and again at their turns, so they should fit the
/// processor's cache. Among many stamps, a flow's period is cut into as many slots as that takes.
const STAMPS_IN_CACHE: usize = 1_024;

/// Slots of the multi-level wheel that are any narrower would not reach a period ahead.
const MAX_SLOTS: usize = 60;

/// The least that a QUIC path carries.
const DEFAULT_PACKET_SIZE: u32 = 1_200;
