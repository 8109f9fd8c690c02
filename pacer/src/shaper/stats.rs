//! What a shaper tells about itself. Nothing here scans flows or classes.

use std::time::Duration;

use super::{FlowId, FlowStats, Shaper};

/// A class's counters, for everything in and under it, and for all instances of a per-peer class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassStats {
    /// The bytes charged to it, with the policy's overhead. A class that keeps its name in a new
    /// policy keeps this count.
    pub bytes: u64,
    /// The flows that are in it now.
    pub flows: usize,
}

/// Sums the counters of several cores.
impl std::ops::AddAssign for ClassStats {
    fn add_assign(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.flows += other.flows;
    }
}

impl<T: Copy> Shaper<T> {
    /// A flow's counters; all zero once it is removed.
    pub fn flow_stats(&self, flow: FlowId) -> FlowStats {
        self.flows
            .get(flow)
            .map_or_else(FlowStats::default, |flow| FlowStats {
                rate: self.tree.rate(flow.node),
                segments: flow.segments,
                bytes: flow.bytes,
                time_in_shaper: Duration::from_nanos(flow.nanos_in_shaper),
            })
    }

    /// The counters of the class `name`, if the policy has one.
    pub fn class_stats(&self, name: &str) -> Option<ClassStats> {
        let spec = self.policy.plan().node_of(name)?;
        Some(self.instances.stats(&self.tree, spec))
    }

    /// The segments between stamp and completion: at most two for each flow.
    pub fn segments(&self) -> usize {
        self.segments
    }
}

#[cfg(test)]
mod tests {
    use crate::{FlowKey, Policy, Protocol, Rate, ShaperConfig, Timestamp, Usage};

    use super::*;

    #[test]
    fn a_flow_has_one_stamp_however_often_its_rate_changes() {
        let (mut shaper, now) = (
            Shaper::new(ShaperConfig::new(), &Policy::new()),
            Timestamp::ZERO,
        );
        let key = FlowKey::new(Protocol::Udp, [192, 0, 2, 1].into(), 443);
        let flow = shaper.add_flow(now, (), key);
        shaper.set_pace(now, flow, Some(Rate::from_mbit(100)));
        shaper.set_backlogged(now, flow, true);
        shaper.charge(now, flow, Usage::new(64_000, 1));
        for mbit in 1..100 {
            shaper.set_congestion_rate(now, flow, Some(Rate::from_mbit(mbit)));
            assert_eq!(shaper.tree.stamps(), 1);
        }
        shaper.remove_flow(now, flow);
        assert_eq!(shaper.tree.stamps(), 0);
    }
}
