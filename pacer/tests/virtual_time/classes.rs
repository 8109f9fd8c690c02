//! The class tree on one core.

use std::time::Duration;

use carousel_pacer::{Class, Match, Policy, Rate, ShaperConfig, WheelConfig};

use crate::sim::*;

#[test]
fn a_limit_is_shared_equally_and_never_overshot() {
    let mut sim = Sim::new(&limit(400, []));
    for flow in 0..80 {
        sim.add(1, (flow < 10).then_some(Rate::from_mbit(2)));
    }
    let span = sim.run(ms(2_400));
    assert_near(sim.mbit(ALL, &span), 400.0, 0.01);
    for flow in 0..80 {
        assert_near(
            sim.mbit(flow, &span),
            if flow < 10 { 2.0 } else { 380.0 / 70.0 },
            0.5,
        );
    }
    assert!(sim.excess(ALL, Rate::from_mbit(400)) <= 2 * PACKET + 2_500);
}

#[test]
fn weights_hold_and_a_share_that_is_given_up_is_reused() {
    let mut sim = Sim::new(&limit(
        400,
        [1, 2, 5].map(|port| class(port).with_weight(port.into())),
    ));
    for port in [5, 2, 1, 1, 1] {
        sim.add(port, None);
    }
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(0, &span), 250.0, 0.1);
    assert_near(sim.mbit(1, &span), 100.0, 0.1);
    assert_near(sim.mbit(2..5, &span), 50.0, 0.2);

    sim.write(0, 0);
    let span = sim.run(ms(20));
    assert_near(sim.mbit(1, &span), 400.0 * 2.0 / 3.0, 2.0);
}

#[test]
fn a_heavy_class_is_interleaved_with_many_light_ones() {
    // The case that sets WF²Q apart: fair queueing alone sends the heavy class's turns in a row.
    let classes = (1..=21).map(|port| class(port).with_weight(if port == 1 { 20 } else { 1 }));
    let mut sim = Sim::new(&limit(100, classes));
    for port in 1..=21 {
        sim.add(port, None);
    }
    sim.run(ms(1_000));
    assert!(sim.excess(0, Rate::from_mbit(50)) <= 2 * 3_000);
    assert!(sim.excess(1..21, Rate::from_mbit(50)) <= 2 * 3_000);
}

#[test]
fn priority_is_strict_up_to_a_ceiling() {
    let high = class(1).with_priority(1).with_rate(Rate::from_mbit(30));
    let mut sim = Sim::new(&limit(100, [high, class(2).with_priority(-1)]));
    let [high, low, unmatched] = [1, 2, 3].map(|port| sim.add(port, None));
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(high, &span), 30.0, 0.2);
    assert_near(sim.mbit(unmatched, &span), 70.0, 0.2);
    assert_eq!(sim.bytes(low, &span), 0);
}

#[test]
fn a_prioritised_response_does_not_wait_for_bulk() {
    let wheel = WheelConfig::new().with_granularity(us(1));
    let policy = limit(400, [class(1).with_priority(1)]);
    let mut sim = Sim::with(ShaperConfig::new().with_wheel(wheel), &policy, 1);
    let [rpc, _bulk] = [sim.add(1, None), sim.add(2, None)];
    for _ in 0..2_000 {
        sim.write(rpc, 2_000);
        let (asked, before) = (sim.now, sim.log.len());
        sim.run(us(137));
        let response = sim.log[before..].iter().find(|sent| sent.flow == rpc);
        assert_eq!(response.map(|sent| sent.at), Some(asked));
    }
    assert_near(sim.mbit(ALL, &(sim.log[0].at..sim.now)), 400.0, 0.2);
    assert!(sim.excess(ALL, Rate::from_mbit(400)) <= 12_000 + 2 * 2_000);
}

#[test]
fn the_tightest_of_sixteen_nested_ceilings_holds() {
    let classes = (1..=16).map(|port: u16| {
        let class = class(port).with_rate(Rate::from_mbit(20 + u64::from(port.abs_diff(9))));
        if port == 1 {
            class
        } else {
            class.with_parent((port - 1).to_string())
        }
    });
    let mut sim = Sim::new(&limit(100, classes));
    sim.add(16, None);
    let span = sim.run(ms(1_200));
    assert_near(sim.mbit(0, &span), 20.0, 0.1);
}

