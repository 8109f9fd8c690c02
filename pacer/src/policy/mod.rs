//! What the operator asks for: limits, paces and classes.

use std::sync::Arc;

use crate::Rate;

mod class;
mod classifier;
mod display;
mod error;
#[cfg(feature = "policy-file")]
mod file;
mod plan;
mod validate;

pub use class::{Class, Match};
pub use error::{PolicyError, UnknownClass};
pub(crate) use plan::{Plan, SpecId};

/// The rates that govern egress, and the tree of classes that shares them. Cheap to clone.
///
/// The default limits nothing. [`Display`](std::fmt::Display) prints the tree.
///
/// ```
/// use carousel_pacer::{Class, Match, Policy, Rate};
///
/// let policy = Policy::new().with_limit(Rate::from_gbit(1)).with_classes([
///     Class::new("rpc").with_priority(1).with_match(Match::new().with_port(9000)),
///     Class::new("viewers").per_peer().with_rate(Rate::from_mbit(25)).with_match(Match::new()),
/// ])?;
/// assert!(policy.has_class("rpc"));
/// # Ok::<(), carousel_pacer::PolicyError>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Policy {
    limit: Option<Rate>,
    pace: Option<Rate>,
    overhead: u16,
    plan: Arc<Plan>,
}

impl Policy {
    /// The most classes in a policy. Instances of a per-peer class count as one.
    pub const MAX_CLASSES: usize = 200_000;

    /// The most levels of classes under the root.
    pub const MAX_DEPTH: usize = 16;

    /// A policy that limits nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Caps all flows together.
    #[must_use]
    pub fn with_limit(mut self, limit: Rate) -> Self {
        self.limit = Some(limit);
        self
    }

    /// Caps each flow.
    #[must_use]
    pub fn with_pace(mut self, pace: Rate) -> Self {
        self.pace = Some(pace);
        self
    }

    /// Charges `bytes` more for each packet, to account for headers and a link's framing.
    #[must_use]
    pub fn with_overhead(mut self, bytes: u16) -> Self {
        self.overhead = bytes;
        self
    }

    /// Replaces the classes. A flow goes to the first that matches it.
    ///
    /// # Errors
    ///
    /// For a repeated name, an unknown parent, a cycle, or anything past a documented limit.
    pub fn with_classes(
        mut self,
        classes: impl IntoIterator<Item = Class>,
    ) -> Result<Self, PolicyError> {
        let classes = classes.into_iter().take(Self::MAX_CLASSES + 1).collect();
        self.plan = Arc::new(Plan::new(classes).map_err(|fault| PolicyError::new(fault.message))?);
        Ok(self)
    }

    /// The cap on all flows together.
    pub fn limit(&self) -> Option<Rate> {
        self.limit
    }

    /// The cap on each flow.
    pub fn pace(&self) -> Option<Rate> {
        self.pace
    }

    /// Whether a class has this name, in any letter case.
    pub fn has_class(&self, name: &str) -> bool {
        self.plan.find(name).is_some()
    }

    /// Like [`has_class`](Self::has_class).
    ///
    /// # Errors
    ///
    /// If no class has the name.
    pub fn check_class(&self, name: &str) -> Result<(), UnknownClass> {
        match self.has_class(name) {
            true => Ok(()),
            false => Err(UnknownClass::new(name)),
        }
    }

    /// The number of classes.
    pub fn class_count(&self) -> usize {
        self.plan.classes.len()
    }

    pub(crate) fn overhead(&self) -> u32 {
        self.overhead.into()
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The ceiling of a node of the plan.
    pub(crate) fn ceiling(&self, spec: SpecId) -> Option<Rate> {
        match spec {
            SpecId::ROOT => self.limit,
            _ => self.plan[spec].rate,
        }
    }

    /// Whether any rate is for several flows together.
    pub(crate) fn has_ceilings(&self) -> bool {
        self.limit.is_some() || self.plan.has_ceilings
    }
}

impl PartialEq for Policy {
    fn eq(&self, other: &Self) -> bool {
        (self.limit, self.pace, self.overhead) == (other.limit, other.pace, other.overhead)
            && self.plan.classes == other.plan.classes
    }
}

impl Eq for Policy {}
