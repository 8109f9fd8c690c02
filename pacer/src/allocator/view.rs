//! The tree of what all cores ask for, and one core's part of it.

use std::collections::HashMap;

use super::Demand;
use super::fill::{Claimant, water_fill};
use crate::instances::Key;
use crate::tree::Claim;
use crate::{Policy, Rate};

/// Rates are in bits per second.
#[derive(Debug, Default)]
pub(super) struct View {
    /// Parents come before their children. The leaves are the [`Demand`]s.
    nodes: Vec<Node>,
    by_key: HashMap<Key, usize>,
    cores: usize,
}

impl View {
    /// Forgets all demands.
    pub(super) fn reset(&mut self, cores: usize) {
        self.nodes.clear();
        self.by_key.clear();
        self.cores = cores;
    }

    /// Adds a demand, and returns its position. Those of one core must come together.
    pub(super) fn add(
        &mut self,
        policy: &Policy,
        core: usize,
        is_local: bool,
        demand: &Demand,
    ) -> usize {
        let class = self.class(policy, demand.key);
        let mut above = Some(class);
        while let Some(node) = above.map(|at| &mut self.nodes[at])
            && node.last_core != Some(core)
        {
            node.last_core = Some(core);
            node.cores += 1;
            node.is_local |= is_local;
            above = node.parent;
        }
        self.nodes.push(Node {
            is_local,
            ..Node::new(Some(class), Claimant::new(demand.flows, demand.rate))
        });
        self.nodes.len() - 1
    }

    /// Shares out every ceiling, from the root down.
    pub(super) fn allocate(&mut self) {
        self.sum_demands();
        let Some(root) = self.nodes.first_mut() else {
            return;
        };
        root.share.available = root.usable.unwrap_or(UNLIMITED);
        root.share.allocation = root.share.demand;

        let mut children: Vec<_> = (self.nodes.iter().enumerate().skip(1))
            .map(|(at, node)| (node.share, (node.parent.unwrap_or(0), node.rank, at)))
            .collect();
        children.sort_unstable_by_key(|&(_, order)| order);
        for siblings in children.chunk_by_mut(|a, b| a.1.0 == b.1.0) {
            let mut capacity = self.nodes[siblings[0].1.0].share.available;
            for band in siblings.chunk_by_mut(|a, b| a.1.1 == b.1.1) {
                capacity = water_fill(capacity, band);
            }
            for &mut (mut share, (_, _, at)) in siblings {
                let node = &mut self.nodes[at];
                share.available = share.available.min(node.usable.unwrap_or(UNLIMITED));
                node.share = share;
            }
        }
        self.sum_local_parts();
    }

    /// What the demand at `position` was given.
    pub(super) fn allocation(&self, position: usize) -> f64 {
        self.nodes[position].share.allocation
    }

    /// This core's part of the ceiling of `key`.
    pub(super) fn local_ceiling(&self, key: Key, ceiling: Rate) -> Rate {
        let whole = ceiling.bits_per_second() as f64;
        let even = whole / self.cores as f64;
        let part = match self.by_key.get(&key).map(|&at| &self.nodes[at]) {
            // Most peers have their connections on one core.
            None if key.peer.is_some() => whole,
            None => even,
            Some(node) => {
                let spare = (node.usable.unwrap_or(whole) - node.share.allocation).max(0.0);
                let sharers = if key.peer.is_some() {
                    node.cores
                } else {
                    self.cores
                };
                match node.is_local {
                    true => node.local_rate(even) + spare / sharers as f64,
                    false if key.peer.is_some() => spare.max(whole / (sharers + 1) as f64),
                    false => {
                        whole * RESERVE / (self.cores - node.cores) as f64 + spare / sharers as f64
                    }
                }
            }
        };
        Rate::from_bits_per_second(part as u64).min(ceiling)
    }

