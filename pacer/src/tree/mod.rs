//! The scheduler: a tree with classes inside and flows at the leaves.
//!
//! Every node obeys one rule. With work to do and its own schedule due, it is in its parent's
//! queue; with work but not yet due, it is in the wheel; without work, it is in neither. So a
//! flow's stamp never moves its class's clock, a class is charged only for what really leaves,
//! and every step walks one path between a leaf and the root.

use std::ops::{Index, IndexMut};
use std::time::Duration;

use slab::Slab;

use crate::schedule::Schedule;
use crate::wheel::Place;
use crate::{Rate, Timestamp, Wheel, WheelConfig};

mod queue;

pub(crate) use queue::Claim;
use queue::{Member, Queue};

#[derive(Debug)]
pub(crate) struct Tree {
    nodes: Nodes,
    /// The queues of the classes.
    queues: Slab<Queue>,
    wheel: Wheel<NodeId>,
    /// The lateness that is made up at once.
    slack: Duration,
}

impl Tree {
    /// A tree of only [`NodeId::ROOT`], without a rate.
    pub(crate) fn new(wheel: WheelConfig) -> Self {
        let mut tree = Self {
            nodes: Nodes(Slab::new()),
            queues: Slab::new(),
            wheel: Wheel::new(wheel),
            slack: wheel.granularity.max(MIN_SLACK),
        };
        tree.add_class(NodeId::NONE, Claim::Weight(1));
        tree
    }

    pub(crate) fn add_class(&mut self, parent: NodeId, claim: Claim) -> NodeId {
        let queue = self.queues.insert(Queue::default()) as u32;
        self.add(parent, claim, Role::Class { queue })
    }

    /// Adds a leaf, which [`select`](Self::select) will report as `flow`.
    pub(crate) fn add_flow(&mut self, parent: NodeId, flow: u32) -> NodeId {
        let has_work = false;
        self.add(parent, Claim::Weight(1), Role::Flow { flow, has_work })
    }

    /// Removes a node that has no children.
    pub(crate) fn remove(&mut self, now: Timestamp, id: NodeId) {
        self.set_work(now, id, false, now);
        if let Role::Class { queue } = self.nodes.0.remove(id.index()).role {
            self.queues.remove(queue as usize);
        }
    }

    pub(crate) fn rate(&self, id: NodeId) -> Option<Rate> {
        self.nodes.get(id).schedule.as_ref().map(Schedule::rate)
    }

