//! Packet loops around one or more shapers, and the record of what they sent.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use carousel_pacer::{
    Allocator, Class, FlowId, FlowKey, Match, Policy, Protocol, Rate, Shaper, ShaperConfig,
    Timestamp, Usage,
};

pub(crate) const PACKET: usize = 1_500;

pub(crate) struct Sim {
    pub(crate) now: Timestamp,
    pub(crate) shapers: Vec<Shaper<usize>>,
    pub(crate) flows: Vec<Flow>,
    pub(crate) log: Vec<Sent>,
    pub(crate) wake_ups: u64,
    /// How much longer than asked each sleep lasts.
    pub(crate) oversleep: Box<dyn FnMut() -> Duration>,
    /// The processor time of a departure.
    pub(crate) cost: Duration,
    batch: u64,
}

pub(crate) struct Flow {
    pub(crate) core: usize,
    pub(crate) id: FlowId,
    /// The bytes it has left to send.
    pub(crate) data: usize,
    /// Whether the device completes its segments.
    pub(crate) completes: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    pub(crate) at: Timestamp,
    pub(crate) flow: usize,
    pub(crate) bytes: usize,
    pub(crate) batch: u64,
}

impl Sim {
    pub(crate) fn new(policy: &Policy) -> Self {
        Self::with(ShaperConfig::new(), policy, 1)
    }

    pub(crate) fn with(config: ShaperConfig, policy: &Policy, cores: usize) -> Self {
        let shaper = |allocator| Shaper::with_allocator(config, policy, allocator);
        Self {
            now: Timestamp::ZERO,
            shapers: Allocator::for_cores(cores)
                .into_iter()
                .map(shaper)
                .collect(),
            flows: Vec::new(),
            log: Vec::new(),
            wake_ups: 0,
            oversleep: Box::new(|| Duration::ZERO),
            cost: Duration::ZERO,
            batch: 0,
        }
    }

    /// Adds an endless flow from `port`, to a host of its own, on the first core.
    pub(crate) fn add(&mut self, port: u16, pace: Option<Rate>) -> usize {
        self.add_on(0, port, pace)
    }

    pub(crate) fn add_on(&mut self, core: usize, port: u16, pace: Option<Rate>) -> usize {
        self.add_to(host(1_000 + self.flows.len()), core, port, pace)
    }

    pub(crate) fn add_to(
        &mut self,
        peer: IpAddr,
        core: usize,
        port: u16,
        pace: Option<Rate>,
    ) -> usize {
        let (flow, shaper) = (self.flows.len(), &mut self.shapers[core]);
        let id = shaper.add_flow(self.now, flow, FlowKey::new(Protocol::Tcp, peer, port));
        shaper.set_packet_size(id, PACKET);
        shaper.set_pace(self.now, id, pace);
        self.flows.push(Flow {
            core,
            id,
            data: 0,
            completes: true,
        });
        self.write(flow, usize::MAX);
        flow
    }

    /// Sets how much a flow has left to send.
    pub(crate) fn write(&mut self, flow: usize, data: usize) {
        let flow = &mut self.flows[flow];
        flow.data = data;
        self.shapers[flow.core].set_backlogged(self.now, flow.id, data > 0);
    }

    /// What a call about one flow needs.
    pub(crate) fn parts(&mut self, flow: usize) -> (&mut Shaper<usize>, Timestamp, FlowId) {
        let flow = &self.flows[flow];
        (&mut self.shapers[flow.core], self.now, flow.id)
    }

    pub(crate) fn set_policy(&mut self, policy: &Policy) {
        for shaper in &mut self.shapers {
            shaper.set_policy(self.now, policy);
        }
    }

    /// Runs for `duration`, and returns that span.
    pub(crate) fn run(&mut self, duration: Duration) -> Range<Timestamp> {
        let span = self.now..self.now + duration;
        while let Some(next) = self.shapers.iter().filter_map(Shaper::next_departure).min() {
            if next > self.now {
                self.now = next + (self.oversleep)();
                self.wake_ups += 1;
            }
            if self.now >= span.end {
                break;
            }
            for core in 0..self.shapers.len() {
                self.send_batch(core);
            }
        }
        self.now = span.end;
        span
    }

