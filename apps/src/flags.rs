//! The flags that configure the stack, shared by the commands that run one.

use std::num::NonZeroU32;

use carousel_net::{Builder, Policy, Rate, Stack};
use clap::{Args, value_parser};

/// For every command that moves data.
#[derive(Args, Clone)]
pub(crate) struct StackFlags {}

impl StackFlags {
    pub(crate) fn builder(&self) -> Builder {
        Stack::builder()
    }
}

/// For the commands that serve.
#[derive(Args, Clone)]
#[command(next_help_heading = "Pacing")]
pub(crate) struct ServerFlags {
    /// Cap on each connection, e.g. 5Mbit or 625kB/s [default: congestion control's rate]
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    pace: Option<Rate>,
    /// Cap on all egress together
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    limit: Option<Rate>,
    /// What one connection sends at once, at most 64 kB [default: 250 µs at its rate, at least 2]
    #[arg(long, value_name = "PACKETS", value_parser = packets)]
    burst: Option<NonZeroU32>,
    /// Threads to serve on; each connection belongs to one
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    cores: u16,
    /// Spin between departures instead of sleeping, which keeps every core busy
    #[arg(long)]
    busy_poll: bool,
    #[command(flatten)]
    stack: StackFlags,
}

impl ServerFlags {
    pub(crate) fn builder(&self) -> Builder {
        let builder = self
            .stack
            .builder()
            .cores(self.cores())
            .busy_poll(self.busy_poll)
            .policy(self.policy());
        match self.burst {
            Some(packets) => builder.burst(packets),
            None => builder,
        }
    }

    pub(crate) fn cores(&self) -> usize {
        self.cores.into()
    }

    /// The settings in force, as labels and values for the lines printed at start.
    pub(crate) fn summary(&self) -> Vec<(&'static str, String)> {
        let policy = self.policy();
        let pace = match policy.pace() {
            Some(rate) => format!("{rate} for each connection"),
            None => "congestion control's rate".into(),
        };
        let limit = match policy.limit() {
            Some(rate) => format!("{rate} for all together"),
            None => "none".into(),
        };
        let polling = if self.busy_poll { ", busy-polling" } else { "" };
        let mut lines = vec![("Pace", pace), ("Limit", limit)];
        lines.extend(
            self.burst
                .map(|count| ("Burst", format!("{count} packets"))),
        );
        lines.push(("Cores", format!("{}{polling}", self.cores)));
        lines
    }

    fn policy(&self) -> Policy {
        let mut policy = Policy::new();
        if let Some(rate) = self.pace {
            policy = policy.with_pace(rate);
        }
        if let Some(rate) = self.limit {
            policy = policy.with_limit(rate);
        }
        policy
    }
}

fn packets(text: &str) -> Result<NonZeroU32, &'static str> {
    text.parse()
        .map_err(|_| "give a whole number of packets, 1 or more")
}
