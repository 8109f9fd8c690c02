//! The cost of a packet at the receiver, as the number of flows grows.
//!
//! Packets come for flows in random order. Finding a packet's flow is left out of every figure.

use std::hint::black_box;
use std::time::Duration;

use carousel_pacer::{Class, FlowKey, Match, Policy, Protocol, Rate, Timestamp};
use carousel_rx_shaper::{AckRule, AckShaper, FlowId, Policer};
use criterion::{BenchmarkId, Criterion};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    police(&mut criterion);
    rewrite(&mut criterion);
    criterion.final_summary();
}

/// Each aggregate is one flow, which offers 1.2 times its rate.
fn police(criterion: &mut Criterion) {
    const AGGREGATES: u32 = 10_000;
    const RATE: Rate = Rate::from_mbit(20);
    let gap = RATE.time_for(PACKET as u64).div_f64(1.2) / AGGREGATES;
    let mut group = criterion.benchmark_group("police");

    let (mut arrivals, mut buckets) = (Arrivals::new(AGGREGATES, gap), Vec::new());
    buckets.resize_with(AGGREGATES as usize, || TokenBucket::new(black_box(RATE)));
    group.bench_function("token bucket", |bencher| {
        bencher.iter(|| {
            let (now, flow) = arrivals.next();
            buckets[flow].admit(now, black_box(PACKET))
        });
    });

    let class = Class::new("each")
        .per_peer()
        .with_rate(RATE)
        .with_match(Match::new());
    let mut policer = Policer::new(&Policy::new().with_classes([class]).unwrap(), None);
    let flows: Vec<_> = (0..AGGREGATES)
        .map(|n| policer.add_flow(Timestamp::ZERO, key(n)))
        .collect();
    let mut arrivals = Arrivals::new(AGGREGATES, gap);
    group.bench_function("phantom queues", |bencher| {
        bencher.iter(|| {
            let (now, flow) = arrivals.next();
            policer.admit(now, flows[flow], black_box(PACKET))
        });
    });
}

/// One acknowledgement from a receiver: parsed, rewritten and its checksum updated.
fn rewrite(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("rewrite");
    for count in [100, 10_000, 100_000] {
        let policy = Policy::new().with_limit(Rate::from_gbit(10));
        let mut shaper = AckShaper::new(&policy, None, AckRule::Window);
        let flows: Vec<_> = (0..count).map(|number| open(&mut shaper, number)).collect();
        let mut arrivals = Arrivals::new(count, Duration::from_micros(1));
        group.bench_function(BenchmarkId::from_parameter(count), |bencher| {
            bencher.iter(|| {
                let ((now, flow), mut ack) = (arrivals.next(), black_box(segment(ACK, 1)));
                (shaper.outbound(now, flows[flow], &mut ack), ack)
            });
        });
    }
}

fn open(shaper: &mut AckShaper<()>, number: u32) -> FlowId {
    let (now, mut ack) = (Timestamp::ZERO, segment(ACK, 1));
    let flow = shaper.add_flow(now, (), key(number));
    _ = shaper.inbound(now, flow, &segment(SYN, 0));
    _ = shaper.outbound(now, flow, &mut segment(SYN | ACK, 0));
    _ = shaper.outbound(now, flow, &mut ack);
    assert_ne!(ack, segment(ACK, 1), "the flow is not shaped");
    flow
}

/// A header with timestamps that acknowledges a SYN numbered 0.
fn segment(flags: u8, seq: u8) -> [u8; 32] {
    let mut bytes = [0; 32];
    bytes[7..16].copy_from_slice(&[seq, 0, 0, 0, 1, 0x80, flags, 0xff, 0xff]);
    bytes[20..24].copy_from_slice(&[1, 1, 8, 10]);
    bytes
}

fn key(number: u32) -> FlowKey {
    FlowKey::new(Protocol::Tcp, number.to_be_bytes().into(), 443)
}

struct Arrivals {
    random: SmallRng,
    flows: u32,
    gap: Duration,
    now: Timestamp,
}

impl Arrivals {
    fn new(flows: u32, gap: Duration) -> Self {
        Self {
            random: SmallRng::seed_from_u64(1),
            flows,
            gap,
            now: Timestamp::ZERO,
        }
    }

    fn next(&mut self) -> (Timestamp, usize) {
        self.now += self.gap;
        (self.now, self.random.random_range(0..self.flows) as usize)
    }
}

/// The baseline, with a bucket of 100 ms.
struct TokenBucket {
    rate: Rate,
    size: u64,
    tokens: u64,
    filled: Timestamp,
}

impl TokenBucket {
    fn new(rate: Rate) -> Self {
        let size = rate.bytes_in(Duration::from_millis(100));
        Self {
            rate,
            size,
            tokens: size,
            filled: Timestamp::ZERO,
        }
    }

    fn admit(&mut self, now: Timestamp, bytes: usize) -> bool {
        let earned = self.rate.bytes_in(now.duration_since(self.filled));
        (self.tokens, self.filled) = ((self.tokens + earned).min(self.size), now);
        let left = self.tokens.checked_sub(bytes as u64);
        self.tokens = left.unwrap_or(self.tokens);
        left.is_some()
    }
}

const PACKET: usize = 1_448;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
