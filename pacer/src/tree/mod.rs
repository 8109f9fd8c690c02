//! The scheduler: a tree with classes inside and flows at the leaves.
//!
//! Every node obeys one rule. With work to do and its own schedule due, it is in its parent's
//! queue; with work but not yet due, it is in the wheel; without work, it is in neither. So a
//! flow's stamp never moves its class's clock, a class is charged only for what really leaves,
//! and every step walks one path between a leaf and the root.

use std::time::Duration;

use crate::schedule::Schedule;
use crate::table::Table;
use crate::{Rate, Timestamp, Wheel, WheelConfig};

mod class;
mod node;
mod prefetch;
mod queue;

use class::ClassState;
pub(crate) use class::Meter;
pub(crate) use node::NodeId;
use node::{Node, Nodes, Role};
use prefetch::Leaf;
pub(crate) use queue::Claim;
use queue::Member;

#[derive(Debug)]
pub(crate) struct Tree {
    nodes: Nodes,
    classes: Table<ClassState>,
    wheel: Wheel<NodeId>,
    /// The lateness that is made up at once.
    slack: Duration,
}

impl Tree {
    /// A tree of only [`NodeId::ROOT`], without a rate.
    pub(crate) fn new(wheel: WheelConfig) -> Self {
        let mut tree = Self {
            nodes: Nodes(Table::default()),
            classes: Table::default(),
            wheel: Wheel::new(wheel),
            slack: wheel.granularity.max(MIN_SLACK),
        };
        tree.add_class(NodeId::NONE, Claim::Weight(1));
        tree
    }

    pub(crate) fn add_class(&mut self, parent: NodeId, claim: Claim) -> NodeId {
        let state = self.classes.insert(ClassState::default()) as u32;
        self.add(
            parent,
            claim,
            Role::Class {
                state,
                leaf: Leaf::NONE,
            },
        )
    }

    /// Adds a leaf, which [`select`](Self::select) will report as `flow`.
    pub(crate) fn add_flow(&mut self, parent: NodeId, flow: u32) -> NodeId {
        let has_work = false;
        self.add(parent, Claim::Weight(1), Role::Flow { flow, has_work })
    }

    /// Removes a node that has no children.
    pub(crate) fn remove(&mut self, now: Timestamp, id: NodeId) {
        self.set_work(now, id, false, now);
        if let Role::Class { state, .. } = self.nodes.0.remove(id.index()).role {
            self.classes.remove(state as usize);
        }
    }

    /// Gives the root the limit of a new policy, whose priorities mean something else.
    pub(crate) fn reset_root(&mut self, now: Timestamp, limit: Option<Rate>) {
        let root = self.nodes.state_of(NodeId::ROOT).expect("a class");
        self.classes[root].note_turn(0, Duration::ZERO);
        self.set_rate(now, NodeId::ROOT, limit, Debt::Forgive);
    }

    /// Puts a flow under another class. Its own schedule goes with it.
    pub(crate) fn move_flow(&mut self, now: Timestamp, id: NodeId, parent: NodeId) {
        let had_work = matches!(self.nodes.get(id).role, Role::Flow { has_work: true, .. });
        self.set_work(now, id, false, now);
        let node = self.nodes.get_mut(id);
        (node.parent, node.member) = (parent, Member::new(Claim::Weight(1)));
        self.set_work(now, id, had_work, now);
    }

    pub(crate) fn set_claim(&mut self, id: NodeId, claim: Claim) {
        let node = self.nodes.get(id);
        if let Some(parent) = self.nodes.state_of(node.parent)
            && node.member.claim() != claim
        {
            let (queue, due) = (&mut self.classes[parent].queue, node.due);
            if due {
                queue.remove(&mut self.nodes, id);
            }
            queue.reweigh(&mut self.nodes[id], claim);
            if due {
                queue.insert(&mut self.nodes, id);
            }
        }
    }

