use std::collections::VecDeque;

use carousel_pacer::Allocator;
use carousel_rx_shaper::{FlowId, Shares};

use super::*;

/// Senders that use their credit as soon as they have data, on the cores of one receiver.
struct Bed {
    cores: Vec<Shares<usize>>,
    senders: Vec<Sender>,
    now: Timestamp,
    /// The longest that a queue before the receiver would have been, draining at 220 Mbit/s.
    worst_queue: usize,
    queue: usize,
}

struct Sender {
    core: usize,
    flow: FlowId,
    round_trip: Duration,
    /// Grants, with when their bytes can arrive.
    grants: VecDeque<(Timestamp, usize)>,
    credit: usize,
    data: usize,
    received: usize,
}

const STEP: Duration = Duration::from_micros(50);
const ENDLESS: usize = usize::MAX;

impl Bed {
    fn new(policy: &Policy, cores: usize) -> Self {
        let allocators = Allocator::for_cores(cores).into_iter();
        Self {
            cores: allocators
                .map(|allocator| Shares::new(policy, Some(allocator)))
                .collect(),
            senders: Vec::new(),
            now: Timestamp::ZERO,
            worst_queue: 0,
            queue: 0,
        }
    }

    fn add(&mut self, core: usize, round_trip: Duration, data: usize) {
        let (shares, tag) = (&mut self.cores[core], self.senders.len());
        let credit = shares.first_window(PACKET);
        self.senders.push(Sender {
            core,
            flow: shares.add_flow(self.now, tag, key(tag + 1), PACKET, credit),
            round_trip,
            grants: VecDeque::new(),
            credit,
            data,
            received: 0,
        });
    }

    fn step(&mut self) {
        self.now += STEP;
        self.queue = self
            .queue
            .saturating_sub(Rate::from_mbit(220).bytes_in(STEP) as usize);
        for sender in &mut self.senders {
            while let Some((_, bytes)) = sender.grants.pop_front_if(|(at, _)| *at <= self.now) {
                sender.credit += bytes;
            }
            let bytes = sender.credit.min(sender.data);
            if bytes > 0 {
                (sender.credit, sender.data) = (sender.credit - bytes, sender.data - bytes);
                sender.received += bytes;
                self.queue += bytes;
                self.cores[sender.core].arrived(self.now, sender.flow, bytes);
            }
        }
        self.worst_queue = self.worst_queue.max(self.queue);
        for core in &mut self.cores {
            while let Some(grant) = core.next(self.now) {
                let sender = &mut self.senders[grant.tag];
                sender
                    .grants
                    .push_back((self.now + sender.round_trip, grant.bytes));
            }
        }
    }

    /// Each sender's rate over the next `span`, in Mbit/s.
    fn run(&mut self, span: Duration) -> Vec<f64> {
        self.senders
            .iter_mut()
            .for_each(|sender| sender.received = 0);
        let end = self.now + span;
        while self.now < end {
            self.step();
        }
        self.senders
            .iter()
            .map(|sender| mbit(sender.received, span))
            .collect()
    }
}

#[test]
fn a_hundred_senders_get_equal_shares_and_do_not_arrive_together() {
    let mut bed = Bed::new(&limit(200), 1);
    (0..100).for_each(|_| bed.add(0, STEP, ENDLESS));
    bed.run(ms(200));
    bed.worst_queue = 0;
    assert_near(&bed.run(ms(1000)), &[2.0; 100], 0.02);
    assert!(bed.worst_queue < 10_000, "{}", bed.worst_queue);
}

#[test]
fn the_round_trip_does_not_decide_the_share() {
    let mut bed = Bed::new(&limit(90), 1);
    [0, 20, 200]
        .into_iter()
        .for_each(|millis| bed.add(0, ms(millis), ENDLESS));
    bed.run(ms(4000));
    assert_near(&bed.run(ms(12_000)), &[30.0; 3], 0.01);
}

#[test]
fn a_sender_regains_its_share_after_its_path_gets_longer() {
    let mut bed = Bed::new(&limit(50), 1);
    bed.add(0, ms(1), ENDLESS);
    bed.run(ms(1000));
    bed.senders[0].round_trip = ms(80);
    bed.run(ms(12_000));
    assert_near(&bed.run(ms(1000)), &[50.0], 0.01);
}