    pub(crate) fn set_rate(&mut self, now: Timestamp, id: NodeId, rate: Option<Rate>, debt: Debt) {
        if self.rate(id) == rate {
            return;
        }
        match (&mut self.nodes.get_mut(id).schedule, rate) {
            (Some(schedule), Some(rate)) => {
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
        self.nodes.get_mut(id).tolerance = tolerance.min(MAX_TOLERANCE).subsec_nanos();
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

    /// The flow whose turn it is, and the rate it can expect while the same others are due.
    #[inline]
    pub(crate) fn select(&mut self, now: Timestamp) -> Option<(u32, Option<Rate>)> {
        while let Some(id) = self.wheel.pop(now) {
            self.nodes.get_mut(id).place = None;
            self.settle(now, id, Timestamp::ZERO);
        }
        let mut node = self.nodes.get(NodeId::ROOT);
        if !node.due {
            return None;
        }
        let mut share = f32::INFINITY;
        loop {
            if let Some(schedule) = &node.schedule {
                share = share.min(schedule.rate().bits_per_second() as f32);
            }
            let queue = match node.role {
                Role::Class { queue } => &mut self.queues[queue as usize],
                Role::Flow { flow, .. } => {
                    let rate = || Rate::from_bits_per_second(share as u64);
                    return Some((flow, share.is_finite().then(rate)));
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
        if let Role::Flow { has_work, .. } = &mut self.nodes.get_mut(id).role {
            *has_work = work;
        }
        loop {
            self.nodes.get_mut(id).charge(now, bytes, self.slack);
            let was_due = self.nodes.get(id).due;
            let due = self.review(now, id, now);
            let parent = self.nodes.get(id).parent;
            let Some(queue) = self.nodes.queue_of(parent) else {
                return;
            };
            let queue = &mut self.queues[queue];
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
        while id != NodeId::NONE {
            let node = self.nodes.get_mut(id);
            let parent = node.parent;
            if node.release() < now + MAX_OVERDRAFT {
                node.charge(now, bytes, self.slack);
                self.settle(now, id, now);
            }
            if let Some(queue) = self.nodes.queue_of(parent) {
                self.queues[queue].served_out_of_turn(&mut self.nodes[id], bytes);
            }
            id = parent;
        }
    }

    pub(crate) fn parent(&self, id: NodeId) -> NodeId {
        self.nodes.get(id).parent
    }

    /// The number of stamps in the wheel.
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
        }) as u32)
    }

    /// Restores the rule after a change to `id`, going up as far as the change shows.
    ///
    /// A class that gains work counts as having had it since the stamp that brought it, not since
    /// the caller noticed: otherwise a late wake-up would pass for idleness and never be repaid.
    #[inline]
    fn settle(&mut self, now: Timestamp, mut id: NodeId, mut since: Timestamp) {
        loop {
            let was_due = self.nodes.get(id).due;
            if self.review(now, id, since) == was_due {
                return;
            }
            let node = self.nodes.get(id);
            let parent = node.parent;
            since = since.max(node.release());
            let Some(queue) = self.nodes.queue_of(parent) else {
                return;
            };
            match was_due {
                true => self.queues[queue].remove(&mut self.nodes, id),
                false => self.queues[queue].join(&mut self.nodes, id),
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
        let has_work = match node.role {
            Role::Flow { has_work, .. } => has_work,
            Role::Class { queue } => !self.queues[queue as usize].is_empty(),
        };
        match &mut node.schedule {
            Some(schedule) if has_work => schedule.resume(since),
            Some(schedule) => schedule.pause(now),
            None => {}
        }
        let release = node.release();
        node.due = has_work && release <= now;
        if has_work && !node.due {
            self.wheel.advance(now);
            let tolerance = Duration::new(0, node.tolerance);
            node.place = Some(self.wheel.hold(release, tolerance, id));
        }
        node.due
    }
}

/// What a change of rate does to a claim to catch up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Debt {
    Keep,
    Forgive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NodeId(u32);

impl NodeId {
    pub(crate) const ROOT: Self = Self(0);
    const NONE: Self = Self(u32::MAX);

    #[inline]
    fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug)]
struct Node {
    member: Member,
    schedule: Option<Schedule>,
    /// Its stamp in the wheel.
    place: Option<Place>,
    parent: NodeId,
    /// In nanoseconds.
    tolerance: u32,
    role: Role,
    /// Whether it is in its parent's queue; for the root, whether it would be.
    due: bool,
}

impl Node {
    #[inline]
    fn release(&self) -> Timestamp {
        self.schedule
            .as_ref()
            .map_or(Timestamp::ZERO, Schedule::release)
    }

    /// The caller reviews the node next, which pauses it again if it has no work.
    #[inline]
    fn charge(&mut self, now: Timestamp, bytes: u32, slack: Duration) {
        if let Some(schedule) = &mut self.schedule {
            schedule.resume(now);
            schedule.charge(now, bytes.into(), slack);
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Role {
    Flow { flow: u32, has_work: bool },
    Class { queue: u32 },
}

#[derive(Debug)]
struct Nodes(Slab<Node>);

impl Nodes {
    #[inline]
    fn get(&self, id: NodeId) -> &Node {
        &self.0[id.index()]
    }

    #[inline]
    fn get_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.0[id.index()]
    }

    /// The queue of `id`, if that is a class.
    #[inline]
    fn queue_of(&self, id: NodeId) -> Option<usize> {
        match self.0.get(id.index())?.role {
            Role::Class { queue } => Some(queue as usize),
            Role::Flow { .. } => None,
        }
    }
}

impl Index<NodeId> for Nodes {
    type Output = Member;

    #[inline]
    fn index(&self, id: NodeId) -> &Member {
        &self.get(id).member
    }
}

impl IndexMut<NodeId> for Nodes {
    #[inline]
    fn index_mut(&mut self, id: NodeId) -> &mut Member {
        &mut self.get_mut(id).member
    }
}

/// A sleep overruns by about half of this at the median.
const MIN_SLACK: Duration = Duration::from_micros(100);

/// Wider slots would save few wake-ups, and use up the lateness that can be repaid.
const MAX_TOLERANCE: Duration = Duration::from_millis(4);

/// How far ahead bytes sent out of turn can push a schedule. Peers can provoke such bytes, and
/// must not be able to silence a class for long after they stop.
const MAX_OVERDRAFT: Duration = Duration::from_secs(1);

/// A turn that sent nothing counts as a packet among siblings, so that the others get theirs.
const EMPTY_TURN: u32 = 1_500;
