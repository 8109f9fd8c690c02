//! Every scenario, and the targets of those on the wire.

use carousel_lab::Port;
use carousel_pacer::Rate;
use clap::builder::PossibleValue;

use crate::table::{Metric, Table, Target};
use crate::wire::{self, BURST, Catalogue, Contender, MACHINE_COST, SERVER_COST, SPEED, Work};
use crate::{Options, pacer};

pub(crate) struct Scenario {
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) run: fn(&Options, &mut Table),
}

pub(crate) const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "http3-200",
        title: "HTTP/3, 200 × 5 Mbit/s to one host",
        run: |options, table| {
            paced_http3(options, table, &http3(200, 5000), 0.75);
            let [ours, floor] = [SOCKET, Contender::Floor].map(|it| it.label());
            ratio(table, &ours, &floor, SERVER_COST, Target::AtMost(1.8));
        },
    },
    Scenario {
        name: "http3-200-hosts",
        title: "HTTP/3, 200 × 5 Mbit/s to as many hosts",
        run: |options, table| paced_http3(options, table, &http3(200, 5000).spread(), 0.75),
    },
    Scenario {
        name: "http3-1000",
        title: "HTTP/3, 1,000 × 0.5 Mbit/s to one host",
        run: |options, table| paced_http3(options, table, &http3(1000, 500), 0.8),
    },
    Scenario {
        name: "http3-1000-hosts",
        title: "HTTP/3, 1,000 × 0.5 Mbit/s to as many hosts",
        run: |options, table| paced_http3(options, table, &http3(1000, 500).spread(), 0.8),
    },
    Scenario {
        name: "http3-unpaced",
        title: "HTTP/3, one unpaced download",
        run: unpaced_http3,
    },
    Scenario {
        name: "tcp-2000",
        title: "TCP, 2,000 × 1 Mbit/s to one host",
        run: |options, table| paced_tcp(options, table, &tcp(2000, 1000)),
    },
    Scenario {
        name: "tcp-2000-hosts",
        title: "TCP, 2,000 × 1 Mbit/s to as many hosts",
        run: |options, table| paced_tcp(options, table, &tcp(2000, 1000).spread()),
    },
    Scenario {
        name: "tcp-200",
        title: "TCP, 200 × 5 Mbit/s to one host",
        run: |options, table| paced_tcp(options, table, &tcp(200, 5000)),
    },
    Scenario {
        name: "video-hot",
        title: "HTTP/3, 200 viewers of one stream of 2 Mbit/s, paced at 5",
        run: |options, table| video(options, table, http3(200, 5000), Catalogue::Hot),
    },
    Scenario {
        name: "video-library",
        title: "HTTP/3, 200 viewers of as many streams of 2 Mbit/s, paced at 5",
        run: |options, table| video(options, table, http3(200, 5000), Catalogue::Library),
    },
    Scenario {
        name: "video-hot-tcp",
        title: "TCP, 200 viewers of one stream of 2 Mbit/s, paced at 5",
        run: |options, table| video(options, table, tcp(200, 5000), Catalogue::Hot),
    },
    Scenario {
        name: "video-library-tcp",
        title: "TCP, 200 viewers of as many streams of 2 Mbit/s, paced at 5",
        run: |options, table| video(options, table, tcp(200, 5000), Catalogue::Library),
    },
    Scenario {
        name: "proxy-tcp",
        title: "TCP, 200 × 5 Mbit/s from nginx through a proxy",
        run: |options, table| proxy(options, table, &tcp(200, 5000)),
    },
    Scenario {
        name: "proxy-http3",
        title: "HTTP/3, 200 × 5 Mbit/s from nginx through a proxy",
        run: |options, table| proxy(options, table, &http3(200, 5000)),
    },
    #[cfg(feature = "dpdk")]
    Scenario {
        name: "memif-tcp",
        title: "TCP between two processes on DPDK's memif, 1,000 × 20 Mbit/s",
        run: crate::memif::tcp,
    },
    #[cfg(feature = "dpdk")]
    Scenario {
        name: "memif-http3",
        title: "HTTP/3 between two processes on DPDK's memif, 1,000 × 6 Mbit/s",
        run: crate::memif::http3,
    },
    #[cfg(feature = "dpdk")]
    Scenario {
        name: "memif-overload",
        title: "HTTP/3 on memif, 200 downloads that ask for more than a core can give",
        run: crate::memif::overload,
    },
    Scenario {
        name: "memory",
        title: "The server's memory for each download at 500 kbit/s",
        run: crate::memory::per_download,
    },
    Scenario {
        name: "pacing-cost",
        title: "Where the server's time goes",
        run: wire::profile::shares,
    },
    Scenario {
        name: "scaling",
        title: "Ten times the connections at the same total rate",
        run: scaling,
    },
    Scenario {
        name: "busy-poll",
        title: "Departure lateness, one TCP connection at 100 Mbit/s on packet",
        run: wire::lateness::compare,
    },
    #[cfg(feature = "dpdk")]
    Scenario {
        name: "null",
        title: "The pacer alone on DPDK's null driver, 1,500-byte packets",
        run: pacer::null::highest_rate,
    },
    Scenario {
        name: "conformance",
        title: "The pacer's conformance by rate, flows and slot, in real time",
        run: pacer::spinning::conformance,
    },
    Scenario {
        name: "occupancy",
        title: "Packets held under a limit of 5 Gbit/s on a link of 4, in virtual time",
        run: pacer::occupancy::compare,
    },
    Scenario {
        name: "fan-out",
        title: "Completion times and batches in a fan-out to 16 hosts, in virtual time",
        run: pacer::fan_out::compare,
    },
    Scenario {
        name: "smoke",
        title: "A light load that needs no peer installed",
        run: smoke,
    },
];

