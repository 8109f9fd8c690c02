//! Reads ahead in a tree that has outgrown the cache.
//!
//! The way from a class to its flow is a chain of pointers, and missing the cache at each in turn
//! takes several times as long as the scheduling. So each turn fetches one more link of the chains
//! of the next three turns. Nothing here changes what is scheduled.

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

    /// Fetches the siblings that follow `id` and its ancestors. Reports the flows of those that are
    /// `first` and `second` in line.
    #[inline]
    pub(crate) fn prefetch_successors(
        &self,
        mut id: NodeId,
        first: impl Fn(u32),
        second: impl Fn(u32),
    ) {
        let after = |node: &Node| self.nodes.0.get(node.member.next().index());
        while let Some(node) = self.nodes.0.get(id.index()) {
            if let Some(next) = after(node) {
                first(match next.role {
                    Role::Flow { flow, .. } => flow,
                    Role::Class { leaf, .. } => leaf.flow,
                });
                if let Some(next) = after(next) {
                    second(self.prefetch_under(next));
                    self.nodes.0.prefetch(next.member.next().index());
                }
            }
            id = node.parent;
        }
    }

    /// Fetches at most [`BATCH`] nodes and what is under them, and reports their flows to `soon`.
    pub(super) fn prefetch_all(&self, ids: &[NodeId], soon: impl Fn(&[u32])) {
        for &id in ids {
            self.nodes.0.prefetch(id.index());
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
                self.classes.prefetch(state as usize);
                self.nodes.0.prefetch(leaf.node.index());
                leaf.flow
            }
        }
    }
}

/// Far more would fit, but between a flow's turns the other flows' packets pass through the cache too.
const NODES_IN_CACHE: usize = 256;

/// More misses than a processor keeps in flight.
pub(super) const BATCH: usize = 32;
