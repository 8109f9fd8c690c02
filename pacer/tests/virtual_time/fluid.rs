//! Random trees against a fluid model.

use std::ops::Range;

use carousel_pacer::{Rate, ShaperConfig, WheelConfig, WheelKind};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::sim::*;

const LIMIT: u64 = 200;

/// The root, a class, the flows that a class holds itself, or a flow. Rates are in Mbit/s.
#[derive(Clone, Debug, Default)]
struct Node {
    parent: usize,
    ceiling: Option<u64>,
    weight: u32,
    priority: i32,
    /// Its number in the simulation, if it is a flow.
    flow: Option<usize>,
}

/// Pours the limit in drop by drop. Each drop goes, at every level, to the child of highest
/// priority that can take it and has had the least for its weight.
fn fluid(nodes: &[Node]) -> Vec<f64> {
    const DROPS_PER_MBIT: u64 = 50;
    fn pour(nodes: &[Node], children: &mut [Vec<usize>], drops: &mut [u64], at: usize) -> bool {
        if nodes[at]
            .ceiling
            .is_some_and(|ceiling| drops[at] >= ceiling * DROPS_PER_MBIT)
        {
            return false;
        }
        while nodes[at].flow.is_none() {
            let need = |&child: &usize| {
                (
                    -nodes[child].priority,
                    drops[child] * 840 / u64::from(nodes[child].weight),
                )
            };
            let Some(child) = children[at].iter().copied().min_by_key(need) else {
                return false;
            };
            if pour(nodes, children, drops, child) {
                break;
            }
            children[at].retain(|&other| other != child);
        }
        drops[at] += 1;
        true
    }
    let children_of = |parent| {
        (1..nodes.len())
            .filter(|&at| nodes[at].parent == parent)
            .collect()
    };
    let mut children: Vec<_> = (0..nodes.len()).map(children_of).collect();
    let mut drops = vec![0; nodes.len()];
    while pour(nodes, &mut children, &mut drops, 0) {}
    drops
        .iter()
        .map(|&drops| drops as f64 / DROPS_PER_MBIT as f64)
        .collect()
}

/// A random tree, and a simulation of it with the flows on random cores.
fn scenario(seed: u64, cores: usize) -> (Vec<Node>, Sim) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut nodes = vec![Node {
        ceiling: Some(LIMIT),
        ..Node::default()
    }];
    let mut classes = Vec::new();
    for at in 1..=rng.random_range(1..12usize) {
        let node = Node {
            parent: rng.random_range(at.saturating_sub(4)..at),
            ceiling: rng.random_bool(0.4).then(|| rng.random_range(5..150)),
            weight: rng.random_range(1..=8),
            priority: [0, 0, 0, 0, 1, -1][rng.random_range(0..6)],
            flow: None,
        };
        let mut class = class(at as u16)
            .with_weight(node.weight)
            .with_priority(node.priority);
        if let Some(ceiling) = node.ceiling {
            class = class.with_rate(Rate::from_mbit(ceiling));
        }
        if node.parent > 0 {
            class = class.with_parent(node.parent.to_string());
        }
        classes.push(class);
        nodes.push(node);
    }

    let kind = [WheelKind::Flat, WheelKind::MultiLevel][seed as usize % 2];
    let config = ShaperConfig::new().with_wheel(WheelConfig::new().with_kind(kind));
    let mut sim = Sim::with(config, &limit(LIMIT, classes), cores);
    for class in 0..nodes.len() {
        let parent = nodes.len();
        nodes.push(Node {
            parent: class,
            weight: 1,
            ..Node::default()
        });
        for _ in 0..rng.random_range(0..4) {
            let ceiling = rng.random_bool(0.4).then(|| rng.random_range(1..40));
            let flow = sim.add_on(
                rng.random_range(0..cores),
                class as u16,
                ceiling.and_then(mbit),
            );
            nodes.push(Node {
                parent,
                ceiling,
                weight: 1,
                priority: 0,
                flow: Some(flow),
            });
        }
    }
    (nodes, sim)
}

fn flows_under(nodes: &[Node], top: usize) -> Vec<usize> {
    let lineage =
        |at| std::iter::successors(Some(at), |&at: &usize| (at > 0).then(|| nodes[at].parent));
    let under = (0..nodes.len()).filter(|&at| lineage(at).any(|above| above == top));
    under.filter_map(|at| nodes[at].flow).collect()
}

/// Checks each node's rate to within `percent` of its own, plus `floor` Mbit/s.
fn compare(seeds: Range<u64>, cores: usize, percent: f64, floor: f64) {
    let mut failures = String::new();
    for seed in seeds {
        let (nodes, mut sim) = scenario(seed, cores);
        sim.run(ms(300));
        let span = sim.run(ms(1_000));
        let (mut table, mut agrees) = (format!("seed {seed}\n"), true);
        for (at, expected) in fluid(&nodes).into_iter().enumerate() {
            let flows = flows_under(&nodes, at);
            let rate = sim.mbit(&flows[..], &span);
            let near = (rate - expected).abs() <= expected * percent / 100.0 + floor;
            agrees &= near;
            if !flows.is_empty() {
                let core = nodes[at].flow.map(|flow| sim.flows[flow].core);
                let (mark, node) = (if near { ' ' } else { '!' }, &nodes[at]);
                table += &format!("{mark} {at}: {rate:.2} for {expected}, {node:?}, {core:?}\n");
            }
        }
        if !agrees {
            failures += &table;
        }
    }
    assert!(failures.is_empty(), "{failures}");
}

/// A flow whose pace is barely above its share misses a turn now and then, which a fluid never does.
#[test]
fn one_core_gives_the_fluid_rates() {
    compare(0..200, 1, 0.5, LIMIT as f64 / 200.0);
}

/// Demands are measured, and each reserve for idle cores takes 1% of a ceiling from someone.
#[test]
fn three_cores_give_the_fluid_rates() {
    compare(0..200, 3, 1.0, LIMIT as f64 / 50.0);
}

#[test]
fn nothing_exceeds_its_ceiling_by_more_than_the_stated_burst_in_any_window() {
    for seed in 100..130 {
        let (nodes, mut sim) = scenario(seed, 1);
        let mut rng = StdRng::seed_from_u64(seed);
        sim.oversleep = noisy_sleeps();
        for _ in 0..30 {
            for flow in 0..sim.flows.len() {
                sim.write(flow, [0, 20_000, usize::MAX][rng.random_range(0..3)]);
            }
            sim.run(ms(rng.random_range(1..80)));
        }
        for (at, node) in nodes.iter().enumerate() {
            let Some(rate) = node.ceiling.and_then(mbit) else {
                continue;
            };
            let flows = flows_under(&nodes, at);
            let segments = 2 * rate.bytes_in(us(250)).max(3_000);
            let excess = sim.excess(&flows[..], rate) as u64;
            assert!(
                excess <= rate.bytes_in(ms(50)) + segments,
                "seed {seed}, node {at}"
            );
            let double = Rate::from_bits_per_second(2 * rate.bits_per_second());
            let excess = sim.excess(&flows[..], double) as u64;
            // Late wake-ups can have raised a flow's segments to four packets.
            let largest = sim.sent(&flows[..]).map(|sent| sent.bytes as u64).max();
            let segments = segments.max(2 * largest.unwrap_or(0));
            assert!(
                excess <= double.bytes_in(us(100)) + 2 * segments,
                "seed {seed}, node {at}"
            );
        }
    }
}
