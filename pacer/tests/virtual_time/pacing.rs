//! One flow's rate, whatever the caller and its neighbours do.

use std::time::Duration;

use carousel_pacer::{Policy, Rate, ShaperConfig, Usage, WheelConfig, WheelKind};

use crate::sim::*;

#[test]
fn rates_are_exact_from_1_kbit_to_400_gbit() {
    for kind in [WheelKind::Flat, WheelKind::MultiLevel] {
        for bits in [
            1_000,
            33_333,
            5_000_000,
            999_999_937,
            37_000_000_001,
            400_000_000_000,
        ] {
            let rate = Rate::from_bits_per_second(bits);
            for policy in [
                Policy::new().with_pace(rate),
                Policy::new().with_limit(rate),
            ] {
                // Ticks of the same order as the gaps keep the slowest rates quick to simulate.
                let horizon = rate.time_for(3_000).max(ms(1));
                let wheel = WheelConfig::new().with_kind(kind).with_horizon(horizon);
                let mut sim = Sim::with(ShaperConfig::new().with_wheel(wheel), &policy, 1);
                sim.add(1, None);
                let segment = rate.bytes_in(us(250)).clamp(3_000, 64_000);
                let span = sim.run(rate.time_for(segment * 20_000).max(ms(600)));
                assert_near(sim.mbit(ALL, &span), bits as f64 / 1e6, 0.01);
            }
        }
    }
}

#[test]
fn a_segment_is_250_microseconds_of_whole_packets() {
    for (pace, bytes) in [(1, 3_000), (100, 3_000), (1_000, 30_000), (10_000, 63_000)] {
        let mut sim = Sim::new(&Policy::new());
        sim.add(1, mbit(pace));
        sim.run(ms(1));
        assert_eq!(sim.log[0].bytes, bytes);
    }
    let mut sim = Sim::with(
        ShaperConfig::new().with_burst(7.try_into().unwrap()),
        &Policy::new(),
        1,
    );
    sim.add(1, mbit(1));
    sim.run(ms(1));
    assert_eq!(sim.log[0].bytes, 7 * PACKET);
}

#[test]
fn the_lowest_of_the_three_rates_holds() {
    for (policy, application, congestion) in [(8, 20, 30), (20, 8, 30), (30, 20, 8)] {
        let mut sim = Sim::new(&Policy::new().with_pace(Rate::from_mbit(policy)));
        sim.add(1, mbit(application));
        let (shaper, now, id) = sim.parts(0);
        shaper.set_congestion_rate(now, id, mbit(congestion));
        let span = sim.run(ms(3_000));
        assert_eq!(sim.bytes(0, &span), 3_000_000);
        let stats = sim.shapers[0].flow_stats(id);
        assert_eq!(
            (stats.rate, stats.segments, stats.bytes),
            (mbit(8), 1_000, 3_000_000)
        );
        assert_eq!(stats.time_in_shaper, ms(2_997));
    }
}

#[test]
fn a_flow_stops_at_two_segments_without_holding_up_others() {
    let mut sim = Sim::new(&limit(100, []));
    let [held, free] = [sim.add(1, None), sim.add(1, None)];
    sim.flows[held].completes = false;
    let span = sim.run(ms(1_000));
    assert_eq!(sim.sent(held).count(), 2);
    assert_near(sim.mbit(free, &span), 100.0, 0.1);

    let (shaper, now, id) = sim.parts(held);
    shaper.complete(now, id);
    sim.run(ms(1_000));
    assert_eq!(sim.sent(held).count(), 3);
}

#[test]
fn a_slow_flow_never_delays_a_fast_one() {
    let departures = |slow_flows: u64, policy: &Policy| {
        let mut sim = Sim::new(policy);
        for _ in 0..slow_flows {
            sim.add(1, Some(Rate::MIN));
        }
        sim.run(ms(10));
        let fast = sim.add(1, mbit(500));
        sim.run(ms(500));
        sim.sent(fast).map(|sent| sent.at).collect::<Vec<_>>()
    };
    for policy in [Policy::new(), limit(1_000, [])] {
        assert_eq!(departures(100, &policy), departures(0, &policy));
    }
}

