//! The flags that configure the stack, shared by the commands that run one.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use carousel_net::{
    BoxError, Builder, Cidr, CongestionControl, Control, Device, Policy, PolicyError, Rate, Stack,
    WheelKind,
};
use clap::{Args, value_parser};

use crate::fleet;

/// For every command that moves data.
#[derive(Args, Clone)]
#[command(next_help_heading = "Device")]
pub(crate) struct StackFlags {
    /// socket (the kernel's TCP/IP), or our own on packet:IFACE or dpdk:DEVARGS
    #[arg(long, default_value_t)]
    device: Device,
    /// The stack's own address on a packet or dpdk device, e.g. 192.0.2.3/24; repeatable
    #[arg(long, value_name = "CIDR")]
    address: Vec<Cidr>,
    /// The router for peers off that device's link; one for each IP version
    #[arg(long, value_name = "IP")]
    gateway: Vec<IpAddr>,
    /// Further arguments for DPDK's EAL, e.g. '--no-huge -m 512'
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    dpdk_eal: Vec<String>,
    /// Write the frames of a packet or dpdk device to this file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// cubic or bbr, for QUIC and for TCP on a packet or dpdk device
    #[arg(long, value_name = "NAME", default_value = "cubic", value_parser = congestion)]
    congestion: CongestionControl,
    /// Rates and classes, in TOML; a server rereads it on SIGHUP
    #[arg(long, value_name = "FILE", help_heading = "Pacing")]
    policy: Option<PathBuf>,
}

impl StackFlags {
    /// Reads the policy file, if there is one, for a command that joins no fleet.
    pub(crate) fn policy(&self) -> Result<Policy, BoxError> {
        without_fleet(self.read_policy()?, "which this command cannot join")
    }

    fn read_policy(&self) -> Result<Policy, PolicyError> {
        let file = self.policy.as_ref();
        file.map_or(Ok(Policy::new()), Policy::from_file)
    }

    pub(crate) fn builder(&self, policy: Policy) -> Builder {
        let eal = self.dpdk_eal.iter().flat_map(|it| it.split_whitespace());
        let builder = Stack::builder()
            .policy(policy)
            .congestion_control(self.congestion)
            .device(self.device.clone())
            .dpdk_eal(eal);
        let builder = self.address.iter().copied().fold(builder, Builder::address);
        let builder = self.gateway.iter().copied().fold(builder, Builder::gateway);
        self.pcap.iter().fold(builder, Builder::pcap)
    }

    /// The stack's own addresses, which only a frame device has.
    pub(crate) fn addresses(&self) -> Vec<IpAddr> {
        self.address.iter().map(Cidr::address).collect()
    }

    fn summary(&self) -> Option<(&'static str, String)> {
        let addresses: String = self.address.iter().map(|it| format!(" {it}")).collect();
        let text = format!("{}, as{addresses}", self.device);
        self.device.carries_frames().then_some(("Device", text))
    }
}

/// For the commands that serve.
#[derive(Args, Clone)]
#[command(next_help_heading = "Pacing")]
pub(crate) struct ServerFlags {
    /// Cap on each connection, e.g. 5Mbit or 625kB/s [default: congestion control's rate]
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    pace: Option<Rate>,
    /// Cap on all egress together, across cores and protocols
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
    /// The timing wheel's layout: flat or multi-level
    #[arg(long, value_name = "KIND", value_parser = wheel)]
    wheel: Option<WheelKind>,
    /// Share the policy's `fleet` classes with other hosts, through the Redis at this URL
    #[arg(long, value_name = "URL")]
    fleet: Option<String>,
    #[command(flatten)]
    pub(crate) stack: StackFlags,
}

impl ServerFlags {
    pub(crate) fn builder(&self, policy: Policy) -> Builder {
        let builder = self
            .stack
            .builder(policy)
            .cores(self.cores())
            .busy_poll(self.busy_poll);
        let builder = self.wheel.into_iter().fold(builder, Builder::wheel);
        match self.burst {
            Some(packets) => builder.burst(packets),
            None => builder,
        }
    }

    pub(crate) fn cores(&self) -> usize {
        self.cores.into()
    }

    /// The settings in force, as labels and values for the lines printed at start.
    pub(crate) fn summary(&self, policy: &Policy) -> Vec<(&'static str, String)> {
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
        if let Some(file) = &self.stack.policy {
            let count = policy.class_count();
            lines.push(("Classes", format!("{count}, from {}", file.display())));
        }
        lines.extend(
            self.burst
                .map(|count| ("Burst", format!("{count} packets"))),
        );
        lines.push(("Cores", format!("{}{polling}", self.cores)));
        lines.extend(self.stack.summary());
        lines
    }

    /// Reads the policy file, if there is one, and lets the flags override its roots.
    pub(crate) fn policy(&self) -> Result<Policy, BoxError> {
        let mut policy = self.admit(self.stack.read_policy()?)?;
        if let Some(rate) = self.pace {
            policy = policy.with_pace(rate);
        }
        if let Some(rate) = self.limit {
            policy = policy.with_limit(rate);
        }
        Ok(policy)
    }

    /// Refuses a policy that needs a fleet, if there is none.
    pub(crate) fn admit(&self, policy: Policy) -> Result<Policy, BoxError> {
        match self.fleet {
            Some(_) => Ok(policy),
            None => without_fleet(policy, "so start the server with --fleet URL"),
        }
    }

    pub(crate) fn fleet(&self) -> Result<Option<fleet::Server>, BoxError> {
        self.fleet
            .as_deref()
            .map(fleet::Server::from_url)
            .transpose()
    }

    /// Rereads the policy file into a running stack. If that fails, the old policy stays.
    pub(crate) fn reload_policy(&self, stack: &Control) {
        let Some(file) = &self.stack.policy else {
            return;
        };
        // A file that is being rewritten, or a pipe read before, would lift every limit.
        if file.metadata().is_ok_and(|found| found.len() == 0) {
            let file = file.display();
            tracing::error!(
                "keeping the old policy: {file} is empty; write [egress] for no limits"
            );
            return;
        }
        match self.policy() {
            Ok(policy) => {
                let count = policy.class_count();
                let tree = policy.to_string();
                let root = tree.lines().next().unwrap_or_default();
                stack.set_policy(policy);
                tracing::info!("reloaded the policy: {root}; classes: {count}");
            }
            Err(error) => tracing::error!("keeping the old policy: {error}"),
        }
    }
}

fn without_fleet(policy: Policy, remedy: &str) -> Result<Policy, BoxError> {
    if let Some((name, _)) = policy.fleet_classes().next() {
        return Err(format!("class {name:?} is for a fleet, {remedy}").into());
    }
    Ok(policy)
}

fn congestion(text: &str) -> Result<CongestionControl, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "cubic" => Ok(CongestionControl::Cubic),
        "bbr" => Ok(CongestionControl::Bbr),
        _ => Err("choose cubic or bbr"),
    }
}

fn wheel(text: &str) -> Result<WheelKind, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "flat" => Ok(WheelKind::Flat),
        "multi-level" => Ok(WheelKind::MultiLevel),
        _ => Err("choose flat or multi-level"),
    }
}

fn packets(text: &str) -> Result<NonZeroU32, &'static str> {
    text.parse()
        .map_err(|_| "give a whole number of packets, 1 or more")
}
