//! Which class a flow is in.

use std::net::IpAddr;

use super::{FlowId, Shaper};
use crate::allocator::Tally;
use crate::instances::{InstanceId, Instances, Key};
use crate::policy::SpecId;
use crate::tree::Debt;
use crate::{Policy, Rate, Timestamp, UnknownClass};

impl<T: Copy> Shaper<T> {
    /// Moves a flow to the class `name`, whatever it matches.
    ///
    /// The choice outlasts a change of policy. While no class has the name, matching applies.
    ///
    /// # Errors
    ///
    /// If the policy has no such class. The flow then stays where it is.
    pub fn set_class(
        &mut self,
        now: Timestamp,
        flow: FlowId,
        name: &str,
    ) -> Result<(), UnknownClass> {
        if !self.policy.has_class(name) {
            return Err(UnknownClass::new(name));
        }
        if let Some(state) = self.flows.get_mut(flow) {
            state.chosen_class = Some(name.into());
            self.replace_instance(now, flow.index);
        }
        Ok(())
    }

    /// Follows a flow to a new peer address, and to the class that goes with it.
    pub fn set_peer(&mut self, now: Timestamp, flow: FlowId, peer: IpAddr) {
        let peer = peer.to_canonical();
        if let Some(state) = self.flows.get_mut(flow)
            && state.key.peer != peer
        {
            self.destinations.release(state.key.peer, state.destination);
            state.key.peer = peer;
            state.destination = self.destinations.acquire(peer);
            self.replace_instance(now, flow.index);
        }
    }

    /// Replaces the policy, at once and for the flows that exist too.
    ///
    /// This is the one call whose cost grows with the number of flows.
    pub fn set_policy(&mut self, now: Timestamp, policy: &Policy) {
        let old_policy = std::mem::replace(&mut self.policy, policy.clone());
        self.policy.inherit_shares(&old_policy);
        let old_instances = std::mem::replace(&mut self.instances, Instances::new());
        self.tree.reset_root(now, policy.limit());
        if let Some((allocator, mut core, _)) = self.shared(now) {
            allocator.restart(&mut core);
        }
        let flows: Vec<_> = self.flows.0.keys().map(|index| index as u32).collect();
        for index in flows {
            let instance = self.acquire_for(now, index);
            self.enter(now, index, instance);
        }
        let plans = [old_policy.plan(), policy.plan()];
        old_instances.bequeath(now, &mut self.tree, &mut self.instances, plans);
    }

    /// Holds the [fleet class](crate::Class::fleet) `name` to this host's share of its ceiling.
    /// Does nothing if there is no such class.
    ///
    /// The share is for all cores together, so give it to each shaper. It outlasts a change of
    /// policy.
    pub fn set_fleet_share(&mut self, now: Timestamp, name: &str, share: Rate) {
        let plan = self.policy.plan();
        let Some(spec) = plan.node_of(name).filter(|&spec| plan[spec].fleet) else {
            return;
        };
        self.policy.set_share(spec, share);
        // An allocator divides the new ceiling in its next round, or when the class wakes.
        if let (None, Some(class)) = (&self.allocator, self.instances.only(spec)) {
            self.tree
                .set_rate(now, class.node, self.policy.ceiling(spec), Debt::Keep);
        }
    }

    pub(super) fn acquire_instance(
        &mut self,
        now: Timestamp,
        spec: SpecId,
        peer: IpAddr,
    ) -> InstanceId {
        let key = Key::new(self.policy.plan(), spec, peer);
        self.instances
            .acquire(now, &mut self.tree, &self.policy, key)
    }

    /// The policy's cap on each flow of an instance.
    pub(super) fn policy_pace(&self, instance: InstanceId) -> Option<Rate> {
        let class = self.policy.plan()[self.instances.get(instance).key.spec].pace;
        class.into_iter().chain(self.policy.pace()).min()
    }

    fn replace_instance(&mut self, now: Timestamp, index: u32) {
        let old = self.flows.0[index as usize].instance;
        let new = self.acquire_for(now, index);
        if new != old {
            let tally = &mut self.flows.0[index as usize].tally;
            tally.want(&mut self.instances, old, None);
            self.instances.count_flows(self.policy.plan(), old, -1);
            self.enter(now, index, new);
        }
        self.instances.release(now, &mut self.tree, old);
    }

    /// The instance that a flow belongs in.
    fn acquire_for(&mut self, now: Timestamp, index: u32) -> InstanceId {
        let (flow, plan) = (&self.flows.0[index as usize], self.policy.plan());
        let chosen = flow.chosen_class.as_ref().and_then(|name| plan.find(name));
        let spec = chosen.unwrap_or_else(|| plan.classify(&flow.key));
        self.acquire_instance(now, spec, flow.key.peer)
    }

    fn enter(&mut self, now: Timestamp, index: u32, instance: InstanceId) {
        let pace = self.policy_pace(instance);
        let flow = &mut self.flows.0[index as usize];
        (flow.instance, flow.policy_pace) = (instance, pace);
        flow.tally = Tally::default();
        flow.per_peer = self.instances.get(instance).key.peer.is_some();
        self.instances.count_flows(self.policy.plan(), instance, 1);
        self.tree
            .move_flow(now, flow.node, self.instances.get(instance).node);
        self.update_rate(now, index, Debt::Forgive);
        self.offer(now, index, now);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Class, FlowKey, Match, Protocol, ShaperConfig, Usage};

    #[test]
    fn instances_are_retired_once_their_debt_is_paid() {
        let viewers = Class::new("viewers").per_peer().with_match(Match::new());
        let policy = Policy::new().with_classes([viewers.with_rate(Rate::from_mbit(1))]);
        let mut shaper = Shaper::new(ShaperConfig::new(), &policy.unwrap());
        let mut most = 0;
        for peer in 0..10_000u32 {
            let now = Timestamp::ZERO + Duration::from_millis(peer.into());
            let key = FlowKey::new(Protocol::Tcp, peer.to_be_bytes().into(), 80);
            let flow = shaper.add_flow(now, (), key);
            shaper.charge(now, flow, Usage::new(1_250, 1));
            shaper.remove_flow(now, flow);
            most = most.max(shaper.instances.len());
        }
        assert_eq!(most, 1 + 10, "the root, and the peers of the last 10 ms");
    }
}
