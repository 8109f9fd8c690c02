//! The results of the SENIC paper.

use std::num::NonZeroU32;
use std::time::Duration;

use carousel_pacer::{Policy, Rate, ShaperConfig, WheelConfig, WheelKind};

use crate::sim::*;

/// A 10 Gbit/s link with a class for each rate, which sends packet by packet.
fn link(rates: &[Rate], granularity: Duration) -> Sim {
    let policy: Policy = limit(
        10_000,
        (1..)
            .zip(rates)
            .map(|(port, &rate)| class(port).with_rate(rate)),
    );
    let wheel = WheelConfig::new()
        .with_kind(WheelKind::Flat)
        .with_granularity(granularity)
        .with_horizon(ms(15));
    let config = ShaperConfig::new()
        .with_wheel(wheel)
        .with_burst(NonZeroU32::MIN);
    let mut sim = Sim::with(config, &policy, 1);
    for port in 1..=rates.len() {
        sim.add(port as u16, None);
    }
    sim
}

#[test]
fn figure_4_schedule() {
    let mut sim = link(
        &[Rate::from_gbit(4), Rate::from_gbit(2)],
        Duration::from_nanos(100),
    );
    sim.run(us(6_000));
    // The figure counts time in bytes at link speed, and repeats every 7,500.
    let byte_times = sim
        .log
        .iter()
        .map(|sent| (sent.at.as_nanos() * 10 / 8, sent.flow));
    let figure = (0..1_000)
        .flat_map(|n| [(0, 0), (1_500, 1), (3_750, 0)].map(|(at, class)| (n * 7_500 + at, class)));
    assert_eq!(byte_times.len(), 3_000);
    for (sent, expected) in byte_times.zip(figure) {
        assert_eq!(sent, expected);
    }
}

#[test]
fn table_3_accuracy() {
    // Classes, Mbit/s each, and the paper's standard deviation in ns and relative error.
    for (classes, rate, deviation, error) in [
        (500, 1, 7_100.0, 3.1e-6),
        (1, 10, 233.0, 1.5e-6),
        (10, 10, 240.0, 1.5e-6),
        (100, 10, 1_300.0, 2.3e-5),
        (1, 100, 87.0, 1.7e-7),
        (10, 100, 173.0, 1.6e-6),
        (1, 1_000, 161.0, 3.5e-4),
        (3, 1_000, 191.0, 3.8e-4),
    ] {
        let rate = Rate::from_mbit(rate);
        let mut sim = link(&vec![rate; classes], Duration::from_nanos(10));
        sim.run(rate.time_for(100 * PACKET as u64));
        let times: Vec<_> = sim
            .sent(classes / 2)
            .map(|sent| sent.at.as_nanos() as f64)
            .collect();
        let gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let mean = gaps.iter().sum::<f64>() / gaps.len() as f64;
        let variance = gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f64>() / gaps.len() as f64;
        println!(
            "{classes} x {rate}: {mean} ns, deviation {} ns",
            variance.sqrt()
        );
        assert_near(
            mean,
            rate.time_for(PACKET as u64).as_nanos() as f64,
            error * 100.0,
        );
        assert!(variance.sqrt() <= deviation);
    }
}

#[test]
fn oversubscribed_ceilings_share_in_their_ratio() {
    let mut sim = link(&[9, 6, 5].map(Rate::from_gbit), us(1));
    let span = sim.run(ms(20));
    for (flow, expected) in [4_500.0, 3_000.0, 2_500.0].into_iter().enumerate() {
        assert_near(sim.mbit(flow, &span), expected, 0.1);
    }
}
