//! One ceiling across hosts that hear of each other late.

use std::time::Duration;

use carousel_pacer::{Class, FleetMember, FleetReport, Policy, Rate, ShaperConfig, Timestamp};

use crate::sim::*;

/// Hosts as fluids, which take their rounds in turn and read reports that are a round old at most.
struct Fleet {
    now: Timestamp,
    ceiling: Rate,
    /// Each with what it would send, in Mbit/s.
    hosts: Vec<(FleetMember, f64)>,
    shares: Vec<f64>,
    reports: Vec<Option<FleetReport>>,
    /// The highest total so far.
    peak: f64,
}

impl Fleet {
    fn new(ceiling: Rate, demands: impl IntoIterator<Item = f64>) -> Self {
        let hosts = demands.into_iter();
        let hosts: Vec<_> = hosts.map(|it| (FleetMember::new(ceiling), it)).collect();
        Self {
            now: Timestamp::ZERO,
            ceiling,
            shares: vec![in_mbit(FleetMember::starting_share(ceiling)); hosts.len()],
            reports: vec![None; hosts.len()],
            hosts,
            peak: 0.0,
        }
    }

    fn run(&mut self, rounds: usize) {
        let count = self.hosts.len();
        for host in (0..count).cycle().take(rounds * count) {
            self.now += ROUND / count as u32;
            self.reports[host] = None;
            let others: Vec<_> = self.reports.iter().flatten().copied().collect();
            let used = Rate::from_bits_per_second((self.sent(host) * 1e6) as u64);
            let report = self.hosts[host]
                .0
                .round(self.now, self.ceiling, used, &others);
            (self.reports[host], self.shares[host]) = (Some(report), in_mbit(report.share));
            self.peak = self.peak.max(self.total());
        }
    }

    fn sent(&self, host: usize) -> f64 {
        self.hosts[host].1.min(self.shares[host])
    }

    fn total(&self) -> f64 {
        (0..self.hosts.len()).map(|host| self.sent(host)).sum()
    }
}

fn in_mbit(rate: Rate) -> f64 {
    rate.bits_per_second() as f64 / 1e6
}

const ROUND: Duration = Duration::from_millis(250);
const HUNGRY: f64 = f64::INFINITY;

#[test]
fn a_thousand_hosts_converge_within_two_seconds() {
    // Half want 10 to 90 Mbit/s, 50 on average, which leaves 150 for each of the rest.
    let demand = |host: usize| [10.0 + (host / 2 % 5) as f64 * 20.0, HUNGRY][host % 2];
    let mut fleet = Fleet::new(Rate::from_gbit(100), (0..1_000).map(demand));
    // From a cold start, and after the two halves swap their demands.
    for shift in [0, 1] {
        for (number, host) in fleet.hosts.iter_mut().enumerate() {
            host.1 = demand(number + shift);
        }
        fleet.run(8);
        assert_near(fleet.total(), 100_000.0, 1.0);
        for host in 0..1_000 {
            assert_near(fleet.sent(host), demand(host + shift).min(150.0), 2.0);
        }
    }
}

#[test]
fn a_host_that_wakes_takes_only_what_the_others_have_given_up() {
    let mut fleet = Fleet::new(Rate::from_mbit(300), [HUNGRY, 40.0, 0.0]);
    fleet.run(12);
    assert_near(fleet.sent(0), 260.0, 0.1);
    fleet.hosts[2].1 = HUNGRY;
    fleet.run(4);
    assert_near(fleet.sent(2), 130.0, 0.1);
    assert!(fleet.peak <= 303.0, "{}", fleet.peak);
}

#[test]
fn a_store_that_comes_back_empty_raises_nobody() {
    let mut fleet = Fleet::new(Rate::from_mbit(300), [HUNGRY, HUNGRY, 40.0]);
    fleet.run(12);
    fleet.reports.fill(None);
    fleet.hosts.iter_mut().for_each(|it| it.0.lose_contact());
    fleet.run(12);
    assert_near(fleet.total(), 300.0, 0.1);
    assert!(fleet.peak <= 303.0, "{}", fleet.peak);
}

#[test]
fn shares_that_stand_still_add_up_to_less_than_a_tenth_over() {
    for demands in [[99.0, 99.0, 99.0], [80.0, 90.0, HUNGRY], [0.0, 0.0, 290.0]] {
        let mut fleet = Fleet::new(Rate::from_mbit(300), demands);
        fleet.run(20);
        assert!(fleet.shares.iter().sum::<f64>() < 330.0, "{demands:?}");
    }
}

#[test]
fn a_shaper_holds_a_fleet_class_to_its_share_on_any_cores_and_across_policies() {
    let video = |rate| class(1).with_rate(Rate::from_mbit(rate)).fleet();
    let policy = |classes: Vec<Class>| Policy::new().with_classes(classes).unwrap();
    for cores in [1, 2] {
        let mut sim = Sim::with(ShaperConfig::new(), &policy(vec![video(200)]), cores);
        for core in 0..cores {
            sim.add_on(core, 1, None);
        }
        let assert_mbit = |sim: &mut Sim, expected| {
            sim.run(ms(100));
            let span = sim.run(ms(1_000));
            assert_near(sim.mbit(ALL, &span), expected, 1.0);
        };
        assert_mbit(&mut sim, 10.0);
        for shaper in &mut sim.shapers {
            shaper.set_fleet_share(sim.now, "1", Rate::from_mbit(70));
        }
        assert_mbit(&mut sim, 70.0);
        sim.set_policy(&policy(vec![class(2), video(100)]));
        assert_mbit(&mut sim, 70.0);
        sim.set_policy(&policy(vec![video(30)]));
        assert_mbit(&mut sim, 30.0);
        sim.set_policy(&policy(vec![class(1).with_rate(Rate::from_mbit(90))]));
        assert_mbit(&mut sim, 90.0);
    }
}
