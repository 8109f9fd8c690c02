//! The classes that exist in a scheduler: made for their first flow, retired after their last.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::net::IpAddr;

use slab::Slab;

use crate::policy::{Plan, SpecId};
use crate::tree::{Debt, NodeId, Tree};
use crate::{ClassStats, Policy, Timestamp};

#[derive(Debug)]
pub(crate) struct Instances {
    by_key: HashMap<Key, InstanceId>,
    all: Slab<Instance>,
    /// Instances without flows that are still ahead of their rate, by when that ends. Retiring
    /// one sooner would give a peer a free burst for each new connection.
    lingering: BinaryHeap<Reverse<(Timestamp, InstanceId)>>,
    /// Each node's flows, and those of its bytes that no living instance counts. Instances of a
    /// per-peer node count none, since summing them would take a scan.
    totals: BTreeMap<SpecId, ClassStats>,
}

impl Instances {
    /// Only the root, which is never retired.
    pub(crate) fn new() -> Self {
        let key = Key {
            spec: SpecId::ROOT,
            peer: None,
        };
        let mut all = Slab::new();
        let root = InstanceId(all.insert(Instance {
            key,
            node: NodeId::ROOT,
            parent: None,
            users: 1,
            active: None,
            appetite: 0,
        }) as u32);
        Self {
            by_key: HashMap::from([(key, root)]),
            all,
            lingering: BinaryHeap::new(),
            totals: BTreeMap::new(),
        }
    }

    /// Counts one more user of an instance, making it and those above it if need be.
    pub(crate) fn acquire(
        &mut self,
        now: Timestamp,
        tree: &mut Tree,
        policy: &Policy,
        key: Key,
    ) -> InstanceId {
        if let Some(&id) = self.by_key.get(&key) {
            self.retain(id);
            return id;
        }
        let above = key.parent(policy.plan()).expect("the root exists");
        let parent = self.acquire(now, tree, policy, above);
        let node = tree.add_class(self.get(parent).node, policy.plan()[key.spec].claim);
        tree.set_rate(now, node, policy.ceiling(key.spec), Debt::Forgive);
        let id = InstanceId(self.all.insert(Instance {
            key,
            node,
            parent: Some(parent),
            users: 1,
            active: None,
            appetite: 0,
        }) as u32);
        self.by_key.insert(key, id);
        id
    }

    /// The one instance of a node that is not per peer, if it has flows.
    pub(crate) fn only(&self, spec: SpecId) -> Option<&Instance> {
        Some(self.get(*self.by_key.get(&Key { spec, peer: None })?))
    }

    pub(crate) fn stats(&self, tree: &Tree, spec: SpecId) -> ClassStats {
        let mut stats = self.totals.get(&spec).copied().unwrap_or_default();
        stats.bytes += self.only(spec).map_or(0, |only| tree.bytes(only.node));
        stats
    }

    /// Counts flows that enter or leave an instance.
    pub(crate) fn count_flows(&mut self, plan: &Plan, id: InstanceId, change: isize) {
        for spec in plan.lineage(self.get(id).key.spec) {
            let flows = &mut self.totals.entry(spec).or_default().flows;
            *flows = flows.saturating_add_signed(change);
        }
    }

    /// Counts bytes that a flow of a per-peer instance sent.
    pub(crate) fn count_bytes(&mut self, plan: &Plan, id: InstanceId, bytes: u32) {
        let lineage = plan.lineage(self.get(id).key.spec);
        for spec in lineage.take_while(|&spec| plan[spec].per_peer) {
            self.totals.entry(spec).or_default().bytes += u64::from(bytes);
        }
    }

    pub(crate) fn retain(&mut self, id: InstanceId) {
        self.get_mut(id).users += 1;
    }

    /// Counts one user less, and retires the instances whose time has come.
    pub(crate) fn release(&mut self, now: Timestamp, tree: &mut Tree, id: InstanceId) {
        self.drop_user(now, tree, id);
        while let Some(&Reverse((until, id))) = self.lingering.peek()
            && until <= now
        {
            self.lingering.pop();
            self.drop_user(now, tree, id);
        }
    }

    /// Removes the instances of a replaced policy, whose flows have all moved to `heirs`.
    ///
    /// A class that keeps its name stays as far ahead of its rate as it was, and keeps its bytes.
    pub(crate) fn bequeath(
        self,
        now: Timestamp,
        tree: &mut Tree,
        heirs: &mut Self,
        plans: [&Plan; 2],
    ) {
        let [old, new] = plans;
        for &spec in self.totals.keys() {
            if let Some(heir) = new.counterpart(old, spec) {
                heirs.totals.entry(heir).or_default().bytes = self.stats(tree, spec).bytes;
            }
        }
        for (_, Instance { key, node, .. }) in self.all {
            let spec = new.counterpart(old, key.spec);
            if let Some(&heir) = spec.and_then(|spec| heirs.by_key.get(&Key { spec, ..key })) {
                tree.inherit(now, heirs.get(heir).node, node);
            }
            if node != NodeId::ROOT {
                tree.remove(now, node);
            }
        }
    }

    #[inline]
    pub(crate) fn get(&self, id: InstanceId) -> &Instance {
        &self.all[id.0 as usize]
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: InstanceId) -> &mut Instance {
        &mut self.all[id.0 as usize]
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    fn drop_user(&mut self, now: Timestamp, tree: &mut Tree, id: InstanceId) {
        let instance = self.get_mut(id);
        if instance.users > 1 {
            instance.users -= 1;
            return;
        }
        let until = tree.release(instance.node);
        if until > now {
            self.lingering.push(Reverse((until, id)));
            return;
        }
        let instance = self.all.remove(id.0 as usize);
        self.by_key.remove(&instance.key);
        if instance.key.peer.is_none() {
            self.totals.entry(instance.key.spec).or_default().bytes += tree.bytes(instance.node);
        }
        tree.remove(now, instance.node);
        if let Some(parent) = instance.parent {
            self.drop_user(now, tree, parent);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Instance {
    pub(crate) key: Key,
    pub(crate) node: NodeId,
    pub(crate) parent: Option<InstanceId>,
    /// Its position among those that the allocator follows.
    pub(crate) active: Option<u32>,
    /// The sum of the rates of its backlogged flows, in bits per second. Kept for the allocator.
    pub(crate) appetite: u64,
    /// Flows, instances under it, and the allocator while it follows this one.
    users: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct InstanceId(u32);

impl InstanceId {
    pub(crate) const ROOT: Self = Self(0);
}

/// Names an instance in a way that all cores agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) spec: SpecId,
    pub(crate) peer: Option<IpAddr>,
}

impl Key {
    pub(crate) fn new(plan: &Plan, spec: SpecId, peer: IpAddr) -> Self {
        let peer = plan[spec].per_peer.then_some(peer);
        Self { spec, peer }
    }

    pub(crate) fn parent(self, plan: &Plan) -> Option<Self> {
        let spec = plan[self.spec].parent?;
        let peer = self.peer.filter(|_| plan[spec].per_peer);
        Some(Self { spec, peer })
    }
}