    /// Puts `heir` as many bytes ahead of its rate as `from` is of its own.
    pub(crate) fn inherit(&mut self, now: Timestamp, heir: NodeId, from: NodeId) {
        if let (Some(mut schedule), Some(rate)) = (self.nodes.get(from).schedule, self.rate(heir)) {
            schedule.set_rate(now, rate);
            schedule.forgive(now);
            self.nodes.get_mut(heir).schedule = Some(schedule);
            self.settle(now, heir, now);
        }
    }

    /// The stamp of a node's next segment.
    pub(crate) fn release(&self, id: NodeId) -> Timestamp {
        self.nodes.get(id).release()
    }

    /// What has been charged to a class.
    pub(crate) fn bytes(&self, class: NodeId) -> u64 {
        self.classes[self.nodes.state_of(class).expect("a class")].bytes
    }

    pub(crate) fn meter(&self, now: Timestamp, class: NodeId) -> Meter {
        self.classes[self.nodes.state_of(class).expect("a class")].meter(now)
    }

    pub(crate) fn rate(&self, id: NodeId) -> Option<Rate> {
        self.nodes.get(id).schedule.as_ref().map(Schedule::rate)
    }

    pub(crate) fn set_rate(&mut self, now: Timestamp, id: NodeId, rate: Option<Rate>, debt: Debt) {
        if self.rate(id) == rate {
            return;
        }
        let node = self.nodes.get_mut(id);
        if let (Role::Class { .. }, Some(rate)) = (node.role, rate) {
            node.set_tolerance(rate.time_for(SMALL_PACKET));
        }
        match (&mut node.schedule, rate) {
            (Some(schedule), Some(rate)) => {
                if let Role::Flow { .. } = node.role {
                    // A flow's tolerance is a packet's time at most, so it shrinks with that.
                    let ratio =
                        schedule.rate().bits_per_second() as f32 / rate.bits_per_second() as f32;
                    node.tolerance = (node.tolerance as f32 * ratio.min(1.0)) as u32;
                }
                schedule.set_rate(now, rate);
                if debt == Debt::Forgive {
                    schedule.forgive(now);
                }
            }
            (schedule, _) => *schedule = rate.map(|rate| Schedule::new(now, rate)),
        }
        self.settle(now, id, now);
    }

    /// Sets how late the wheel may release a node, from its next stamp on.
    #[inline]
    pub(crate) fn set_tolerance(&mut self, id: NodeId, tolerance: Duration) {
        self.nodes.get_mut(id).set_tolerance(tolerance);
    }

    /// Says whether a flow can send. If it can, it counts as having waited from `since`.
    #[inline]
    pub(crate) fn set_work(&mut self, now: Timestamp, id: NodeId, work: bool, since: Timestamp) {
        if let Role::Flow { has_work, .. } = &mut self.nodes.get_mut(id).role
            && *has_work != work
        {
            *has_work = work;
            self.settle(now, id, since);
        }
    }

    /// The flow whose turn it is.
    ///
    /// A large tree calls `soon` with flows that are likely to have fallen due.
    #[inline]
    pub(crate) fn select(&mut self, now: Timestamp, soon: impl Fn(&[u32])) -> Option<Turn> {
        if self
            .wheel
            .next_departure()
            .is_some_and(|first| first <= now)
        {
            self.release_due(now, soon);
        }
        let mut node = self.nodes.get(NodeId::ROOT);
        if !node.due {
            return None;
        }
        let (mut share, mut released, mut planned) = (f32::INFINITY, None, None);
        loop {
            if let Some(schedule) = &node.schedule {
                share = share.min(schedule.rate().bits_per_second() as f32);
                released = released.max(Some(schedule.release()));
                planned = planned.max(Some(schedule.planned()));
            }
            let queue = match node.role {
                Role::Class { state, .. } => &mut self.classes[state as usize].queue,
                Role::Flow { flow, .. } => {
                    let rate = || Rate::from_bits_per_second(share as u64);
                    let rate = share.is_finite().then(rate);
                    return Some(Turn {
                        flow,
                        rate,
                        released,
                        planned,
                    });
                }
            };
            node = self.nodes.get(queue.first()?);
            if let Claim::Weight(weight) = node.member.claim() {
                share *= weight as f32 / queue.weight() as f32;
            }
        }
    }

