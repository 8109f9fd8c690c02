//! What a seed stands for: a mechanism, a path, senders, and how long they run.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::tree::{Shape, Tree};
use crate::driver::netstack::TcpOptions;
use crate::simulation::{MILLISECOND, SECOND};
use crate::{CongestionControl, Direction, Rate};

/// One host has the policy, or stands behind a bridge that has it. Two far hosts hold the other
/// ends of its connections.
#[derive(Clone, Debug)]
pub(super) struct Sample {
    pub(super) seed: u64,
    pub(super) mechanism: Mechanism,
    pub(super) direction: Direction,
    pub(super) is_bridged: bool,
    shape: Shape,
    /// The pace or the limit, in bytes a second.
    rate: f64,
    pub(super) tree: Tree,
    pub(super) senders: Vec<Sender>,
    /// The first has the longer round trip, and the near host has its congestion control.
    pub(super) far_hosts: [FarHost; 2],
    /// How many times faster than the policy the senders' ports are.
    port_speed: f64,
    pub(super) mtu: usize,
    pub(super) tcp: TcpOptions,
    /// The chances for each packet, each way.
    pub(super) loss: f64,
    pub(super) reordering: f64,
    /// The most that a reordered packet is late, in round trips.
    pub(super) lateness: f64,
    /// How long the senders stay silent, if all of them pause.
    pub(super) silence: Duration,
    /// How many times longer than usual the rates are measured.
    pub(super) stretch: u32,
}

