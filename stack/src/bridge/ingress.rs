//! From the outside in: senders are slowed through their windows, or policed.

use carousel_pacer::{Allocator, ClassStats, FlowKey, Mode, Policy, Rate, Timestamp};
use carousel_rx_shaper::{AckRule, AckShaper, FlowId, Policer};

/// Both mechanisms follow the policy, so that the mode can change.
pub(super) struct Ingress {
    pub(super) shaper: AckShaper<usize>,
    pub(super) policer: Policer,
    /// `None` until a policy has an ingress tree. If a later one has none the mode stays, without
    /// limits, since the shaped senders wait for grants.
    mode: Option<Mode>,
}

/// A flow's place in the mechanism that is in use.
#[derive(Clone, Copy)]
pub(super) enum Inflow {
    Free,
    Shaped(FlowId),
    Policed(FlowId),
}

impl Ingress {
    pub(super) fn new(tree: Option<&Policy>, [first, second]: [Allocator; 2]) -> Self {
        let policy = tree.cloned().unwrap_or_default();
        Self {
            shaper: AckShaper::new(&policy, Some(first), AckRule::Window),
            policer: Policer::new(&policy, Some(second)),
            mode: tree.map(Policy::mode),
        }
    }

    pub(super) fn open(&mut self, now: Timestamp, tag: usize, key: FlowKey) -> Inflow {
        match self.mode {
            None => Inflow::Free,
            Some(Mode::Police) => Inflow::Policed(self.policer.add_flow(now, key)),
            Some(_) => Inflow::Shaped(self.shaper.add_flow(now, tag, key)),
        }
    }

    pub(super) fn close(&mut self, now: Timestamp, flow: Inflow) {
        match flow {
            Inflow::Free => {}
            Inflow::Shaped(id) => self.shaper.remove_flow(now, id),
            Inflow::Policed(id) => self.policer.remove_flow(now, id),
        }
    }

    /// Returns whether the mode has changed, so that the flows must be opened anew.
    pub(super) fn set_policy(&mut self, now: Timestamp, tree: Option<&Policy>) -> bool {
        let policy = tree.cloned().unwrap_or_default();
        self.shaper.set_policy(now, &policy);
        self.policer.set_policy(now, &policy);
        let mode = tree.map(Policy::mode).or(self.mode);
        std::mem::replace(&mut self.mode, mode) != mode
    }

    pub(super) fn set_fleet_share(&mut self, now: Timestamp, name: &str, share: Rate) {
        self.shaper.set_fleet_share(now, name, share);
        self.policer.set_fleet_share(now, name, share);
    }

    pub(super) fn class_stats(&self, name: &str) -> Option<ClassStats> {
        let mut stats = self.shaper.class_stats(name)?;
        stats += self.policer.class_stats(name)?;
        Some(stats)
    }
}