#[test]
fn a_pause_earns_nothing() {
    let rate = Rate::from_mbit(10);
    for policy in [
        Policy::new().with_pace(rate),
        Policy::new().with_limit(rate),
    ] {
        let mut sim = Sim::new(&policy);
        sim.add(1, None);
        sim.run(ms(100));
        sim.write(0, 0);
        sim.run(ms(5_000));
        sim.write(0, usize::MAX);
        sim.run(ms(100));

        // So does a receiver that stops, which shows as completions that do not come.
        sim.flows[0].completes = false;
        sim.run(ms(5_000));
        sim.flows[0].completes = true;
        let (shaper, now, id) = sim.parts(0);
        shaper.complete(now, id);
        shaper.complete(now, id);
        let span = sim.run(ms(1_200));
        assert_near(sim.mbit(0, &span), 10.0, 0.3);
        assert!(sim.excess(0, rate) <= 2 * PACKET + rate.bytes_in(us(50)) as usize);
    }
}

#[test]
fn a_flow_under_its_rate_never_waits() {
    let mut sim = Sim::new(&limit(100, []).with_pace(Rate::from_mbit(10)));
    sim.add(1, None);
    for _ in 0..100 {
        sim.write(0, 64);
        let span = sim.run(us(57));
        assert_eq!(sim.log.last().unwrap().at, span.start);
    }
}

#[test]
fn lateness_is_repaid_at_twice_the_rate_and_up_to_50_ms() {
    let rate = Rate::from_mbit(100);
    for policy in [
        Policy::new().with_pace(rate),
        Policy::new().with_limit(rate),
    ] {
        for (stall, lost) in [(3, 0), (40, 0), (250, 200)] {
            let mut sim = Sim::new(&policy);
            sim.add(1, None);
            let start = sim.run(ms(100)).start;
            sim.now += ms(stall);
            let end = sim.run(ms(900 - stall)).end;
            assert_near(
                sim.mbit(0, &(start..end)),
                (1_000 - lost) as f64 / 10.0,
                0.05,
            );
            let allowance = 2 * PACKET + 2 * rate.bytes_in(us(100)) as usize;
            assert!(sim.excess(0, Rate::from_mbit(200)) <= allowance);
        }
    }
}

/// 200 flows at 5 Mbit/s leave 23 µs for each departure of two packets.
#[test]
fn a_caller_short_of_time_gets_larger_segments_and_keeps_the_rate() {
    for (cost, packets) in [(15, 2), (26, 4), (40, 4)] {
        let mut sim = Sim::new(&Policy::new().with_pace(Rate::from_mbit(5)));
        sim.cost = us(cost);
        for _ in 0..200 {
            sim.add_to(host(1), 0, 1, None);
        }
        sim.run(ms(500));
        let span = sim.run(ms(4_000));
        assert_near(sim.mbit(ALL, &span), 1_000.0, 0.3);
        let largest = sim.sent(ALL).map(|sent| sent.bytes).max();
        assert_eq!(largest, Some(packets * PACKET), "{cost} µs");
    }
}

#[test]
fn late_wake_ups_cost_no_rate() {
    let cases = [
        (Policy::new(), 1, mbit(1_000)),
        (limit(1_100, []), 200, mbit(5)),
        (limit(1_000, []), 80, None),
    ];
    for (policy, flows, pace) in cases {
        let mut sim = Sim::new(&policy);
        sim.oversleep = noisy_sleeps();
        for _ in 0..flows {
            sim.add_to(host(1), 0, 1, pace);
        }
        sim.run(ms(200));
        let span = sim.run(ms(2_000));
        assert_near(sim.mbit(ALL, &span), 1_000.0, 0.2);
    }
}

