//! Beds with something between the hosts: a switch port with a shallow buffer, or our bridge.

use crate::{
    Bed, CLIENT_V4, CLIENT_V6, Conditions, Host, Line, Port, Process, SERVER_V4, SERVER_V6,
    carousel,
};

impl Bed {
    /// Two hosts at the ends of a line. Only the client's kernel has an address, [`CLIENT_V4`].
    pub fn over_line(conditions: Conditions) -> (Self, Line) {
        let (server, client) = (Host::new(), Host::new());
        let line = Line::new([&server, &client], conditions, 1);
        client.add_address("eth0", &format!("{CLIENT_V4}/24"));
        (Self { server, client }, line)
    }

    /// Makes the client a router whose port to the server has 220 Mbit/s and a buffer of 150 kB,
    /// and returns a host behind it. The server needs [`CLIENT_V4`] as its gateway.
    pub fn behind_shallow_port(&self) -> Host {
        let (router, far) = (&self.client, Host::new());
        // Over veth, an acknowledgement runs the sender's and the switch's kernel on the thread that
        // sent it, which then has no time to receive. So share that work between two processors.
        // Kernels before 6.3 lack the setting.
        _ = far.enter(|| std::fs::write("/proc/sys/net/core/rps_default_mask", "3"));
        router.link("eth1", &far, "eth0");
        router.add_address("eth1", "198.51.100.1/24");
        router.sysctl("net.ipv4.ip_forward", "1");
        router.run("tc qdisc add dev eth0 root tbf rate 220mbit burst 10000 limit 150000");
        far.add_address("eth0", "198.51.100.2/24");
        far.run("ip route add default via 198.51.100.1");
        // Single packets, as a switch sees them.
        far.run("ip link set eth0 gso_max_segs 1");
        far
    }
}

/// A [`Bed`] whose hosts are joined by `carousel bridge`, with the server on its inside.
pub struct Bridged {
    /// Both kernels have their addresses.
    pub bed: Bed,
    /// The bridge.
    pub process: Process,
    /// The bridge's own host.
    pub middle: Host,
}

impl Bridged {
    /// Starts the bridge on two devices of the kind `port`, with further `flags`.
    pub fn start(port: Port, flags: &[&str]) -> Self {
        let (bed, middle) = (
            Bed {
                server: Host::new(),
                client: Host::new(),
            },
            Host::new(),
        );
        let sides = [
            ("inside", &bed.server, SERVER_V4, SERVER_V6),
            ("outside", &bed.client, CLIENT_V4, CLIENT_V6),
        ];
        for (side, host, v4, v6) in sides {
            middle.link(side, host, "eth0");
            host.add_address("eth0", &format!("{v4}/24"));
            host.add_address("eth0", &format!("{v6}/64"));
            if port == Port::Dpdk {
                host.run("ethtool -K eth0 tx off");
            }
        }
        let process = middle.bridge(port, flags);
        Self {
            bed,
            process,
            middle,
        }
    }
}

impl Host {
    /// Starts `carousel bridge` on the interfaces `inside` and `outside`, with further `flags`.
    pub fn bridge(&self, port: Port, flags: &[&str]) -> Process {
        let mut command = self.command(carousel());
        command.arg("bridge").args(flags);
        for (index, side) in ["inside", "outside"].into_iter().enumerate() {
            command.arg(match port {
                Port::Packet => format!("--{side}=packet:{side}"),
                Port::Dpdk => format!("--{side}=dpdk:net_af_packet{index},iface={side}"),
            });
        }
        if port == Port::Dpdk {
            command.args(["--dpdk-eal", Port::EAL]);
        }
        let mut process = Process::spawn(&mut command);
        process.wait_for("Ready");
        process
    }

    /// Starts `carousel sink` with `flags`, and waits until it listens.
    pub fn sink(&self, flags: &[&str]) -> Process {
        let mut process = Process::spawn(self.command(carousel()).arg("sink").args(flags));
        process.wait_for("Ready");
        process
    }
}
