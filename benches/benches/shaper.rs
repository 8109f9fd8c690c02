//! The cost of one departure, from stamp to completion, as the number of active classes grows.
//!
//! Each class has one backlogged flow, to a host of its own, and sends packet by packet.

use std::num::NonZeroU32;

use carousel_pacer::{
    Class, FlowKey, Policy, Protocol, Rate, Shaper, ShaperConfig, Timestamp, Usage,
};
use criterion::{BenchmarkId, Criterion};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Gives a class its terms, from a number in 1 to 8 and the number of classes.
type Terms = fn(Class, u32, u32) -> Class;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let cases: [(&str, Terms); 2] = [
        // The limit is saturated, so the class scheduler decides.
        ("weights", |class, size, _| class.with_weight(size)),
        // The ceilings add up to about half the limit, so the wheel decides.
        ("ceilings", |class, size, classes| {
            let unit = LIMIT.bits_per_second() / 9 / u64::from(classes);
            class.with_rate(Rate::from_bits_per_second(unit * u64::from(size)))
        }),
    ];
    for (name, terms) in cases {
        let mut group = criterion.benchmark_group("classes");
        for classes in [100, 10_000, 100_000] {
            let mut sender = None;
            group.bench_function(BenchmarkId::new(name, classes), |bencher| {
                let sender = sender.get_or_insert_with(|| Sender::new(classes, terms));
                bencher.iter(|| sender.send());
            });
        }
    }
    criterion.final_summary();
}

struct Sender {
    shaper: Shaper<u32>,
    now: Timestamp,
}

impl Sender {
    fn new(count: u32, terms: Terms) -> Self {
        let mut rng = StdRng::seed_from_u64(1);
        let classes = (0..count).map(|number| {
            let size = rng.random_range(1..=8);
            terms(Class::new(number.to_string()), size, count)
        });
        let policy = Policy::new().with_limit(LIMIT).with_classes(classes);
        let config = ShaperConfig::new().with_burst(NonZeroU32::MIN);
        let (mut shaper, now) = (Shaper::new(config, &policy.unwrap()), Timestamp::ZERO);
        let mut flows: Vec<_> = (0..count)
            .map(|number| {
                let key = FlowKey::new(Protocol::Udp, number.to_be_bytes().into(), 443);
                let flow = shaper.add_flow(now, number, key);
                shaper.set_class(now, flow, &number.to_string()).unwrap();
                flow
            })
            .collect();
        // Flows start in random order, so that turns do not walk through memory in sequence.
        while !flows.is_empty() {
            let flow = flows.swap_remove(rng.random_range(0..flows.len()));
            shaper.set_backlogged(now, flow, true);
        }
        let mut sender = Self { shaper, now };
        for _ in 0..10 * count {
            sender.send();
        }
        sender
    }

    fn send(&mut self) -> u32 {
        loop {
            if let Some(departure) = self.shaper.next(self.now) {
                let usage = Usage::new(departure.budget, 1);
                self.shaper.sealed(self.now, departure.flow, usage, true);
                self.shaper.complete(self.now, departure.flow);
                return departure.tag;
            }
            self.now = self.now.max(self.shaper.next_departure().unwrap());
            self.shaper.begin_batch();
        }
    }
}

const LIMIT: Rate = Rate::from_gbit(100);
