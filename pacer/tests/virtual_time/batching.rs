//! What leaves together, and how often the caller must wake.

use std::collections::HashSet;
use std::num::NonZeroU32;

use carousel_pacer::{Policy, Rate, ShaperConfig, Wheel, WheelConfig, WheelKind};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::sim::*;

fn wheel(kind: WheelKind) -> WheelConfig {
    WheelConfig::new().with_kind(kind).with_granularity(us(1))
}

#[test]
fn a_batch_has_one_segment_a_flow_and_250_microseconds_a_host() {
    let mut sim = Sim::new(&Policy::new());
    sim.oversleep = noisy_sleeps();
    for _ in 0..200 {
        sim.add_to(host(1), 0, 1, mbit(5));
    }
    for _ in 0..5 {
        sim.add(1, mbit(1_000));
    }
    let span = sim.run(ms(1_200));
    assert_near(sim.mbit(0..200, &span), 1_000.0, 0.5);

    let mut largest = 0;
    for batch in sim.log.chunk_by(|a, b| a.batch == b.batch) {
        let flows: HashSet<_> = batch.iter().map(|sent| sent.flow).collect();
        assert_eq!(flows.len(), batch.len());
        let to_host = batch.iter().filter(|sent| sent.flow < 200);
        largest = largest.max(to_host.map(|sent| sent.bytes).sum());
    }
    // 250 µs of 1 Gbit/s is 31 kB. The rate is an estimate, which rises while a bunch leaves.
    assert!((27_000..=39_000).contains(&largest), "{largest}");
}

#[test]
fn flows_to_different_hosts_leave_in_one_batch() {
    let mut sim = Sim::new(&Policy::new());
    for _ in 0..200 {
        sim.add(1, mbit(5));
    }
    sim.run(ms(100));
    // The fifth segment is a packet shorter for every other flow, which splits them in two.
    for (index, batch) in sim.log.chunk_by(|a, b| a.batch == b.batch).enumerate() {
        assert_eq!(batch.len(), if index < 5 { 200 } else { 100 }, "{index}");
    }
}

#[test]
fn the_multi_level_wheel_wakes_a_fifth_as_often_and_adds_at_most_a_packet_to_a_burst() {
    let [flat, levels] = [WheelKind::Flat, WheelKind::MultiLevel].map(|kind| {
        let mut sim = Sim::with(
            ShaperConfig::new().with_wheel(wheel(kind)),
            &Policy::new(),
            1,
        );
        let mut rng = StdRng::seed_from_u64(1);
        let mut rates = Vec::new();
        for _ in 0..500 {
            rates.push(Rate::from_bits_per_second(
                10f64.powf(rng.random_range(5.0..8.0)) as u64,
            ));
            sim.add(1, rates.last().copied());
            sim.run(us(rng.random_range(0..100)));
        }
        sim.wake_ups = 0;
        let span = sim.run(ms(300));
        for (flow, &rate) in rates.iter().enumerate().step_by(5) {
            assert!(sim.excess(flow, rate) <= 3 * PACKET, "{rate}");
            let expected = rate.bytes_in(ms(300)) as usize;
            assert!(
                sim.bytes(flow, &span).abs_diff(expected) <= 3 * PACKET,
                "{rate}"
            );
        }
        sim.wake_ups
    });
    println!("wake-ups in 300 ms: flat {flat}, multi-level {levels}");
    assert!(flat >= 5 * levels);
}

#[test]
fn the_multi_level_wheel_spans_all_rates_in_little_memory() {
    let mut wheel = Wheel::new(wheel(WheelKind::MultiLevel));
    let now = carousel_pacer::Timestamp::ZERO;
    for rate in [Rate::MAX, Rate::from_gbit(1), Rate::from_mbit(1), Rate::MIN] {
        let (gap, tolerance) = (rate.time_for(64_000), rate.time_for(1_500));
        wheel.insert_within(now + gap, tolerance, gap).unwrap();
    }
    while let Some(at) = wheel.next_departure() {
        let gap = wheel.pop(at).unwrap();
        assert!(now + gap <= at && at <= now + gap + (gap / 42).max(us(1)));
    }
    println!("multi-level wheel: {} bytes", wheel.allocated_bytes());
    assert!(wheel.allocated_bytes() < 25_000);
}

/// Starts `count` flows at even steps over the 48 ms that two packets take at 500 kbit/s.
fn staggered(count: u32) -> Sim {
    let config = ShaperConfig::new().with_wheel(wheel(WheelKind::MultiLevel));
    let mut sim = Sim::with(config, &Policy::new(), 1);
    for _ in 0..count {
        sim.add(1, Some(Rate::from_kbit(500)));
        sim.run(ms(48) / count);
    }
    sim
}

#[test]
fn a_slot_gathers_no_more_flows_than_the_cache_holds() {
    let mut sim = staggered(50_000);
    sim.run(ms(100));
    sim.log.clear();
    sim.run(ms(100));
    let slots = sim.log.chunk_by(|a, b| a.at == b.at);
    let fullest = slots.map(<[_]>::len).max().unwrap();
    assert!((256..=1_100).contains(&fullest), "{fullest}");
}

#[test]
fn a_long_stall_and_the_larger_bursts_after_it_leave_flows_out_of_step() {
    let mut sim = staggered(1_000);
    sim.run(ms(200));
    for _ in 0..2 {
        sim.now += ms(300);
        sim.run(ms(10));
    }
    sim.run(ms(1_000));
    assert_eq!(sim.log.last().unwrap().bytes, 4 * PACKET);
    for _ in 0..12 {
        let span = sim.run(us(16_384));
        assert_near(sim.mbit(ALL, &span), 500.0, 10.0);
    }
}

#[test]
fn flows_that_start_together_spread_out_and_lose_no_rate() {
    for packets in [2, 4, 10] {
        let config = ShaperConfig::new().with_burst(NonZeroU32::new(packets as u32).unwrap());
        let mut sim = Sim::with(config, &Policy::new(), 1);
        let flows = Vec::from_iter((0..200).map(|_| sim.add(1, mbit(1))));
        // Once from the start, and once after a pause.
        for _ in 0..2 {
            let all = sim.run(ms(3_000));
            for &flow in &flows {
                assert!(sim.bytes(flow, &all).abs_diff(375_000) <= packets * PACKET);
            }
            // In the time of one packet, a flow's share of a burst leaves, and not all or nothing.
            sim.run(ms(6));
            for _ in 0..2 * packets {
                let span = sim.run(ms(12));
                assert_eq!(sim.bytes(0..200, &span), 200 * PACKET, "{packets}");
            }
            flows.iter().for_each(|&flow| sim.write(flow, 0));
            sim.run(ms(500));
            flows.iter().for_each(|&flow| sim.write(flow, usize::MAX));
        }
    }
}
