//! One policy across several shapers.

use carousel_pacer::{Policy, Rate, ShaperConfig};

use crate::sim::*;

fn cores(cores: usize, policy: &Policy) -> Sim {
    let mut sim = Sim::with(ShaperConfig::new(), policy, cores);
    sim.oversleep = noisy_sleeps();
    sim
}

#[test]
fn flows_share_equally_however_they_are_spread() {
    for spread in [&[40, 40][..], &[79, 1], &[50, 20, 7, 3]] {
        let mut sim = cores(spread.len(), &limit(400, []));
        for (core, &flows) in spread.iter().enumerate() {
            for _ in 0..flows {
                sim.add_on(core, 1, None);
            }
        }
        sim.run(ms(200));
        let span = sim.run(ms(2_000));
        assert_near(sim.mbit(ALL, &span), 400.0, 0.3);
        for flow in 0..80 {
            assert_near(sim.mbit(flow, &span), 5.0, 1.5);
        }
    }
}

#[test]
fn weights_hold_and_a_share_that_is_given_up_is_reused_within_200_ms() {
    let mut sim = cores(
        2,
        &limit(
            400,
            [1, 2, 5].map(|port| class(port).with_weight(port.into())),
        ),
    );
    for (core, port) in [(0, 5), (1, 2), (0, 1), (1, 1), (1, 1)] {
        sim.add_on(core, port, None);
    }
    sim.run(ms(200));
    let span = sim.run(ms(2_000));
    for (flow, share) in [250.0, 100.0, 50.0 / 3.0, 50.0 / 3.0, 50.0 / 3.0]
        .into_iter()
        .enumerate()
    {
        assert_near(sim.mbit(flow, &span), share, 1.0);
    }
    sim.write(0, 0);
    sim.run(ms(100));
    let span = sim.run(ms(100));
    assert_near(sim.mbit(1, &span), 400.0 * 2.0 / 3.0, 3.0);
}

#[test]
fn what_paced_flows_leave_goes_to_other_cores() {
    for (ceiling, pace, flows) in [(400, 5_000, 30), (400, 100_000, 1), (2, 100, 3)] {
        let mut sim = cores(2, &limit(ceiling, []));
        let hungry = sim.add_on(1, 1, None);
        for _ in 0..flows {
            sim.add_on(0, 1, Some(Rate::from_kbit(pace)));
        }
        sim.run(ms(500));
        let span = sim.run(ms(4_800));
        let paced = (pace * flows) as f64 / 1e3;
        assert_near(sim.mbit(1..99, &span), paced, 1.0);
        assert_near(sim.mbit(hungry, &span), ceiling as f64 - paced, 1.5);
    }
}

#[test]
fn idle_cores_keep_one_percent_and_sleep() {
    let mut sim = cores(3, &limit(100, []));
    sim.add_on(0, 1, None);
    sim.run(ms(100));
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(0, &span), 99.0, 0.4);
    assert_eq!(sim.shapers[1].next_departure(), None);

    let late = sim.add_on(1, 1, None);
    sim.run(ms(100));
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(late, &span), 49.5, 1.0);

    sim.write(0, 0);
    sim.write(late, 0);
    sim.run(ms(200));
    assert!(
        sim.shapers
            .iter()
            .all(|shaper| shaper.next_departure().is_none())
    );
}

#[test]
fn a_peer_has_one_ceiling_on_all_cores() {
    let mut sim = cores(
        4,
        &limit(1_000, [class(1).per_peer().with_rate(Rate::from_mbit(24))]),
    );
    for (peer, core) in [(1, 0), (1, 1), (1, 1), (2, 3)] {
        sim.add_to(host(peer), core, 1, None);
    }
    sim.run(ms(100));
    let span = sim.run(ms(2_000));
    for (flow, share) in [8.0, 8.0, 8.0, 24.0].into_iter().enumerate() {
        assert_near(sim.mbit(flow, &span), share, 1.0);
    }
}

#[test]
fn a_prioritised_response_does_not_wait_for_bulk_on_another_core() {
    let mut sim = Sim::with(
        ShaperConfig::new(),
        &limit(400, [class(1).with_priority(1)]),
        2,
    );
    let [rpc, _bulk] = [sim.add_on(0, 1, None), sim.add_on(1, 2, None)];
    let mut start = sim.now;
    for request in 0..3_000 {
        sim.write(rpc, 2_000);
        let (asked, before) = (sim.now, sim.log.len());
        sim.run(us(500));
        let response = sim.log[before..].iter().find(|sent| sent.flow == rpc);
        match request {
            ..400 => start = sim.now,
            _ => assert_eq!(response.map(|sent| sent.at), Some(asked)),
        }
    }
    assert_near(sim.mbit(ALL, &(start..sim.now)), 400.0, 0.5);
}

#[test]
fn flows_that_come_and_go_overshoot_by_at_most_the_stated_burst() {
    let rate = Rate::from_mbit(100);
    for period in [7, 20, 33, 90, 250] {
        let mut sim = Sim::with(ShaperConfig::new(), &limit(100, []), 4);
        for core in 0..4 {
            sim.add_on(core, 1, None);
        }
        for step in 0..4_000 / period {
            for flow in 1..4 {
                sim.write(flow, [0, usize::MAX][step as usize % 2]);
            }
            sim.run(ms(period));
        }
        let excess = rate.time_for(sim.excess(ALL, rate) as u64);
        assert!(excess <= ms(100), "period {period}: {excess:?}");
    }
}

#[test]
fn a_new_policy_and_a_core_that_leaves_are_followed() {
    let mut sim = cores(2, &limit(100, []));
    for core in [0, 0, 0, 1] {
        sim.add_on(core, 1, None);
    }
    sim.run(ms(300));
    sim.set_policy(&limit(100, [class(1).with_rate(Rate::from_mbit(40))]));
    sim.run(ms(100));
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(0..3, &span), 30.0, 1.0);
    assert_near(sim.mbit(3, &span), 10.0, 1.0);

    // First it is stuck, and then it is gone.
    let mut stuck = sim.shapers.pop();
    for wait in [400, 100] {
        sim.run(ms(wait));
        let span = sim.run(ms(1_000));
        assert_near(sim.mbit(ALL, &span), 39.6, 0.5);
        drop(stuck.take());
    }
}