#[test]
fn each_peer_has_its_own_instance_and_keeps_it_across_connections() {
    let viewers = class(1).per_peer().with_rate(Rate::from_mbit(12));
    let mut sim = Sim::new(&limit(1_000, [viewers]));
    for peer in [1, 1, 1, 2] {
        sim.add_to(host(peer), 0, 1, None);
    }
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(0..3, &span), 12.0, 0.1);
    assert_near(sim.mbit(3, &span), 12.0, 0.1);

    let (shaper, now, id) = sim.parts(2);
    shaper.set_peer(now, id, "::ffff:10.0.0.2".parse().unwrap());
    let span = sim.run(ms(1_000));
    assert_near(sim.mbit(2..4, &span), 12.0, 0.3);

    for _ in 0..1_000 {
        let flow = sim.add_to(host(3), 0, 1, None);
        sim.run(us(500));
        let (shaper, now, id) = sim.parts(flow);
        shaper.remove_flow(now, id);
    }
    assert_near(sim.mbit(4..1_004, &(span.end..sim.now)), 12.0, 1.0);
}

#[test]
fn a_class_sets_the_pace_of_its_flows_and_overhead_is_charged() {
    let classes = [
        Class::new("slow").with_pace(Rate::from_mbit(8)),
        class(1).with_parent("slow"),
    ];
    let mut sim = Sim::new(&limit(40, classes).with_overhead(500));
    let [paced, other] = [1, 2].map(|port| sim.add(port, None));
    let span = sim.run(ms(2_000));
    assert_near(sim.mbit(paced, &span), 6.0, 0.3);
    assert_near(sim.mbit(other, &span), 24.0, 0.3);
}

#[test]
fn a_chosen_class_outlasts_policies() {
    let gold = |rate| Class::new("Gold").with_rate(Rate::from_mbit(rate));
    let rest = || {
        Class::new("rest")
            .with_rate(Rate::from_mbit(6))
            .with_match(Match::new())
    };
    let mut sim = Sim::new(&limit(100, [gold(24), rest()]));
    sim.add(1, None);
    let (shaper, now, id) = sim.parts(0);
    shaper.set_class(now, id, "gold").unwrap();
    let error = shaper.set_class(now, id, "lead").unwrap_err();
    assert_eq!(error.to_string(), "the policy has no class named \"lead\"");

    for (classes, expected) in [
        (vec![rest(), gold(24)], 24.0),
        (vec![rest()], 6.0),
        (vec![gold(48)], 48.0),
    ] {
        sim.set_policy(&limit(100, classes));
        let span = sim.run(ms(1_000));
        assert_near(sim.mbit(0, &span), expected, 0.5);
    }
}

#[test]
fn a_new_ceiling_is_in_force_within_one_burst() {
    let policies: [fn(Rate) -> Policy; 2] = [
        |rate| Policy::new().with_limit(rate),
        |rate| limit(1_000, [class(1).with_rate(rate)]),
    ];
    for policy in policies {
        let mut sim = Sim::new(&policy(Rate::MIN));
        sim.add(1, None);
        sim.run(ms(700));
        for rate in [90, 2, 50].map(Rate::from_mbit) {
            sim.set_policy(&policy(rate));
            let start = sim.now;
            for elapsed in (1..=100).map(Duration::from_millis) {
                let end = sim.run(ms(1)).end;
                let off = sim
                    .bytes(0, &(start..end))
                    .abs_diff(rate.bytes_in(elapsed) as usize);
                assert!(
                    off <= 3_000 + rate.bytes_in(us(50)) as usize,
                    "{rate}: {off}"
                );
            }
        }
    }
}

#[test]
fn replacing_the_policy_again_and_again_gives_no_extra_bursts() {
    let policy = limit(100, [class(1).per_peer().with_rate(Rate::from_mbit(1))]);
    let mut sim = Sim::new(&policy);
    sim.add(1, None);
    for _ in 0..2_400 {
        sim.set_policy(&policy);
        sim.run(ms(1));
    }
    assert_near(sim.mbit(0, &(sim.log[0].at..sim.now)), 1.0, 1.0);
}