pub(crate) fn names() -> impl Iterator<Item = PossibleValue> {
    SCENARIOS
        .iter()
        .map(|it| PossibleValue::new(it.name).help(it.title))
}

const SOCKET: Contender = Contender::Carousel(None);
const PACKET: Contender = Contender::Carousel(Some(Port::Packet));
const QUIC: &[Contender] = &[
    SOCKET,
    Contender::Quic("quinn"),
    Contender::QuinnWithFewerAcks,
    Contender::Quic("s2n-quic"),
    Contender::Quic("quiche"),
    Contender::Nginx,
];

fn http3(connections: usize, kbit: u64) -> Work {
    Work::http3(connections, Some(Rate::from_kbit(kbit)))
}

fn tcp(connections: usize, kbit: u64) -> Work {
    Work::tcp(connections, Rate::from_kbit(kbit))
}

fn paced_http3(options: &Options, table: &mut Table, work: &Work, target: f64) {
    let others = [Contender::Floor, Contender::OwnBursts];
    wire::compare(options, table, work, &[QUIC, &others].concat());
    // Larger bursts are cheaper, so a peer counts only if it has kept to about the same.
    let burst = table.median(&SOCKET.label(), BURST).unwrap_or_default();
    let is_alike = |theirs: f64| (0.95..1.25).contains(&(theirs / burst));
    let peers = QUIC[1..].iter().map(Contender::label);
    let peers = peers.filter(|peer| table.median(peer, BURST).is_some_and(is_alike));
    match best(table, peers, SERVER_COST) {
        Some(peer) => ratio(
            table,
            &SOCKET.label(),
            &peer,
            SERVER_COST,
            Target::AtMost(target),
        ),
        None => table.note("No peer had a burst like ours."),
    }
}

fn unpaced_http3(options: &Options, table: &mut Table) {
    wire::compare(options, table, &Work::http3(1, None), QUIC);
    if let Some(peer) = best(table, QUIC[1..].iter().map(Contender::label), SERVER_COST) {
        ratio(table, &SOCKET.label(), &peer, SPEED, Target::AtLeast(1.4));
    }
}

fn paced_tcp(options: &Options, table: &mut Table, work: &Work) {
    let ours: Vec<_> = Port::ALL
        .iter()
        .map(|&port| Contender::Carousel(Some(port)))
        .collect();
    let others = [
        SOCKET,
        Contender::LinuxPacing,
        Contender::Htb,
        Contender::Nginx,
    ];
    wire::compare(options, table, work, &[&ours[..], &others].concat());
    let linux = Contender::LinuxPacing.label();
    for (ours, target) in [(PACKET, 1.0), (SOCKET, 1.15)] {
        ratio(
            table,
            &ours.label(),
            &linux,
            MACHINE_COST,
            Target::AtMost(target),
        );
    }
}

fn video(options: &Options, table: &mut Table, work: Work, catalogue: Catalogue) {
    let tcp = [PACKET, SOCKET, Contender::LinuxPacing, Contender::Nginx];
    let contenders = if work.is_http3() { QUIC } else { &tcp };
    let work = work.spread().video(catalogue);
    wire::compare(options, table, &work, contenders);
}

fn proxy(options: &Options, table: &mut Table, work: &Work) {
    let mut contenders = vec![SOCKET, Contender::Proxy];
    if !work.is_http3() {
        // Its default, and a size that costs it less.
        contenders.extend([4, 32].map(Contender::NginxProxy));
    }
    wire::compare(options, table, work, &contenders);
    let [proxy, serve] = [Contender::Proxy, SOCKET].map(|it| it.label());
    ratio(table, &proxy, &serve, SERVER_COST, Target::AtMost(1.3));
}

fn scaling(options: &Options, table: &mut Table) {
    let pairs = [
        (SOCKET, [http3(100, 3000), http3(1000, 300)]),
        (PACKET, [tcp(200, 2500), tcp(2000, 250)]),
    ];
    for (contender, works) in pairs {
        let label = |work: &Work| format!("{}, {work}", contender.label());
        for work in (0..options.runs).flat_map(|_| &works) {
            let site = work.site(options.seconds);
            let burst = options.burst.into();
            let figures = wire::measure(options.seconds, &site, work, contender, burst);
            table.record(&label(work), &figures);
        }
        ratio(
            table,
            &label(&works[1]),
            &label(&works[0]),
            SERVER_COST,
            Target::AtMost(1.5),
        );
    }
}

fn smoke(options: &Options, table: &mut Table) {
    let contenders = [PACKET, Contender::LinuxPacing, Contender::Htb];
    wire::compare(options, table, &tcp(10, 2000), &contenders);
    wire::compare(
        options,
        table,
        &http3(10, 2000).spread(),
        &[Contender::Floor],
    );
    let viewers = http3(10, 5000).spread().video(Catalogue::Library);
    wire::compare(options, table, &viewers, &[SOCKET]);
}

/// The row with the least of `metric`.
fn best(table: &Table, labels: impl Iterator<Item = String>, metric: Metric) -> Option<String> {
    let medians = labels.filter_map(|label| Some((table.median(&label, metric)?, label)));
    medians
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, label)| label)
}

pub(crate) fn ratio(table: &mut Table, label: &str, other: &str, metric: Metric, target: Target) {
    if let (Some(a), Some(b)) = (table.median(label, metric), table.median(other, metric)) {
        table.judge(
            &format!("{metric}, \"{label}\" over \"{other}\""),
            a / b,
            target,
        );
    }
}