    /// When [`select`](Self::select) may next find a flow; in the past if it would now.
    #[inline]
    pub(crate) fn next_departure(&self) -> Option<Timestamp> {
        match self.nodes.get(NodeId::ROOT).due {
            true => Some(Timestamp::ZERO),
            false => self.wheel.next_departure(),
        }
    }

    /// Ends a flow's turn, charging `bytes` to it and to every class above it.
    #[inline]
    pub(crate) fn served(&mut self, now: Timestamp, mut id: NodeId, bytes: u32, work: bool) {
        let mut served = Leaf::NONE;
        loop {
            let node = self.nodes.get_mut(id);
            match &mut node.role {
                Role::Flow { flow, has_work } => (served, *has_work) = (Leaf::new(id, *flow), work),
                Role::Class { leaf, .. } => *leaf = served,
            }
            node.charge(now, bytes, self.slack);
            let was_due = self.nodes.get(id).due;
            let due = self.review(now, id, now);
            let parent = self.nodes.get(id).parent;
            let Some(state) = self.nodes.state_of(parent) else {
                return;
            };
            let class = &mut self.classes[state];
            class.bytes += u64::from(bytes);
            if let Claim::Rank(rank) = self.nodes[id].claim()
                && let Some(schedule) = &self.nodes.get(parent).schedule
                && schedule.release() <= now
            {
                class.note_turn(rank, schedule.rate().time_for(bytes.into()));
            }
            let queue = &mut class.queue;
            if was_due {
                queue.remove(&mut self.nodes, id);
            }
            queue.served(
                &mut self.nodes[id],
                if bytes == 0 { EMPTY_TURN } else { bytes },
            );
            match (was_due, due) {
                (true, true) => queue.insert(&mut self.nodes, id),
                (false, true) => queue.join(&mut self.nodes, id),
                (_, false) => {}
            }
            id = parent;
        }
    }

    /// Charges bytes that left out of turn to a node and every class above it.
    pub(crate) fn charge(&mut self, now: Timestamp, mut id: NodeId, bytes: u32) {
        if let Some(state) = self.nodes.state_of(id) {
            self.classes[state].bytes += u64::from(bytes);
        }
        while id != NodeId::NONE {
            let node = self.nodes.get_mut(id);
            let parent = node.parent;
            if node.release() < now + MAX_OVERDRAFT {
                node.charge(now, bytes, self.slack);
                self.settle(now, id, now);
            }
            if let Some(state) = self.nodes.state_of(parent) {
                let class = &mut self.classes[state];
                class.bytes += u64::from(bytes);
                let node = self.nodes.get_mut(id);
                class
                    .queue
                    .served_out_of_turn(&mut node.member, bytes, node.due);
            }
            id = parent;
        }
    }

    pub(crate) fn parent(&self, id: NodeId) -> NodeId {
        self.nodes.get(id).parent
    }

    /// The number of stamps in the wheel.
    #[inline]
    pub(crate) fn stamps(&self) -> usize {
        self.wheel.len()
    }

    fn add(&mut self, parent: NodeId, claim: Claim, role: Role) -> NodeId {
        NodeId(self.nodes.0.insert(Node {
            member: Member::new(claim),
            schedule: None,
            place: None,
            parent,
            tolerance: 0,
            role,
            due: false,
            waits: false,
        }) as u32)
    }