#[test]
fn shares_follow_senders_as_they_idle_return_and_leave() {
    let mut bed = Bed::new(&limit(60), 1);
    (0..3).for_each(|_| bed.add(0, ms(2), ENDLESS));
    let settled = |bed: &mut Bed| {
        bed.run(ms(50));
        bed.run(ms(500))
    };
    bed.cores[0].set_pace(bed.now, bed.senders[2].flow, Some(Rate::from_mbit(10)));
    assert_near(&settled(&mut bed), &[25.0, 25.0, 10.0], 0.01);
    bed.senders[0].data = 0;
    assert_near(&settled(&mut bed), &[0.0, 50.0, 10.0], 0.01);
    bed.senders[0].data = ENDLESS;
    bed.cores[0].remove_flow(bed.now, bed.senders[2].flow);
    assert_near(&settled(&mut bed), &[30.0, 30.0, 0.0], 0.01);
    bed.cores[0].set_policy(bed.now, &limit(20));
    assert_near(&settled(&mut bed), &[10.0, 10.0, 0.0], 0.01);
}

#[test]
fn classes_divide_the_limit() {
    let urgent = class(1).with_priority(1).with_rate(Rate::from_mbit(20));
    let policy = limit(100).with_classes([urgent, class(2).with_weight(3), class(3)]);
    let mut bed = Bed::new(&policy.unwrap(), 1);
    (0..3).for_each(|_| bed.add(0, ms(5), ENDLESS));
    bed.run(ms(300));
    assert_near(&bed.run(ms(1000)), &[20.0, 60.0, 20.0], 0.01);
}

#[test]
fn shares_are_equal_however_senders_fall_on_the_cores() {
    let mut bed = Bed::new(&limit(100), 2);
    [0, 1, 1, 1, 1]
        .into_iter()
        .for_each(|core| bed.add(core, ms(1), ENDLESS));
    bed.run(ms(500));
    assert_near(&bed.run(ms(1000)), &[20.0; 5], 0.03);
}

#[test]
fn idle_senders_that_answer_at_once_fit_a_shallow_buffer() {
    let mut bed = Bed::new(&limit(200), 1);
    (0..50).for_each(|_| bed.add(0, STEP, 0));
    for _ in 0..20 {
        bed.run(ms(50));
        let start = bed.now;
        bed.senders
            .iter_mut()
            .for_each(|sender| sender.data = 32_000);
        while bed.senders.iter().any(|sender| sender.data > 0) {
            bed.step();
        }
        assert!(
            bed.now < start + ms(70),
            "{:?}",
            bed.now.duration_since(start)
        );
    }
    assert!(bed.worst_queue < 150_000, "{}", bed.worst_queue);
}

#[test]
fn a_sender_that_ignores_its_credit_takes_nothing_from_the_others() {
    let mut bed = Bed::new(&limit(20), 1);
    (0..2).for_each(|_| bed.add(0, ms(1), ENDLESS));
    let mut honest = 0.0;
    for _ in 0..1000 {
        bed.senders[0].credit += 100_000;
        honest += bed.run(ms(1))[1] / 1000.0;
    }
    assert_near(&[honest], &[10.0], 0.02);
}

#[test]
fn connections_that_end_within_their_first_window_count_against_the_limit() {
    let mut bed = Bed::new(&limit(20), 1);
    bed.add(0, ms(1), ENDLESS);
    let mut rate = 0.0;
    for _ in 0..1000 {
        let (shares, now) = (&mut bed.cores[0], bed.now);
        let flow = shares.add_flow(now, 0, key(9), PACKET, 2 * PACKET);
        shares.arrived(now, flow, 1000);
        shares.remove_flow(now, flow);
        rate += bed.run(ms(1))[0] / 1000.0;
    }
    assert_near(&[rate], &[12.0], 0.02);
}

/// Linux halves its packets until it has seen a window of two.
#[test]
fn each_of_a_crowd_gets_credit_for_two_packets_once() {
    let (mut shares, mut now) = (Shares::new(&limit(200), None), Timestamp::ZERO);
    for tag in 0..100 {
        shares.add_flow(now, tag, key(tag + 1), PACKET, 0);
    }
    let mut doubles = [0; 100];
    while now < at(200) {
        // Each sender's bytes come before its next turn, and count for little by then.
        now += Duration::from_micros(100);
        while let Some(grant) = shares.next(now) {
            doubles[grant.tag] += usize::from(grant.bytes >= 2 * PACKET);
            shares.arrived(now, grant.flow, grant.bytes);
        }
    }
    assert!(doubles.iter().all(|&count| count > 0), "{doubles:?}");
}
