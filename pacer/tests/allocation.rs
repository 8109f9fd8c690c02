//! Once warm, the packet path leaves the heap alone.

use std::time::Duration;

use carousel_pacer::{
    Class, FlowKey, Match, Policy, Protocol, Rate, Shaper, ShaperConfig, Timestamp, Usage, Wheel,
    WheelConfig, WheelKind,
};

const KINDS: [WheelKind; 2] = [WheelKind::Flat, WheelKind::MultiLevel];

/// Runs `step` a number of times to warm up, and counts the allocations of as many more.
fn allocations_once_warm(mut step: impl FnMut()) -> u64 {
    let mut run = || (0..50_000).for_each(|_| step());
    run();
    allocation_counter::measure(run).count_total
}

#[test]
fn a_wheel_does_not_allocate() {
    for kind in KINDS {
        let mut wheel = Wheel::new(WheelConfig::new().with_kind(kind));
        for gap in (100..2_100).map(Duration::from_micros) {
            wheel.insert(Timestamp::ZERO + gap, gap).unwrap();
        }
        let count = allocations_once_warm(|| {
            let now = wheel.next_departure().unwrap();
            let gap = wheel.pop(now).unwrap();
            wheel.insert(now + gap, gap).unwrap();
        });
        assert_eq!(count, 0, "{kind:?}");
    }
}

#[test]
fn a_shaper_with_classes_and_changing_rates_does_not_allocate() {
    let classes = (1..=4).map(|port: u16| {
        Class::new(port.to_string())
            .with_weight(port.into())
            .with_rate(Rate::from_mbit(300))
            .with_match(Match::new().with_port(port))
    });
    let policy = Policy::new().with_limit(Rate::from_gbit(1));
    let policy = policy.with_classes(classes).unwrap();
    for kind in KINDS {
        let config = ShaperConfig::new().with_wheel(WheelConfig::new().with_kind(kind));
        let (mut shaper, mut now) = (Shaper::new(config, &policy), Timestamp::ZERO);
        for number in 0..200u8 {
            let peer = [10, 0, 0, number / 2].into();
            let key = FlowKey::new(Protocol::Udp, peer, u16::from(number % 5));
            let flow = shaper.add_flow(now, (), key);
            shaper.set_backlogged(now, flow, true);
        }
        let mut segments = 0;
        let count = allocations_once_warm(|| {
            now = now.max(shaper.next_departure().unwrap());
            shaper.begin_batch();
            while let Some(departure) = shaper.next(now) {
                let flow = departure.flow;
                shaper.sealed(now, flow, Usage::new(departure.budget, 2), true);
                shaper.complete(now, flow);
                segments += 1;
                shaper.set_congestion_rate(now, flow, Some(Rate::from_mbit(2 + segments % 19)));
            }
        });
        assert!(segments > 50_000);
        assert_eq!(count, 0, "{kind:?}");
    }
}
