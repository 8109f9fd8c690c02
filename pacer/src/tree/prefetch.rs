//! Reads ahead in a tree that has outgrown the cache.
//!
//! The way from a class to its flow is a chain of pointers, and missing the cache at each in turn
//! takes several times as long as the scheduling. Reads that do not depend on each other overlap,
//! so each turn reads what the next will need. Nothing here changes what is scheduled.

use std::hint::black_box;

use super::Tree;
use super::node::{Node, NodeId, Role};

/// The flow that a class served last, as a guess at the next. It may be gone.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leaf {
    node: NodeId,
    flow: u32,
}

impl Leaf {
    pub(super) const NONE: Self = Self::new(NodeId::NONE, u32::MAX);

    pub(super) const fn new(node: NodeId, flow: u32) -> Self {
        Self { node, flow }
    }
}

impl Tree {
    #[inline]
    pub(crate) fn is_large(&self) -> bool {
        self.nodes.0.len() > NODES_IN_CACHE
    }

    /// Reads the siblings that follow `id` and its ancestors, and reports their flows to `soon`.
    #[inline]
    pub(crate) fn prefetch_successors(&self, mut id: NodeId, soon: impl Fn(u32)) {
        while let Some(node) = self.nodes.0.get(id.index()) {
            if let Some(next) = self.nodes.0.get(node.member.next().index()) {
                self.prefetch_node(next.member.next());
                soon(self.prefetch_under(next));
            }
            id = node.parent;
        }
    }

    /// Reads at most [`BATCH`] nodes and what is under them, and reports their flows to `soon`.
    pub(super) fn prefetch_all(&self, ids: &[NodeId], soon: impl Fn(&[u32])) {
        for &id in ids {
            self.prefetch_node(id);
        }
        let mut flows = [0; BATCH];
        for (flow, &id) in flows.iter_mut().zip(ids) {
            *flow = self.prefetch_under(self.nodes.get(id));
        }
        soon(&flows[..ids.len()]);
    }

    /// Returns the flow that `node` is, or is likely to serve.
    #[inline]
    fn prefetch_under(&self, node: &Node) -> u32 {
        match node.role {
            Role::Flow { flow, .. } => flow,
            Role::Class { state, leaf } => {
                black_box(self.classes[state as usize].sample());
                self.prefetch_node(leaf.node);
                leaf.flow
            }
        }
    }

    #[inline]
    fn prefetch_node(&self, id: NodeId) {
        if let Some(node) = self.nodes.0.get(id.index()) {
            black_box(node.member.next().0 ^ node.parent.0 ^ node.release().as_nanos() as u32);
        }
    }
}

/// With what hangs on them, about half a megabyte.
const NODES_IN_CACHE: usize = 2_048;

/// More misses than a processor keeps in flight.
pub(super) const BATCH: usize = 32;