    /// This core's part of the weight of `key`: in contention, its part of the class's traffic.
    pub(super) fn local_claim(&self, key: Key, claim: Claim) -> Claim {
        match (claim, self.by_key.get(&key).map(|&at| &self.nodes[at])) {
            (Claim::Weight(weight), Some(node)) if node.contends && node.share.allocation > 0.0 => {
                Claim::Weight((weight as f64 * (node.local / node.share.allocation)).round() as u64)
            }
            _ => claim,
        }
    }

    fn class(&mut self, policy: &Policy, key: Key) -> usize {
        if let Some(&at) = self.by_key.get(&key) {
            return at;
        }
        let parent = key.parent(policy.plan()).map(|key| self.class(policy, key));
        let (weight, rank) = match policy.plan()[key.spec].claim {
            Claim::Weight(weight) => (weight as f64, 0),
            Claim::Rank(rank) => (1.0, rank),
        };
        self.by_key.insert(key, self.nodes.len());
        self.nodes.push(Node {
            rank,
            usable: policy
                .ceiling(key.spec)
                .map(|rate| rate.bits_per_second() as f64),
            per_peer: key.peer.is_some(),
            ..Node::new(parent, Claimant::new(weight, 0.0))
        });
        self.nodes.len() - 1
    }

    fn sum_demands(&mut self) {
        for at in (0..self.nodes.len()).rev() {
            let node = &mut self.nodes[at];
            if let Some(usable) = &mut node.usable {
                if !node.per_peer && node.cores < self.cores {
                    *usable *= 1.0 - RESERVE;
                }
                node.share.demand = node.share.demand.min(*usable);
            }
            if let (Some(parent), demand) = (node.parent, node.share.demand) {
                self.nodes[parent].share.demand += demand;
            }
        }
    }

    fn sum_local_parts(&mut self) {
        for at in (0..self.nodes.len()).rev() {
            let node = &mut self.nodes[at];
            if !node.is_local {
                continue;
            }
            if node.cores == 0 {
                node.local = node.share.allocation;
                node.local_available = node.share.available;
                node.contends = node.share.demand >= node.share.available * NEARLY;
            }
            // Flows that this ceiling holds back cannot take what is left for others higher up.
            let holds = node
                .usable
                .is_some_and(|usable| node.share.allocation >= usable * (1.0 - RESERVE));
            let (local, available) = (node.local, node.local_available.min(node.share.available));
            let contends = node.contends && !holds;
            if let Some(parent) = node.parent.map(|at| &mut self.nodes[at]) {
                parent.local += local;
                parent.local_available += available;
                parent.contends |= contends;
            }
        }
    }
}

#[derive(Debug)]
struct Node {
    parent: Option<usize>,
    rank: u8,
    per_peer: bool,
    /// The ceiling, less the reserve for idle cores.
    usable: Option<f64>,
    share: Claimant,
    /// How many cores have demands under this class; zero for a demand itself.
    cores: usize,
    last_core: Option<usize>,
    /// Whether this core is one of them.
    is_local: bool,
    /// This core's part of the allocation, and of what would be available.
    local: f64,
    local_available: f64,
    /// Whether flows of this core would use more than their allocation.
    contends: bool,
}

impl Node {
    fn new(parent: Option<usize>, share: Claimant) -> Self {
        Self {
            parent,
            rank: 0,
            per_peer: false,
            usable: None,
            share,
            cores: 0,
            last_core: None,
            is_local: false,
            local: 0.0,
            local_available: 0.0,
            contends: false,
        }
    }

    /// Flows that ask for less than their share may grow towards it without waiting for a round.
    /// That room is not taken from the other cores, or the ceiling would never be reached.
    fn local_rate(&self, even: f64) -> f64 {
        match self.contends {
            true => self.local,
            false => (self.local * HEADROOM).max(even).min(self.local_available),
        }
    }
}

/// The part of a ceiling kept for cores without traffic, to start with.
const RESERVE: f64 = 0.01;

const HEADROOM: f64 = 1.25;

/// Measurements are noisy: this close to a bound counts as at it.
const NEARLY: f64 = 0.9;

/// Far above any sum of demands that a ceiling could matter to.
const UNLIMITED: f64 = 1e18;
