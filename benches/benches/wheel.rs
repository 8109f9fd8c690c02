//! The timing wheels against `BinaryHeap`, in steady state with mixed rates.
//!
//! Each entry is a flow of 1,500-byte packets at 1 to 100 Mbit/s, and holds its own gap in 8 bytes.
//! One iteration takes the earliest entry and queues it again, a gap later.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

use carousel_pacer::{Timestamp, Wheel, WheelConfig, WheelKind};
use criterion::{BenchmarkId, Criterion};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let fine = WheelConfig::new()
        .with_granularity(Duration::from_micros(1))
        .with_horizon(Duration::from_millis(16));
    let levels = WheelConfig::new().with_kind(WheelKind::MultiLevel);
    for entries in [1_000, 256_000, 20_000_000] {
        bench(&mut criterion, "heap", entries, || {
            Heap::<false>(BinaryHeap::new())
        });
        bench(&mut criterion, "heap-in-place", entries, || {
            Heap::<true>(BinaryHeap::new())
        });
        for (name, config) in [
            ("flat", WheelConfig::new()),
            ("flat-1us", fine),
            ("multi-level", levels),
        ] {
            bench(&mut criterion, name, entries, || Wheel::new(config));
        }
    }
    criterion.final_summary();
}

fn bench<Q: Queue>(criterion: &mut Criterion, name: &str, entries: usize, new: impl Fn() -> Q) {
    // Filled on first use, so that a benchmark which is filtered out costs nothing.
    let mut queue = None;
    let id = BenchmarkId::new(name, entries);
    criterion
        .benchmark_group("queue")
        .bench_function(id, |bencher| {
            let queue = queue.get_or_insert_with(|| warmed(new(), entries));
            bencher.iter(|| queue.cycle());
        });
    if let Some(queue) = queue {
        let each = queue.bytes() as f64 / entries as f64;
        println!("queue/{name}/{entries}: {each:.1} bytes an entry\n");
    }
}

fn warmed<Q: Queue>(mut queue: Q, entries: usize) -> Q {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..entries {
        let gap = (1_500.0 * 8e9 / 10f64.powf(rng.random_range(6.0..8.0))) as u64;
        queue.add(rng.random_range(0..gap), gap);
    }
    for _ in 0..entries {
        queue.cycle();
    }
    queue
}

/// Times and gaps are in nanoseconds.
trait Queue {
    fn add(&mut self, at: u64, gap: u64);
    fn cycle(&mut self) -> u64;
    fn bytes(&self) -> usize;
}

impl Queue for Wheel<u64> {
    #[inline]
    fn add(&mut self, at: u64, gap: u64) {
        // As a shaper does, which allows one packet's time.
        self.insert_within(Timestamp::from_nanos(at), Duration::from_nanos(gap), gap)
            .unwrap();
    }

    #[inline]
    fn cycle(&mut self) -> u64 {
        let now = self.next_departure().unwrap();
        let gap = self.pop(now).unwrap();
        self.add(now.as_nanos() + gap, gap);
        gap
    }

    fn bytes(&self) -> usize {
        self.allocated_bytes()
    }
}

/// Pops and pushes as the wheel does, or else rewrites the top `IN_PLACE`. That is quicker, but only
/// serves a caller who knows an entry's next time as it leaves.
struct Heap<const IN_PLACE: bool>(BinaryHeap<Entry>);

impl<const IN_PLACE: bool> Queue for Heap<IN_PLACE> {
    #[inline]
    fn add(&mut self, at: u64, gap: u64) {
        self.0.push(Entry { at, gap });
    }

    #[inline]
    fn cycle(&mut self) -> u64 {
        if IN_PLACE {
            let mut first = self.0.peek_mut().unwrap();
            first.at += first.gap;
            return first.gap;
        }
        let Entry { at, gap } = self.0.pop().unwrap();
        self.add(at + gap, gap);
        gap
    }

    fn bytes(&self) -> usize {
        self.0.len() * size_of::<Entry>()
    }
}

/// Ordered by time alone, the earliest greatest.
struct Entry {
    at: u64,
    gap: u64,
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        other.at.cmp(&self.at)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.at == other.at
    }
}

impl Eq for Entry {}
