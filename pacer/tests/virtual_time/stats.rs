//! What a shaper counts.

use carousel_pacer::{Class, Policy, Usage};

use crate::sim::*;

#[test]
fn classes_count_what_is_under_them_across_peers_and_policies() {
    let classes = [
        Class::new("video"),
        class(1).with_parent("video").per_peer(),
        class(2).with_parent("video"),
    ];
    let mut sim = Sim::new(&limit(50, classes.clone()));
    for port in [1, 1, 2, 3] {
        sim.add(port, None);
    }
    let start = sim.run(ms(50)).start;
    sim.set_policy(&limit(80, classes.into_iter().rev()));
    let span = start..sim.run(ms(50)).end;
    for flow in [0, 2] {
        let (shaper, now, id) = sim.parts(flow);
        shaper.charge_class(now, id, Usage::new(7, 1));
        shaper.remove_flow(now, id);
    }
    let shaper = &sim.shapers[0];
    for (stats, flows, extra, left) in [
        (shaper.class_stats("1").unwrap(), 0..2, 7, 1),
        (shaper.class_stats("2").unwrap(), 2..3, 7, 0),
        (shaper.class_stats("Video").unwrap(), 0..3, 14, 1),
    ] {
        let bytes = sim.bytes(flows, &span) as u64 + extra;
        assert_eq!((stats.bytes, stats.flows), (bytes, left));
    }
    assert_eq!(shaper.class_stats("3"), None);
}

#[test]
fn a_flow_has_at_most_two_segments_in_the_shaper() {
    let mut sim = Sim::new(&Policy::new());
    let [held, free] = [sim.add(1, mbit(10)), sim.add(1, mbit(10))];
    sim.flows[held].completes = false;
    sim.run(ms(100));
    assert_eq!(sim.shapers[0].segments(), 2 + 1);
    sim.write(free, 0);
    assert_eq!(sim.shapers[0].segments(), 2);
    let (shaper, now, id) = sim.parts(held);
    shaper.remove_flow(now, id);
    assert_eq!(shaper.segments(), 0);
}

#[test]
fn lateness_counts_from_the_stamp() {
    // Segments are 1 ms apart.
    for (policy, pace, late) in [
        (Policy::new(), mbit(24), us(300)),
        (limit(24, []), None, us(300)),
    ] {
        let mut sim = Sim::new(&policy);
        sim.add(1, pace);
        sim.run(us(500));
        let (shaper, now, _) = sim.parts(0);
        shaper.begin_batch();
        assert_eq!(shaper.next(now + us(800)).unwrap().lateness, late);
    }
}
