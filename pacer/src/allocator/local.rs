//! One core's side of the allocator: it measures, reports, and applies the result.

use std::time::Duration;

use super::view::View;
use super::{Allocator, Demand, Report};
use crate::instances::{InstanceId, Instances};
use crate::tree::{Debt, Meter, Tree};
use crate::{Policy, Rate, Timestamp};

#[derive(Debug)]
pub(crate) struct Local {
    allocator: Allocator,
    /// The instances with traffic in the last few rounds. Parents come before their children.
    active: Vec<Active>,
    view: View,
    round: u64,
    round_start: Timestamp,
    round_length: Duration,
    /// For each core, the serial of its report and when we first saw that.
    seen: Vec<(u64, Timestamp)>,
}

impl Local {
    pub(crate) fn new(allocator: Allocator) -> Self {
        Self {
            seen: vec![(0, Timestamp::ZERO); allocator.cores()],
            allocator,
            active: Vec::new(),
            view: View::default(),
            round: 1,
            round_start: Timestamp::ZERO,
            round_length: SHORTEST_ROUND,
        }
    }

    /// When to call [`rebalance`](Self::rebalance). An idle core need not.
    #[inline]
    pub(crate) fn next_round(&self) -> Option<Timestamp> {
        (!self.active.is_empty()).then(|| self.round_start + self.round_length)
    }

    /// Notes that a flow of the instance `id` has something to send, or sent `bytes`.
    #[inline]
    pub(crate) fn record(
        &mut self,
        core: &mut Core<'_>,
        id: InstanceId,
        tally: &mut Tally,
        bytes: u32,
    ) {
        let at = match core.instances.get(id).active {
            Some(at) => at as usize,
            None => self.wake(core, id),
        };
        if tally.round != self.round as u32 {
            (tally.round, tally.bytes) = (self.round as u32, 0);
        }
        tally.bytes = tally.bytes.saturating_add(bytes);
        let active = &mut self.active[at];
        active.holds_flows = true;
        active.largest_flow = active.largest_flow.max(tally.bytes);
    }

    /// Ends a round: publishes what this core asks for, and takes its part of the result.
    pub(crate) fn rebalance(&mut self, core: &mut Core<'_>) {
        let length = core.now.duration_since(self.round_start).as_secs_f64();
        let mut demands = Vec::new();
        for active in &mut self.active {
            let demand = active.measure(core, length);
            demands.extend(demand.filter(|_| active.holds_flows));
        }
        self.drop_idle(core);

        self.round += 1;
        self.allocator.publish(Report {
            serial: self.round,
            shape: core.policy.plan().shape(),
            demands: demands.clone(),
        });
        let positions = self.survey(core, &demands);
        let reported = self.active.iter_mut().filter(|active| active.holds_flows);
        for (active, position) in reported.zip(positions) {
            let excess = active.excess_bits - self.view.allocation(position) * length;
            active.excess_bits = excess.clamp(0.0, MAX_EXCESS_BITS);
        }
        for active in &self.active {
            self.apply(core, active.id);
        }
    }

    /// Forgets the instances of a replaced policy. Until the next round, cores share evenly.
    pub(crate) fn restart(&mut self, core: &mut Core<'_>) {
        self.active.clear();
        self.view.reset(self.allocator.cores());
        self.round_start = core.now;
        self.activate(core, InstanceId::ROOT);
    }

    #[cold]
    fn wake(&mut self, core: &mut Core<'_>, id: InstanceId) -> usize {
        if self.active.is_empty() {
            self.survey(core, &[]);
        }
        self.activate(core, id)
    }

    fn activate(&mut self, core: &mut Core<'_>, id: InstanceId) -> usize {
        let instance = core.instances.get(id);
        if let Some(at) = instance.active {
            return at as usize;
        }
        let node = instance.node;
        if let Some(parent) = instance.parent {
            self.activate(core, parent);
        }
        core.instances.retain(id);
        core.instances.get_mut(id).active = Some(self.active.len() as u32);
        self.active.push(Active {
            id,
            meter: core.tree.meter(core.now, node),
            since: core.now,
            last_traffic: core.now,
            holds_flows: false,
            largest_flow: 0,
            excess_bits: 0.0,
        });
        self.apply(core, id);
        self.active.len() - 1
    }

    fn drop_idle(&mut self, core: &mut Core<'_>) {
        // A class that waits for its own ceiling shows no traffic to its parent, yet needs it.
        for at in (0..self.active.len()).rev() {
            let Active {
                id, last_traffic, ..
            } = self.active[at];
            let parent = core.instances.get(id).parent;
            if let Some(parent) = parent.and_then(|id| core.instances.get(id).active) {
                let parent = &mut self.active[parent as usize];
                parent.last_traffic = parent.last_traffic.max(last_traffic);
            }
        }
        let mut kept = 0;
        self.active.retain(|active| {
            let keep = !active.is_idle(core.now);
            core.instances.get_mut(active.id).active = keep.then_some(kept);
            match keep {
                true => kept += 1,
                false => core.instances.release(core.now, core.tree, active.id),
            }
            keep
        });
    }

