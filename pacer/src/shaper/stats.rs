//! What a shaper tells about itself. Nothing here scans flows or classes.

use std::time::Duration;

use super::{FlowId, FlowStats, Shaper};
use crate::policy::SpecId;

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

    /// The counters of all flows together.
    pub fn root_stats(&self) -> ClassStats {
        self.instances.stats(&self.tree, SpecId::ROOT)
    }

    /// The segments between stamp and completion: at most two for each flow.
    pub fn segments(&self) -> usize {
        self.segments
    }

    /// The stamps in the wheel: at most one for each flow and each class.
    pub fn stamps(&self) -> usize {
        self.tree.stamps()
    }
}