#[test]
fn a_late_flow_that_runs_dry_for_a_moment_still_catches_up() {
    let mut sim = Sim::new(&Policy::new());
    sim.add(1, mbit(100));
    let start = sim.run(ms(100)).start;
    sim.now += ms(20);
    sim.run(ms(1));
    sim.write(0, 0);
    sim.run(us(100));
    sim.write(0, usize::MAX);
    let end = sim.run(ms(500)).end;
    assert_near(sim.mbit(0, &(start..end)), 100.0, 0.1);
}

#[test]
fn a_new_rate_applies_at_once() {
    let mut sim = Sim::new(&Policy::new());
    sim.add(1, Some(Rate::MIN));
    sim.run(ms(1_500));
    let (shaper, now, id) = sim.parts(0);
    shaper.set_pace(now, id, mbit(100));
    let span = sim.run(ms(100));
    assert!(sim.log[1].at <= span.start + Rate::from_mbit(100).time_for(3_000) + us(50));
    assert_near(sim.mbit(0, &span), 100.0, 0.3);

    let (shaper, now, id) = sim.parts(0);
    shaper.set_pace(now, id, mbit(1));
    let span = sim.run(ms(240));
    assert_eq!(sim.bytes(0, &span), 30_000);
}

#[test]
fn a_rate_that_changes_all_the_time_keeps_its_mean() {
    let mut sim = Sim::new(&Policy::new());
    sim.add(1, None);
    for step in 0..100_000 {
        let (shaper, now, id) = sim.parts(0);
        shaper.set_congestion_rate(now, id, mbit([1, 19][step % 2]));
        sim.run(us(70));
    }
    assert_near(sim.mbit(0, &(sim.log[0].at..sim.now)), 10.0, 0.1);
}

#[test]
fn bytes_out_of_turn_count_but_cannot_silence_a_class_for_long() {
    let mut sim = Sim::new(&limit(10, []));
    let [paced, other] = [sim.add(1, mbit(4)), sim.add(1, None)];
    for step in 0..3_000 {
        let (shaper, now, id) = sim.parts(paced);
        match step % 3 {
            0 => shaper.charge(now, id, Usage::new(375, 1)),
            _ => shaper.charge_class(now, id, Usage::new(100, 1)),
        }
        sim.run(ms(1));
    }
    let span = sim.log[0].at..sim.now;
    assert_near(sim.mbit(paced, &span), 3.0, 1.0);
    assert_near(sim.mbit(other, &span), 10.0 - 4.0 - 0.533, 1.0);

    for _ in 0..100_000 {
        let (shaper, now, id) = sim.parts(paced);
        shaper.charge_class(now, id, Usage::new(1_200, 1));
    }
    sim.run(ms(1_100));
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(ALL, &span), 10.0, 1.0);
}

#[test]
fn a_removed_flow_leaves_nothing_behind() {
    let mut sim = Sim::new(&limit(1, []));
    sim.add(1, mbit(1));
    sim.run(ms(1));
    let (shaper, now, old) = sim.parts(0);
    shaper.remove_flow(now, old);
    assert_eq!(shaper.next_departure(), None);

    let new = sim.add(1, None);
    sim.flows[new].completes = false;
    sim.run(Duration::from_secs(1));
    sim.shapers[0].complete(sim.now, old);
    sim.run(Duration::from_secs(1));
    assert_eq!(
        sim.sent(new).count(),
        2,
        "the old id must not reach the new flow"
    );
}

#[test]
fn a_flow_that_seals_nothing_does_not_starve_the_rest() {
    let mut sim = Sim::new(&Policy::new());
    let [empty, other] = [sim.add(1, None), sim.add(1, None)];
    let (shaper, now, _) = sim.parts(empty);
    let mut turns = 0;
    for _ in 0..100 {
        shaper.begin_batch();
        while let Some(departure) = shaper.next(now) {
            let bytes = if departure.tag == other { PACKET } else { 0 };
            turns += bytes / PACKET;
            shaper.sealed(now, departure.flow, Usage::new(bytes, bytes / PACKET), true);
            shaper.complete(now, departure.flow);
        }
    }
    assert_eq!(turns, 100);
}
