use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const KINDS: [WheelKind; 2] = [WheelKind::Flat, WheelKind::MultiLevel];

fn at(micros: u64) -> Timestamp {
    Timestamp::from_nanos(micros * 1_000)
}

fn config(kind: WheelKind) -> WheelConfig {
    WheelConfig::new()
        .with_kind(kind)
        .with_granularity(Duration::from_micros(1))
}

#[test]
fn a_flat_wheel_matches_a_sorted_map() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut wheel = Wheel::new(config(WheelKind::Flat).with_horizon(Duration::from_millis(10)));
    let mut model = BTreeMap::new();
    let mut now = 0;
    for id in 0..100_000u32 {
        let spread = [3, 100, 10_000][id as usize / 5_000 % 3];
        let due = now + rng.random_range(0..=spread);
        wheel.insert(at(due), id).unwrap();
        model.insert((due, id), ());
        if rng.random_ratio(1, 40) {
            now += rng.random_range(0..=spread);
            while let Some(id) = wheel.pop(at(now)) {
                let (due, expected) = model.pop_first().unwrap().0;
                assert!(id == expected && due <= now);
            }
            assert!(model.keys().next().is_none_or(|&(due, _)| due > now));
        }
        assert_eq!(wheel.len(), model.len());
        assert_eq!(wheel.next_departure(), model.keys().next().map(|k| at(k.0)));
    }
}

#[test]
fn entries_at_any_distance_leave_within_their_tolerance() {
    for kind in KINDS {
        let mut rng = StdRng::seed_from_u64(2);
        let mut wheel = Wheel::new(config(kind));
        let (mut now, mut left) = (at(0), 0);
        let farthest = if kind == WheelKind::Flat { 23 } else { 42 };
        while left < 30_000 {
            while wheel.len() < 300 {
                let [wait, tolerance] = [farthest, 16].map(|most| {
                    let bits = rng.random_range(0..most);
                    Duration::from_micros(rng.random_range(0..1 << bits))
                });
                let entry = (now + wait, tolerance);
                wheel.insert_within(entry.0, tolerance, entry).unwrap();
            }
            let next = wheel.next_departure().unwrap();
            assert!(next >= now);
            now = next;
            let entry @ (due, tolerance) = wheel.pop(now).unwrap();
            if due > now {
                wheel.insert_within(due, tolerance, entry).unwrap();
            } else {
                assert!(now <= due + tolerance, "{kind:?}");
                left += 1;
            }
        }
    }
}

#[test]
fn past_the_horizon_an_entry_is_held_or_refused() {
    for kind in KINDS {
        let config = config(kind).with_horizon(Duration::from_micros(100));
        let mut wheel = Wheel::new(config);
        wheel.insert(Timestamp::from_nanos(u64::MAX), 1).unwrap();
        assert_eq!(wheel.next_departure(), Some(at(100)));

        let mut wheel = Wheel::new(config.with_overflow(Overflow::Refuse));
        assert_eq!(wheel.insert(at(101), 1), Err(1));
        assert_eq!(wheel.pop(at(1)), None);
        assert_eq!(wheel.insert(at(101), 1), Ok(()));
    }
}

#[test]
fn cancelled_entries_never_leave_and_the_others_do() {
    for kind in KINDS {
        let mut rng = StdRng::seed_from_u64(3);
        let mut wheel = Wheel::new(config(kind));
        let mut places: Vec<_> = (0..2_000)
            .map(|id| wheel.hold(at(rng.random_range(0..40)), Duration::ZERO, id))
            .collect();
        for id in (0..2_000).filter(|id| id % 3 != 0) {
            let moved: usize = wheel.cancel(places[id]);
            places[moved] = places[id];
        }
        let mut left: Vec<_> = std::iter::from_fn(|| wheel.pop(at(40))).collect();
        left.sort_unstable();
        assert!(left.into_iter().eq((0..2_000).step_by(3)));
    }
}

#[test]
fn a_steady_load_allocates_nothing_and_costs_under_ten_bytes_an_entry() {
    let mut wheel = Wheel::new(config(WheelKind::Flat).with_horizon(Duration::from_millis(1)));
    for id in 0..200_000u64 {
        wheel.insert(at(id % 1_000), id).unwrap();
    }
    let mut sizes = Vec::new();
    for now in 0..3_000 {
        while let Some(id) = wheel.pop(at(now)) {
            wheel.insert(at(now + 1_000), id).unwrap();
        }
        sizes.push(wheel.allocated_bytes());
    }
    assert_eq!(sizes[0], sizes[2_999]);
    assert!(sizes[0] < 10 * wheel.len(), "{}", sizes[0]);
}
