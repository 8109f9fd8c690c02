//! From the inside out: frames wait in their flow's queue, or are policed.

use carousel_pacer::{Allocator, ClassStats, FlowKey, Mode, Policy, Rate, ShaperConfig, Timestamp};
use carousel_rx_shaper::{FlowId, Policer};

use super::queues::Queues;

/// Both mechanisms follow the policy, so that the mode can change.
pub(super) struct Egress {
    pub(super) queues: Queues,
    pub(super) policer: Policer,
    mode: Mode,
}

/// A flow's place in the mechanism that is in use.
#[derive(Clone, Copy)]
pub(super) enum Outflow {
    Queued(usize),
    Policed(FlowId),
}

impl Egress {
    pub(super) fn new(
        config: ShaperConfig,
        policy: &Policy,
        [first, second]: [Allocator; 2],
    ) -> Self {
        Self {
            queues: Queues::new(config, policy, first),
            policer: Policer::new(policy, Some(second)),
            mode: policy.mode(),
        }
    }

    pub(super) fn open(&mut self, now: Timestamp, tag: usize, key: FlowKey) -> Outflow {
        match self.mode {
            Mode::Police => Outflow::Policed(self.policer.add_flow(now, key)),
            _ => Outflow::Queued(self.queues.add(now, tag, key)),
        }
    }

    /// Drops the frames that wait.
    pub(super) fn close(&mut self, now: Timestamp, flow: Outflow) {
        match flow {
            Outflow::Queued(queue) => self.queues.remove(now, queue),
            Outflow::Policed(id) => self.policer.remove_flow(now, id),
        }
    }

    pub(super) fn is_holding(&self, flow: Outflow) -> bool {
        matches!(flow, Outflow::Queued(queue) if !self.queues.is_empty(queue))
    }

    /// Returns whether the mode has changed, so that the flows must be opened anew.
    pub(super) fn set_policy(&mut self, now: Timestamp, policy: &Policy) -> bool {
        self.queues.shaper.set_policy(now, policy);
        self.policer.set_policy(now, policy);
        std::mem::replace(&mut self.mode, policy.mode()) != policy.mode()
    }

    pub(super) fn set_fleet_share(&mut self, now: Timestamp, name: &str, share: Rate) {
        self.queues.shaper.set_fleet_share(now, name, share);
        self.policer.set_fleet_share(now, name, share);
    }

    pub(super) fn class_stats(&self, name: &str) -> Option<ClassStats> {
        let mut stats = self.queues.shaper.class_stats(name)?;
        stats += self.policer.class_stats(name)?;
        Some(stats)
    }
}