    /// Takes the stamps that are due out of the wheel, several at a time so that their cache
    /// misses overlap.
    fn release_due(&mut self, now: Timestamp, soon: impl Fn(&[u32])) {
        let mut batch = [NodeId::NONE; prefetch::BATCH];
        loop {
            let due = std::iter::from_fn(|| self.wheel.pop(now));
            let count = batch
                .iter_mut()
                .zip(due)
                .map(|(slot, id)| *slot = id)
                .count();
            let due = &batch[..count];
            if self.is_large() {
                self.prefetch_all(due, &soon);
            }
            for &id in due {
                self.nodes.get_mut(id).place = None;
            }
            for &id in due {
                self.settle(now, id, Timestamp::ZERO);
            }
            if count < batch.len() {
                return;
            }
        }
    }

    /// Restores the rule after a change to `id`, going up as far as the change shows.
    ///
    /// A class that gains work counts as having had it since the stamp that brought it, not since
    /// the caller noticed: otherwise a late wake-up would pass for idleness and never be repaid.
    #[inline]
    fn settle(&mut self, now: Timestamp, mut id: NodeId, mut since: Timestamp) {
        let waited = self.nodes.get(id).waits;
        loop {
            let was_due = self.nodes.get(id).due;
            if self.review(now, id, since) == was_due {
                return;
            }
            let node = self.nodes.get(id);
            let parent = node.parent;
            since = since.max(node.release().min(now));
            let Some(state) = self.nodes.state_of(parent) else {
                return;
            };
            match was_due {
                true => self.classes[state].queue.remove(&mut self.nodes, id),
                false if waited => self.classes[state].queue.rejoin(&mut self.nodes, id),
                false => self.classes[state].queue.join(&mut self.nodes, id),
            }
            id = parent;
        }
    }

    /// Decides whether a node is due, and gives it a stamp in the wheel if it has to wait.
    #[inline]
    fn review(&mut self, now: Timestamp, id: NodeId, since: Timestamp) -> bool {
        if let Some(place) = self.nodes.get_mut(id).place {
            let moved = self.wheel.cancel(place);
            self.nodes.get_mut(moved).place = Some(place);
            self.nodes.get_mut(id).place = None;
        }
        let node = self.nodes.get_mut(id);
        let (has_work, head_start) = match node.role {
            Role::Flow { has_work, .. } => (has_work, Duration::ZERO),
            Role::Class { state, .. } => {
                let class = &mut self.classes[state as usize];
                (class.has_work(now), class.head_start())
            }
        };
        match &mut node.schedule {
            Some(schedule) if has_work => schedule.resume(since),
            Some(schedule) => schedule.pause(now),
            None => {}
        }
        let release = node.release() - head_start;
        node.due = has_work && release <= now;
        node.waits = has_work && !node.due;
        if node.waits {
            self.wheel.advance(now);
            let tolerance = Duration::new(0, node.tolerance);
            node.place = Some(self.wheel.hold(release, tolerance, id));
        }
        node.due
    }
}

pub(crate) struct Turn {
    pub(crate) flow: u32,
    /// The rate that it can expect while the same others are due.
    pub(crate) rate: Option<Rate>,
    /// The latest stamp between it and the root.
    pub(crate) released: Option<Timestamp>,
    /// The same, without the bound on catching up.
    pub(crate) planned: Option<Timestamp>,
}

/// What a change of rate does to a claim to catch up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Debt {
    Keep,
    Forgive,
}

/// A sleep overruns by about half of this at the median.
const MIN_SLACK: Duration = Duration::from_micros(100);

/// How far ahead bytes sent out of turn can push a schedule. Peers can provoke such bytes, and
/// must not be able to silence a class for long after they stop.
const MAX_OVERDRAFT: Duration = Duration::from_secs(1);

/// A class may be released as late as this many bytes take at its rate.
const SMALL_PACKET: u64 = 1_200;

/// A turn that sent nothing counts as a packet among siblings, so that the others get theirs.
const EMPTY_TURN: u32 = 1_500;
