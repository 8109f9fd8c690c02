//! A policy's classes, compiled into the nodes that a scheduler needs.
//!
//! A scheduler's node serves its children either strictly or by weight, and they are either all
//! flows or all classes. So the plan adds unnamed nodes: one for each priority where siblings
//! differ in it, and one for the flows of a class that also has subclasses.

use std::cmp::Reverse;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Index;

use super::Class;
use super::classifier::Classifier;
use super::error::Fault;
use super::validate::{Family, fold, validate};
use crate::tree::Claim;
use crate::{FlowKey, Rate};

#[derive(Debug)]
pub(crate) struct Plan {
    pub(super) classes: Vec<Class>,
    pub(super) family: Family,
    pub(super) has_ceilings: bool,
    /// The classes that a fleet shares.
    pub(super) fleet: Vec<usize>,
    specs: Vec<Spec>,
    /// For each class, and last for the root: its node, and the node that holds its flows.
    nodes: Vec<(SpecId, SpecId)>,
    classifier: Classifier,
    shape: u64,
}

impl Plan {
    pub(super) fn new(classes: Vec<Class>) -> Result<Self, Fault> {
        let root = classes.len();
        let mut plan = Self {
            family: validate(&classes)?,
            classifier: Classifier::new(&classes),
            has_ceilings: classes.iter().any(|class| class.rate.is_some()),
            fleet: (0..root).filter(|&at| classes[at].fleet).collect(),
            classes,
            specs: vec![Spec {
                parent: None,
                claim: Claim::Weight(1),
                rate: None,
                pace: None,
                per_peer: false,
                fleet: false,
                class: None,
            }],
            nodes: vec![(SpecId::ROOT, SpecId::ROOT); root + 1],
            shape: 0,
        };
        plan.expand(root, SpecId::ROOT);

        let mut hasher = DefaultHasher::new();
        for spec in &plan.specs {
            let name = spec.class.map(|class| &plan.classes[class as usize].name);
            (spec.parent, spec.per_peer, name).hash(&mut hasher);
        }
        plan.shape = hasher.finish();
        Ok(plan)
    }

    /// The node that holds a flow which the application has not placed.
    pub(crate) fn classify(&self, key: &FlowKey) -> SpecId {
        self.nodes[self.classifier.classify(key).unwrap_or(self.classes.len())].1
    }

    /// The node that holds the flows of the class `name`.
    pub(crate) fn find(&self, name: &str) -> Option<SpecId> {
        Some(self.nodes[self.position(name)?].1)
    }

    /// The node of the class `name` itself.
    pub(crate) fn node_of(&self, name: &str) -> Option<SpecId> {
        Some(self.nodes[self.position(name)?].0)
    }

    pub(super) fn position(&self, name: &str) -> Option<usize> {
        self.family.by_name.get(&fold(name)).copied()
    }

    /// `spec`, and the nodes above it up to the root.
    pub(crate) fn lineage(&self, spec: SpecId) -> impl Iterator<Item = SpecId> {
        std::iter::successors(Some(spec), |&spec| self[spec].parent)
    }

    /// The node of the class that has the same name as `spec` has in `other`.
    pub(crate) fn counterpart(&self, other: &Self, spec: SpecId) -> Option<SpecId> {
        self.node_of(&other.classes[other[spec].class? as usize].name)
    }

    /// Equal for plans in which each [`SpecId`] means the same class, whatever its rates.
    pub(crate) fn shape(&self) -> u64 {
        self.shape
    }

    /// Adds the nodes under that of `class`.
    fn expand(&mut self, class: usize, node: SpecId) {
        self.nodes[class] = (node, node);
        if self.family.children[class].is_empty() {
            return;
        }
        // `None` stands for the class's own flows.
        let children = self.family.children[class].iter().map(|&at| Some(at));
        let mut children: Vec<_> = (children.chain([None]))
            .map(|child| (child.map_or(0, |at| self.classes[at].priority), child))
            .collect();
        children.sort_by_key(|&(priority, _)| Reverse(priority));

        for (rank, band) in (0..).zip(children.chunk_by(|a, b| a.0 == b.0)) {
            let parent = match band.len() == children.len() {
                true => node,
                false => self.add(node, Claim::Rank(rank), None),
            };
            let mean_rate = self.mean_rate(band.iter().filter_map(|&(_, child)| child));
            for &(_, child) in band {
                let stated = child.map(|at| &self.classes[at]);
                let weight = match mean_rate {
                    Some(mean) => stated
                        .and_then(|c| c.rate)
                        .map_or(mean, Rate::bits_per_second),
                    None => u64::from(stated.and_then(|c| c.weight).unwrap_or(1)) * WEIGHT_SCALE,
                };
                let added = self.add(parent, Claim::Weight(weight), child);
                match child {
                    Some(child) => self.expand(child, added),
                    None => self.nodes[class].1 = added,
                }
            }
        }
    }

    /// If these siblings share in the ratio of their rates, the rate that counts as weight 1.
    fn mean_rate(&self, siblings: impl Iterator<Item = usize>) -> Option<u64> {
        let (mut sum, mut count) = (0, 0);
        for class in siblings.map(|at| &self.classes[at]) {
            sum += class
                .rate
                .filter(|_| class.weight.is_none())?
                .bits_per_second();
            count += 1;
        }
        sum.checked_div(count)
    }

    fn add(&mut self, parent: SpecId, claim: Claim, class: Option<usize>) -> SpecId {
        let (above, stated) = (&self[parent], class.map(|at| &self.classes[at]));
        let paces = [above.pace, stated.and_then(|class| class.pace)];
        self.specs.push(Spec {
            parent: Some(parent),
            claim,
            rate: stated.and_then(|class| class.rate),
            pace: paces.into_iter().flatten().min(),
            per_peer: above.per_peer || stated.is_some_and(|class| class.per_peer),
            fleet: stated.is_some_and(|class| class.fleet),
            class: class.map(|at| at as u32),
        });
        SpecId(self.specs.len() as u32 - 1)
    }
}

impl Default for Plan {
    fn default() -> Self {
        Self::new(Vec::new()).expect("no classes, so no faults")
    }
}

impl Index<SpecId> for Plan {
    type Output = Spec;

    fn index(&self, id: SpecId) -> &Spec {
        &self.specs[id.0 as usize]
    }
}

/// The description of a node.
#[derive(Debug)]
pub(crate) struct Spec {
    pub(crate) parent: Option<SpecId>,
    pub(crate) claim: Claim,
    /// The lowest pace of this class and those above it.
    pub(crate) pace: Option<Rate>,
    /// Whether this class or one above it is per peer.
    pub(crate) per_peer: bool,
    pub(crate) fleet: bool,
    pub(super) rate: Option<Rate>,
    class: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SpecId(u32);

impl SpecId {
    pub(crate) const ROOT: Self = Self(0);
}

/// Leaves room for a core to hold a small fraction of a class's weight.
const WEIGHT_SCALE: u64 = 1 << 16;
