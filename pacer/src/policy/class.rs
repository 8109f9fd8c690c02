//! Classes, as the operator describes them.

use std::net::IpAddr;

use crate::{Protocol, Rate};

/// A group of flows with a ceiling, a share, or both. See [`Policy::with_classes`].
///
/// [`Policy::with_classes`]: crate::Policy::with_classes
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Class {
    pub(super) name: String,
    pub(super) parent: Option<String>,
    pub(super) rate: Option<Rate>,
    pub(super) pace: Option<Rate>,
    pub(super) weight: Option<u32>,
    pub(super) priority: i32,
    pub(super) per_peer: bool,
    pub(super) fleet: bool,
    pub(super) matches: Option<Match>,
}

impl Class {
    /// A class under the root, which matches no flow.
    ///
    /// A name has 1 to 128 bytes and no control characters. Spaces around it are dropped, and
    /// letter case does not tell names apart.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into().trim().into(),
            parent: None,
            rate: None,
            pace: None,
            weight: None,
            priority: 0,
            per_peer: false,
            fleet: false,
            matches: None,
        }
    }

    /// Puts the class under another.
    pub fn with_parent(mut self, name: impl Into<String>) -> Self {
        self.parent = Some(name.into().trim().into());
        self
    }

    /// Caps all flows in and under the class together.
    pub fn with_rate(mut self, ceiling: Rate) -> Self {
        self.rate = Some(ceiling);
        self
    }

    /// Caps each flow in and under the class.
    pub fn with_pace(mut self, pace: Rate) -> Self {
        self.pace = Some(pace);
        self
    }

    /// Sets the class's share among siblings of its priority, from 1 (the default) to 1,000,000.
    ///
    /// Where none of them has a weight and all have a rate, they share in the ratio of their rates.
    pub fn with_weight(mut self, weight: u32) -> Self {
        self.weight = Some(weight);
        self
    }

    /// Serves the class before siblings of lower priority: from -100 to 100, by default 0.
    pub fn with_priority(mut self, priority: i32) -> Self {
        self.priority = priority;
        self
    }

    /// Makes one instance of the class, and of those under it, for each peer address.
    pub fn per_peer(mut self) -> Self {
        self.per_peer = true;
        self
    }

    /// Makes the class's rate a ceiling for all hosts of a fleet together.
    ///
    /// A shaper holds the class to [its share](crate::Shaper::set_fleet_share) of the rate, and
    /// to the [starting share](crate::FleetMember::starting_share) until it is given one.
    pub fn fleet(mut self) -> Self {
        self.fleet = true;
        self
    }

    /// Sets which flows the class takes.
    pub fn with_match(mut self, matches: Match) -> Self {
        self.matches = Some(matches);
        self
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its ceiling.
    pub fn rate(&self) -> Option<Rate> {
        self.rate
    }
}

/// A test of a flow's peer, local port and protocol. With nothing set, every flow passes.
///
/// Each method adds an alternative. A flow must have one of the peers, one of the ports and one
/// of the protocols, where any are given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Match {
    pub(super) peers: Vec<(IpAddr, u8)>,
    pub(super) ports: Vec<u16>,
    pub(super) protocols: Vec<Protocol>,
}

impl Match {
    /// Matches every flow.
    pub fn new() -> Self {
        Self::default()
    }

    /// Accepts peers in `network/prefix_len`. The bits after the prefix must be zero.
    pub fn with_peer(mut self, network: IpAddr, prefix_len: u8) -> Self {
        self.peers.push(match network.to_canonical() {
            v4 @ IpAddr::V4(_) if network.is_ipv6() && prefix_len >= 96 => (v4, prefix_len - 96),
            _ => (network, prefix_len),
        });
        self
    }

    /// Accepts this local port, from 1 to 65,535.
    pub fn with_port(mut self, port: u16) -> Self {
        self.ports.push(port);
        self
    }

    /// Accepts this protocol.
    pub fn with_protocol(mut self, protocol: Protocol) -> Self {
        if !self.protocols.contains(&protocol) {
            self.protocols.push(protocol);
        }
        self
    }
}