/// The first three shape egress. The others each take any [`Shape`] of rates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mechanism {
    Pace,
    Limit,
    Classes,
    Window,
    Number,
    Credit,
    Police,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sender {
    pub(super) is_quic: bool,
    pub(super) far_host: usize,
    pub(super) pauses: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FarHost {
    pub(super) round_trip: Duration,
    pub(super) congestion: CongestionControl,
}

/// A stretch in which the same senders are active.
pub(super) struct Phase {
    pub(super) name: &'static str,
    /// In bytes a second. A sender that pauses has none.
    pub(super) shares: Vec<f64>,
    pub(super) start_up: Duration,
    /// The time after the start-up over which the rates are judged, unless it is zero.
    pub(super) span: Duration,
}

impl Sample {
    /// Settings that cost more than [`USUAL_COST`] are kept with a chance that falls with the cost.
    pub(super) fn draw(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        loop {
            let sample = Self::propose(seed, &mut random);
            let shares = sample
                .tree
                .shares(&vec![f64::INFINITY; sample.senders.len()]);
            let cost = sample.cost();
            if (sample.senders.iter().zip(&shares))
                .all(|(it, &share)| share >= sample.packet(it) * MIN_PACKETS)
                && shares.iter().sum::<f64>() <= MAX_RATE
                && cost <= MAX_COST
                && random.random_bool((USUAL_COST / cost).min(1.0))
            {
                return sample;
            }
        }
    }

    fn propose(seed: u64, random: &mut StdRng) -> Self {
        use Mechanism::*;
        let mechanism = Mechanism::of(seed);
        let is_bridged = mechanism != Credit && random.random_bool(0.5);
        let direction = match mechanism {
            Pace | Limit | Classes => Direction::Egress,
            Police if is_bridged && random.random_bool(0.5) => Direction::Egress,
            _ => Direction::Ingress,
        };
        let shape = match mechanism {
            Pace => Shape::Pace,
            Limit => Shape::Limit,
            Classes => Shape::Classes,
            _ => pick(
                random,
                &[Shape::Pace, Shape::Limit, Shape::Limit, Shape::Classes],
            ),
        };
        let quic = match mechanism {
            Window | Number => 0.0,
            Credit => 1.0,
            _ => pick(random, &[0.0, 0.0, 1.0, 1.0, 0.5]),
        };
        let count = match random.random_bool(0.2) {
            true => 1,
            false => spread(random, 1.0, 1_000.0).round() as usize,
        };
        let count = count.max(1 + usize::from(shape == Shape::Classes));
        let pausing = pick(random, &[0.0, 0.0, 0.0, 0.0, 0.5, 1.0]);
        let senders = (0..count).map(|index| Sender {
            is_quic: random.random_bool(quic),
            far_host: index % 2,
            pauses: random.random_bool(pausing),
        });
        let senders: Vec<_> = senders.collect();
        let rate = spread(random, MIN_RATE, MAX_RATE).round();
        let longest = spread(random, MIN_ROUND_TRIP, MAX_ROUND_TRIP);
        let shorter = (longest / pick(random, &[1.0, 2.0, 8.0])).max(MIN_ROUND_TRIP);
        let far_hosts = [longest, shorter].map(|round_trip| FarHost {
            round_trip: Duration::from_secs_f64(round_trip),
            congestion: pick(random, &[CongestionControl::Cubic, CongestionControl::Bbr]),
        });
        // QUIC needs datagrams of 1,200 bytes.
        let mtus = &[576, 1280, 1500, 1500, 1500, 4000, 9000][usize::from(quic > 0.0)..];
        let mut sometimes = |least, most| match random.random_bool(0.3) {
            true => spread(random, least, most),
            false => 0.0,
        };
        Self {
            loss: sometimes(0.000_1, 0.02),
            reordering: sometimes(0.001, 0.05),
            lateness: random.random_range(0.05..0.5),
            stretch: 1,
            seed,
            mechanism,
            direction,
            is_bridged,
            shape,
            rate,
            tree: Tree::draw(random, shape, rate, count),
            senders,
            far_hosts,
            port_speed: spread(random, 2.5, 20.0),
            mtu: pick(random, mtus),
            tcp: TcpOptions {
                window_scale: random.random_range(0..=14),
                timestamps: random.random_bool(0.5),
            },
            silence: Duration::from_secs_f64(spread(random, 0.01, 20.0)),
        }
    }

    pub(super) fn policy_file(&self) -> String {
        let table = match self.direction {
            Direction::Egress => "egress",
            Direction::Ingress => "ingress",
        };
        let mode = match self.mechanism {
            Mechanism::Police => "mode = \"police\"\n",
            Mechanism::Number => "rule = \"number\"\n",
            _ => "",
        };
        format!("[{table}]\n{mode}{}", self.tree.to_toml(table))
    }

    /// All send. If some pause, that is only until they have started up; then the rest send, and
    /// then all again.
    pub(super) fn phases(&self) -> Vec<Phase> {
        let all = |name| self.phase(name, |_| true);
        if !self.senders.iter().any(|sender| sender.pauses) {
            return vec![all("from the start")];
        }
        let first = Phase {
            span: Duration::ZERO,
            ..all("before the pause")
        };
        let pause = self.phase("in the pause", |sender| !sender.pauses);
        vec![first, pause, all("after the pause")]
    }

    fn phase(&self, name: &'static str, is_active: impl Fn(&Sender) -> bool) -> Phase {
        let demand = |sender| {
            if is_active(sender) {
                f64::INFINITY
            } else {
                0.0
            }
        };
        let demands: Vec<_> = self.senders.iter().map(demand).collect();
        let shares = self.tree.shares(&demands);
        let active = self
            .senders
            .iter()
            .zip(&shares)
            .filter(|(_, it)| **it > 0.0);
        let steps = active.map(|(sender, share)| self.step(sender) / share);
        let Some(step) = steps.reduce(f64::max).map(Duration::from_secs_f64) else {
            let (start_up, span) = (self.silence, Duration::ZERO);
            return Phase {
                name,
                shares,
                start_up,
                span,
            };
        };
        // Senders that meet loss may have to wait for a timeout, which is 200 ms at the least.
        // A policed sender may send only between its timeouts, so it is judged over many of them.
        let (settling, least_span, steps) = match self.mechanism {
            Mechanism::Police if self.loss > 0.0 => (2 * SECOND, 20 * SECOND, 300),
            Mechanism::Police => (2 * SECOND, 8 * SECOND, 300),
            _ if self.loss > 0.0 => (SECOND / 2, 5 * SECOND, 200),
            _ if self.drops_excess() => (SECOND / 2, 2 * SECOND, 200),
            _ => (10 * MILLISECOND, 20 * MILLISECOND, 200),
        };
        Phase {
            name,
            shares,
            start_up: settling + 40 * self.round_trip() + 20 * step,
            span: self.stretch * least_span.max(100 * self.round_trip()).max(steps * step),
        }
    }

    /// Whether the senders learn their shares from loss: at a policer, or in a bridge's queue.
    pub(super) fn drops_excess(&self) -> bool {
        self.mechanism == Mechanism::Police
            || self.is_bridged && self.direction == Direction::Egress
    }

    /// Whether chance losses alone hold some CUBIC sender near its share, by the average window of
    /// RFC 9438, section 5.1. The window swings widely round that, so twice the share is not enough.
    pub(super) fn is_loss_limited(&self) -> bool {
        let shares = self.tree.shares(&vec![f64::INFINITY; self.senders.len()]);
        self.senders.iter().zip(shares).any(|(sender, share)| {
            let seconds = self.far_hosts[sender.far_host].round_trip.as_secs_f64();
            let window = (1.054 * (seconds / self.loss).powf(0.75)).max((1.5 / self.loss).sqrt());
            self.congestion(sender.far_host) == CongestionControl::Cubic
                && window * self.packet(sender) / seconds < 2.5 * share
        })
    }

    /// That of the senders whose far end is `far_host`.
    fn congestion(&self, far_host: usize) -> CongestionControl {
        match self.direction {
            Direction::Egress => self.far_hosts[0].congestion,
            Direction::Ingress => self.far_hosts[far_host].congestion,
        }
    }

    /// The longer one.
    pub(super) fn round_trip(&self) -> Duration {
        self.far_hosts[0].round_trip
    }

    /// The transport payload of a full packet, which is what a rate counts.
    pub(super) fn packet(&self, sender: &Sender) -> f64 {
        match sender.is_quic {
            true => (self.mtu - 28).min(1452) as f64,
            false => (self.mtu - 40 - 12 * usize::from(self.tcp.timestamps)) as f64,
        }
    }

    /// The least by which a sender can be let on: a packet, or one unit of a scaled window.
    pub(super) fn step(&self, sender: &Sender) -> f64 {
        let packet = self.packet(sender);
        let sharers = match self.shape {
            Shape::Pace => 1,
            _ => self.senders.len(),
        };
        // Where turns of two packets are 40 ms apart, the paper's rule too paces the window.
        let is_sparse = 2.0 * packet * sharers as f64 / self.rate > 0.04;
        let by_window =
            self.mechanism == Mechanism::Window || self.mechanism == Mechanism::Number && is_sparse;
        match by_window {
            true => packet.max((1 << self.tcp.window_scale).into()),
            false => packet,
        }
    }

    /// The speed of each sending host's port.
    pub(super) fn port_rate(&self) -> Rate {
        let total = match self.shape {
            Shape::Pace => self.rate * self.senders.len() as f64,
            _ => self.rate,
        };
        to_rate(total * self.port_speed).max(Rate::from_mbit(100))
    }

    /// The work of one trial, in packets. Long packets and handshakes count for more.
    pub(super) fn cost(&self) -> f64 {
        let mut cost = 0.0;
        for phase in self.phases() {
            let seconds = (phase.start_up + phase.span).as_secs_f64();
            for (sender, share) in self.senders.iter().zip(phase.shares) {
                cost += share * seconds * (0.8 / self.packet(sender) + 0.2 / 1_500.0);
            }
        }
        let handshake = |sender: &Sender| if sender.is_quic { 100.0 } else { 10.0 };
        cost + self.senders.iter().map(handshake).sum::<f64>()
    }

    /// The rows of a sweep's summary that this sample counts in.
    pub(super) fn ranges(&self) -> Vec<String> {
        let decade = |value: f64| 10_f64.powf(value.log10().floor());
        let mut rows = vec![
            format!("{:?} {}", self.mechanism, self.place()),
            format!("rate from {:6.1} Mbit/s", decade(self.rate * 8e-6)),
            format!(
                "round trip from {:6.2} ms",
                decade(self.round_trip().as_secs_f64() * 1e3)
            ),
            format!("senders from {:4}", decade(self.senders.len() as f64)),
        ];
        let traits = [
            ("with QUIC", self.senders.iter().any(|it| it.is_quic)),
            ("with loss", self.loss > 0.0),
            ("with pauses", self.senders.iter().any(|it| it.pauses)),
            ("with reordering", self.reordering > 0.0),
        ];
        rows.extend(traits.iter().filter(|it| it.1).map(|it| it.0.into()));
        rows
    }

    fn place(&self) -> &'static str {
        if self.is_bridged {
            "on the bridge"
        } else {
            "on a host"
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |is: fn(&&Sender) -> bool| self.senders.iter().filter(is).count();
        let (seed, mechanism, place) = (self.seed, self.mechanism, self.place());
        write!(
            f,
            "seed {seed}: {mechanism:?} {place}, {:?} ",
            self.direction
        )?;
        write!(f, "{:?} {:.3} Mbit/s, ", self.shape, self.rate * 8e-6)?;
        write!(
            f,
            "{} TCP + {} QUIC, ",
            count(|it| !it.is_quic),
            count(|it| it.is_quic)
        )?;
        write!(f, "{} pause, ", count(|it| it.pauses))?;
        for (index, host) in self.far_hosts.iter().enumerate().take(self.senders.len()) {
            let congestion = self.congestion(index);
            write!(f, "{congestion:?} at {:.2?}, ", host.round_trip)?;
        }
        let timestamps = if self.tcp.timestamps { "" } else { "no " };
        write!(
            f,
            "MTU {}, scale {}, {timestamps}timestamps",
            self.mtu, self.tcp.window_scale
        )?;
        if self.loss > 0.0 {
            write!(f, ", {:.2}% lost", 100.0 * self.loss)?;
        }
        if self.reordering > 0.0 {
            let percent = 100.0 * self.reordering;
            write!(
                f,
                ", {percent:.1}% up to {:.2} round trips late",
                self.lateness
            )?;
        }
        Ok(())
    }
}

impl Mechanism {
    const ALL: [Self; 7] = [
        Self::Pace,
        Self::Limit,
        Self::Classes,
        Self::Window,
        Self::Number,
        Self::Credit,
        Self::Police,
    ];

    pub(super) fn of(seed: u64) -> Self {
        Self::ALL[(seed % Self::ALL.len() as u64) as usize]
    }
}

impl FromStr for Mechanism {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        let is_named = |it: &Self| format!("{it:?}").eq_ignore_ascii_case(name);
        Self::ALL.into_iter().find(is_named).ok_or(())
    }
}

pub(super) fn to_rate(bytes_a_second: f64) -> Rate {
    Rate::from_bits_per_second((8.0 * bytes_a_second) as u64)
}

fn pick<T: Copy>(random: &mut StdRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

/// Even on a logarithmic scale, but that each end itself comes up one time in about twenty.
fn spread(random: &mut StdRng, least: f64, most: f64) -> f64 {
    let part: f64 = random.random_range(-0.05..1.05);
    (least * (most / least).powf(part)).clamp(least, most)
}

/// In bytes a second: 100 kbit/s and 10 Gbit/s.
const MIN_RATE: f64 = 12_500.0;
const MAX_RATE: f64 = 1.25e9;
/// The least share, in packets a second.
const MIN_PACKETS: f64 = 0.8;
/// In seconds.
const MIN_ROUND_TRIP: f64 = 0.000_05;
const MAX_ROUND_TRIP: f64 = 0.3;
const USUAL_COST: f64 = 30_000.0;
const MAX_COST: f64 = 1_500_000.0;