    fn send_batch(&mut self, core: usize) {
        let (shaper, now) = (&mut self.shapers[core], self.now);
        self.batch += 1;
        shaper.begin_batch();
        while let Some(departure) = shaper.next(now) {
            let flow = &mut self.flows[departure.tag];
            let bytes = departure.budget.min(flow.data);
            flow.data -= bytes;
            self.now += self.cost;
            shaper.sealed(
                now,
                flow.id,
                Usage::new(bytes, bytes.div_ceil(PACKET)),
                flow.data > 0,
            );
            if flow.completes {
                shaper.complete(now, flow.id);
            }
            self.log.push(Sent {
                at: now,
                flow: departure.tag,
                bytes,
                batch: self.batch,
            });
        }
    }

    pub(crate) fn sent(&self, flows: impl Flows) -> impl Iterator<Item = &Sent> {
        self.log.iter().filter(move |sent| flows.has(sent.flow))
    }

    pub(crate) fn bytes(&self, flows: impl Flows, span: &Range<Timestamp>) -> usize {
        let [from, to] =
            [span.start, span.end].map(|at| self.log.partition_point(|sent| sent.at < at));
        let sent = self.log[from..to]
            .iter()
            .filter(|sent| flows.has(sent.flow));
        sent.map(|sent| sent.bytes).sum()
    }

    pub(crate) fn mbit(&self, flows: impl Flows, span: &Range<Timestamp>) -> f64 {
        self.bytes(flows, span) as f64 * 8e-6 / span.end.duration_since(span.start).as_secs_f64()
    }

    /// The most bytes by which `flows` exceed `rate` in any window, of any length.
    pub(crate) fn excess(&self, flows: impl Flows, rate: Rate) -> usize {
        let (mut level, mut most, mut last) = (0.0, 0.0f64, Timestamp::ZERO);
        for sent in self.sent(flows) {
            let drained =
                sent.at.duration_since(last).as_secs_f64() * rate.bits_per_second() as f64 / 8.0;
            level = f64::max(level - drained, 0.0) + sent.bytes as f64;
            (most, last) = (most.max(level), sent.at);
        }
        most as usize
    }
}

/// A choice of flows.
pub(crate) trait Flows {
    fn has(&self, flow: usize) -> bool;
}

impl Flows for usize {
    fn has(&self, flow: usize) -> bool {
        *self == flow
    }
}

impl Flows for Range<usize> {
    fn has(&self, flow: usize) -> bool {
        self.contains(&flow)
    }
}

impl Flows for &[usize] {
    fn has(&self, flow: usize) -> bool {
        self.contains(&flow)
    }
}

pub(crate) const ALL: Range<usize> = 0..usize::MAX;

#[track_caller]
pub(crate) fn assert_near(value: f64, expected: f64, percent: f64) {
    let off = (value / expected - 1.0) * 100.0;
    assert!(off.abs() <= percent, "{value} is {off:.4}% off {expected}");
}

pub(crate) fn host(number: usize) -> IpAddr {
    (0x0A00_0000 + number as u32).to_be_bytes().into()
}

/// A class that is named for a port, and matches it.
pub(crate) fn class(port: u16) -> Class {
    Class::new(port.to_string()).with_match(Match::new().with_port(port))
}

pub(crate) fn limit(mbit: u64, classes: impl IntoIterator<Item = Class>) -> Policy {
    Policy::new()
        .with_limit(Rate::from_mbit(mbit))
        .with_classes(classes)
        .unwrap()
}

pub(crate) fn mbit(mbit: u64) -> Option<Rate> {
    Some(Rate::from_mbit(mbit))
}

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

/// Sleeps like a virtual machine's: 43 µs late as a rule, and one in a hundred up to 3 ms.
pub(crate) fn noisy_sleeps() -> Box<dyn FnMut() -> Duration> {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::StdRng::seed_from_u64(7);
    Box::new(move || match rng.random_ratio(1, 100) {
        true => us(rng.random_range(0..3_000)),
        false => us(rng.random_range(0..86)),
    })
}
