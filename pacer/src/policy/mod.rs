//! What the operator asks for: limits, paces and classes.

use crate::Rate;

/// The rates that govern egress. The default limits nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    limit: Option<Rate>,
    pace: Option<Rate>,
}

impl Policy {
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

    /// The cap on all flows together.
    pub fn limit(&self) -> Option<Rate> {
        self.limit
    }

    /// The cap on each flow.
    pub fn pace(&self) -> Option<Rate> {
        self.pace
    }
}