    /// Starts a round with a view of `own` and the other cores' reports. Returns where `own` are.
    fn survey(&mut self, core: &Core<'_>, own: &[Demand]) -> Vec<usize> {
        let (policy, here) = (core.policy, self.allocator.core);
        self.view.reset(self.allocator.cores());
        let positions = own
            .iter()
            .map(|demand| self.view.add(policy, here, true, demand));
        let positions = positions.collect();
        let mut demands = own.len();
        for (other, (report, seen)) in self
            .allocator
            .reports
            .iter()
            .zip(&mut self.seen)
            .enumerate()
        {
            let report = report.load();
            if seen.0 != report.serial {
                *seen = (report.serial, core.now);
            }
            if other != here && report.shape == policy.plan().shape() && core.now < seen.1 + STALE {
                demands += report.demands.len();
                for demand in &report.demands {
                    self.view.add(policy, other, false, demand);
                }
            }
        }
        self.view.allocate();
        self.round_start = core.now;
        let affordable = TIME_PER_DEMAND.saturating_mul(demands.try_into().unwrap_or(u32::MAX));
        self.round_length = affordable.clamp(SHORTEST_ROUND, LONGEST_ROUND);
        positions
    }

    fn apply(&self, core: &mut Core<'_>, id: InstanceId) {
        let instance = core.instances.get(id);
        let (key, node) = (instance.key, instance.node);
        if let Some(ceiling) = core.policy.ceiling(key.spec) {
            let part = self.view.local_ceiling(key, ceiling);
            core.tree.set_rate(core.now, node, Some(part), Debt::Keep);
        }
        let claim = core.policy.plan()[key.spec].claim;
        core.tree.set_claim(node, self.view.local_claim(key, claim));
    }
}

/// The parts of a shaper that the allocator works on.
pub(crate) struct Core<'a> {
    pub(crate) now: Timestamp,
    pub(crate) policy: &'a Policy,
    pub(crate) tree: &'a mut Tree,
    pub(crate) instances: &'a mut Instances,
}

/// What one flow sent in a round, and what it wants.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    round: u32,
    bytes: u32,
    /// Its part of its instance's appetite.
    appetite: u64,
}

impl Tally {
    /// Notes the most that a flow would send, which is nothing unless it is backlogged.
    #[inline]
    pub(crate) fn want(&mut self, instances: &mut Instances, id: InstanceId, rate: Option<Rate>) {
        let appetite = rate.map_or(0, Rate::bits_per_second);
        if appetite != self.appetite {
            let sum = &mut instances.get_mut(id).appetite;
            *sum = *sum - self.appetite + appetite;
            self.appetite = appetite;
        }
    }
}

#[derive(Debug)]
struct Active {
    id: InstanceId,
    /// The class's counters at `since`.
    meter: Meter,
    since: Timestamp,
    last_traffic: Timestamp,
    /// Whether its children are flows. Only such classes are reported.
    holds_flows: bool,
    /// The most bytes that one flow sent in this round.
    largest_flow: u32,
    /// What it sent beyond its allocation. Reporting that again takes it from the other cores,
    /// so that segments too large for one round are still accounted in full.
    excess_bits: f64,
}

impl Active {
    /// The demand shown in a round of `length` seconds, unless the class has long been idle.
    fn measure(&mut self, core: &Core<'_>, length: f64) -> Option<Demand> {
        let instance = core.instances.get(self.id);
        let meter = core.tree.meter(core.now, instance.node);
        let before = std::mem::replace(&mut self.meter, meter);
        let span = core
            .now
            .duration_since(std::mem::replace(&mut self.since, core.now));
        let largest_flow = std::mem::take(&mut self.largest_flow);
        let (bytes, busy) = (
            (meter.bytes - before.bytes) as f64,
            meter.busy - before.busy,
        );
        if bytes > 0.0 || !busy.is_zero() {
            self.last_traffic = core.now;
        }

        // A backlogged flow is served as much as virtual time advances, so dividing by that counts
        // those flows exactly and the others in proportion. Without a backlog it says nothing.
        let hungry = meter.due > 0 && busy >= span.mul_f32(0.9);
        let per_flow = match hungry {
            true => meter.service_since(&before),
            false => largest_flow.into(),
        };
        let flows = if per_flow > 0.0 {
            bytes / per_flow
        } else {
            meter.due as f64
        };
        self.excess_bits = if hungry {
            0.0
        } else {
            self.excess_bits + bytes * 8.0
        };
        let appetite = instance.appetite as f64;
        let rate = match hungry {
            true => appetite.max(bytes * 8.0 / length),
            // Flows that wait part of the time ask for more than they got, or they never would
            // get more.
            false => {
                let used = self.excess_bits / length;
                let waiting = busy.as_secs_f64() / length;
                used + (appetite - used).clamp(0.0, used * waiting * GROWTH)
            }
        };
        (!self.is_idle(core.now)).then_some(Demand {
            key: instance.key,
            flows: flows.max(1.0),
            rate,
        })
    }

    fn is_idle(&self, now: Timestamp) -> bool {
        now > self.last_traffic + LINGER
    }
}

/// A change takes up to two rounds to reach another core.
const SHORTEST_ROUND: Duration = Duration::from_millis(20);
const LONGEST_ROUND: Duration = Duration::from_millis(100);

/// Rounds lengthen with the work in them, so that it stays a few percent of a core.
const TIME_PER_DEMAND: Duration = Duration::from_micros(10);

/// How long a class without traffic keeps its room to grow.
const LINGER: Duration = Duration::from_millis(100);

/// A core that has not reported for this long is stuck, and loses its share until it does.
const STALE: Duration = Duration::from_millis(300);

/// How much more than they got flows ask for, if they waited all the time.
const GROWTH: f64 = 0.5;

/// Two of the largest segments.
const MAX_EXCESS_BITS: f64 = 2.0 * 64_000.0 * 8.0;
