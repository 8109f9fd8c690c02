use std::collections::VecDeque;

use carousel_rx_shaper::{AckRule, AckShaper, FlowId, Verdict};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// The sender's first byte, shortly before the numbers wrap.
const BASE: u32 = u32::MAX - 100_000;
/// The receiver's first byte.
const REPLY: u32 = 7_000;

fn segment(flags: u8, seq: u32, ack: u32, window: u16, options: &[u8], payload: usize) -> Vec<u8> {
    let mut bytes = vec![0, 80, 0x30, 0x39];
    bytes.extend([seq, ack].map(u32::to_be_bytes).as_flattened());
    bytes.extend([(5 + options.len() as u8 / 4) << 4, flags]);
    bytes.extend(window.to_be_bytes().into_iter().chain([0; 4]));
    bytes.extend(options);
    let checksum = !sum(&bytes);
    bytes[16..18].copy_from_slice(&checksum.to_be_bytes());
    bytes.resize(bytes.len() + payload, 0);
    bytes
}

fn sum(bytes: &[u8]) -> u16 {
    let words = bytes
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from(u16::from_be_bytes(word)));
    words.fold(0, |sum, word| {
        ((sum + word) & 0xffff) + ((sum + word) >> 16)
    }) as u16
}

/// The acknowledgement, as a position in the stream, and the window field.
fn numbers(segment: &[u8]) -> (usize, usize) {
    let ack = u32::from_be_bytes(segment[8..12].try_into().unwrap());
    (
        ack.wrapping_sub(BASE) as usize,
        u16::from_be_bytes([segment[14], segment[15]]).into(),
    )
}

fn syn_options(scale: Option<u8>) -> Vec<u8> {
    let mss = [2, 4, 5, 0xa8];
    mss.into_iter()
        .chain(scale.into_iter().flat_map(|scale| [1, 3, 3, scale]))
        .collect()
}

/// One connection through a shaper with a limit of 10 Mbit/s.
struct Bed {
    shaper: AckShaper<()>,
    flow: FlowId,
    now: Timestamp,
    round_trip: Duration,
}

impl Bed {
    fn new(rule: AckRule) -> Self {
        let mut shaper = AckShaper::new(&limit(10), None, rule);
        let flow = shaper.add_flow(at(0), (), key(80));
        Self {
            shaper,
            flow,
            now: at(1000),
            round_trip: ms(5),
        }
    }

    /// Returns the window that the sender hears.
    fn handshake(&mut self, receiver_opens: bool, scales: [Option<u8>; 2]) -> usize {
        let [sender, receiver] = scales.map(syn_options);
        let (first, second) = if receiver_opens {
            (SYN | ACK, SYN)
        } else {
            (SYN, SYN | ACK)
        };
        let sender = segment(first, BASE - 1, REPLY, 65_535, &sender, 0);
        let receiver = segment(second, REPLY - 1, BASE, 65_535, &receiver, 0);
        if !receiver_opens {
            assert_eq!(self.inbound(&sender), Verdict::Pass);
        }
        let heard = self.outbound(receiver).unwrap();
        if receiver_opens {
            assert_eq!(self.inbound(&sender), Verdict::Pass);
        }
        numbers(&heard).1
    }

    fn inbound(&mut self, segment: &[u8]) -> Verdict {
        self.shaper.inbound(self.now, self.flow, segment)
    }

    fn outbound(&mut self, mut segment: Vec<u8>) -> Option<Vec<u8>> {
        let verdict = self.shaper.outbound(self.now, self.flow, &mut segment);
        assert_eq!(sum(&segment), 0xffff, "the checksum is wrong");
        (verdict == Verdict::Pass).then_some(segment)
    }

    fn data(&mut self, position: usize, len: usize) -> Verdict {
        self.inbound(&segment(
            ACK,
            BASE.wrapping_add(position as u32),
            REPLY,
            100,
            &[],
            len,
        ))
    }

    fn ack(&mut self, position: usize, window: u16) -> Option<(usize, usize)> {
        let ack = segment(
            ACK,
            REPLY,
            BASE.wrapping_add(position as u32),
            window,
            &[],
            0,
        );
        self.outbound(ack).map(|segment| numbers(&segment))
    }

    /// Runs a sender that fills the window it hears, to a receiver that offers `window` at `scale`.
    /// A lost packet comes again two round trips later. Returns the goodput after the start.
    fn transfer(&mut self, mut edge: usize, window: u16, scale: u8, loss: f64) -> f64 {
        let mut random = StdRng::seed_from_u64(1);
        let (mut sent, mut received, mut heard_ack) = (0, 0, 0);
        let (mut flight, mut arrived) = (VecDeque::new(), std::collections::BTreeSet::new());
        let (start, mut early) = (self.now + self.round_trip * 20, 0);
        while self.now < start + ms(10_000) {
            self.now += Duration::from_micros(100);
            if self.now <= start {
                early = received;
            }
            while sent + PACKET <= edge {
                flight.push_back((self.now + self.round_trip, sent));
                sent += PACKET;
            }
            let mut heard = Vec::new();
            while let Some((_, position)) = flight.pop_front_if(|(at, _)| *at <= self.now) {
                if random.random_bool(loss) {
                    flight.push_back((self.now + self.round_trip * 2, position));
                    flight.make_contiguous().sort();
                    continue;
                }
                assert_eq!(self.data(position, PACKET), Verdict::Pass);
                arrived.insert(position);
                while arrived.remove(&received) {
                    received += PACKET;
                }
                heard.extend(self.ack(received, window));
            }
            while let Some(ack) = self.shaper.next(self.now) {
                heard.push(numbers(ack.segment()));
            }
            for (ack, field) in heard {
                assert!(
                    (heard_ack..=received).contains(&ack),
                    "{ack} after {heard_ack}"
                );
                let new = ack + (field << scale);
                assert!(
                    new + (1 << scale) > edge,
                    "the edge went back from {edge} to {new}"
                );
                assert!(new <= received + (usize::from(window) << scale));
                (heard_ack, edge) = (ack, new);
            }
        }
        mbit(received - early, ms(10_000))
    }
}

#[test]
fn the_rate_holds_at_any_scale_across_a_wrap_and_under_loss() {
    for (scales, scale) in [
        ([Some(2), Some(7)], 7),
        ([Some(0), Some(14)], 14),
        ([Some(0), Some(200)], 14),
        ([None, Some(7)], 0),
    ] {
        for (receiver_opens, loss) in [(false, 0.0), (true, 0.01)] {
            let mut bed = Bed::new(AckRule::Window);
            let first = bed.handshake(receiver_opens, scales);
            assert_eq!(first, 2 * PACKET);
            assert_near(&[bed.transfer(first, 60_000, scale, loss)], &[10.0], 0.02);
        }
    }
}

#[test]
fn both_rules_hold_the_rate_on_long_paths_at_every_scale() {
    for (rule, scale, millis) in [AckRule::Window, AckRule::Number]
        .into_iter()
        .flat_map(|rule| {
            (4..=14).map(move |scale| (rule, scale, [300, 20, 100][usize::from(scale) % 3]))
        })
    {
        let mut bed = Bed::new(rule);
        bed.round_trip = ms(millis);
        let first = bed.handshake(false, [Some(scale); 2]);
        let rate = bed.transfer(first, 60_000, scale, 0.0);
        assert!(
            (9.9..10.1).contains(&rate),
            "{rule:?}, scale {scale}, {millis} ms: {rate}"
        );
    }
}

#[test]
fn the_papers_rule_holds_the_number_until_it_is_paid_for_or_reports_a_loss() {
    let mut bed = Bed::new(AckRule::Number);
    let first = bed.handshake(false, [Some(0); 2]);
    assert_eq!(bed.data(0, first), Verdict::Pass);
    assert_eq!([bed.ack(PACKET, 9_000), bed.ack(first, 9_000)], [None; 2]);
    let released = bed.shaper.next(bed.now).unwrap();
    assert_eq!(numbers(released.segment()), (first, 3 * PACKET));

    assert_eq!(
        (bed.data(first, PACKET), bed.ack(3 * PACKET, 9_000)),
        (Verdict::Pass, None)
    );
    assert_eq!(bed.data(4 * PACKET, PACKET), Verdict::Pass);
    // The duplicate is true, and moves the window's edge no further.
    assert_eq!(bed.ack(3 * PACKET, 9_000), Some((3 * PACKET, 2 * PACKET)));

    let mut bed = Bed::new(AckRule::Number);
    bed.handshake(false, [Some(7); 2]);
    assert_near(&[bed.transfer(first, 600, 7, 0.01)], &[10.0], 0.02);
}

#[test]
fn what_cannot_be_rewritten_is_policed_and_left_as_it_is() {
    let option = |kind, len: u8| {
        let mut bytes = vec![kind, len];
        bytes.resize(len.into(), 0xab);
        bytes.resize(usize::from(len).next_multiple_of(4), 1);
        bytes
    };
    let (md5, authentication, multipath) = (option(19, 18), option(29, 16), option(30, 12));
    for option in [md5, authentication, multipath] {
        for (rule, receiver_opens) in [
            (AckRule::Window, false),
            (AckRule::Window, true),
            (AckRule::Number, false),
        ] {
            let (mut bed, options) = (
                Bed::new(rule),
                [syn_options(Some(7)), option.clone()].concat(),
            );
            let flags = |opens| if opens { SYN } else { SYN | ACK };
            let sender = segment(flags(!receiver_opens), BASE - 1, REPLY, 65_535, &options, 0);
            let receiver = segment(flags(receiver_opens), REPLY - 1, BASE, 65_535, &options, 0);
            if !receiver_opens {
                assert_eq!(bed.inbound(&sender), Verdict::Pass);
            }
            assert_eq!(bed.outbound(receiver.clone()), Some(receiver));
            assert_eq!(bed.inbound(&sender), Verdict::Pass);
            let mut passed = 0;
            for _ in 0..20_000 {
                bed.now += Duration::from_micros(500);
                assert!(bed.shaper.next(bed.now).is_none());
                passed += PACKET * usize::from(bed.data(passed, PACKET) == Verdict::Pass);
                let ack = segment(
                    ACK,
                    REPLY,
                    BASE.wrapping_add(passed as u32),
                    500,
                    &option,
                    0,
                );
                assert_eq!(bed.outbound(ack.clone()), Some(ack));
            }
            assert_near(&[mbit(passed, ms(10_000))], &[10.0], 0.03);
        }
    }
}

#[test]
fn a_connection_that_falls_back_from_multipath_is_shaped() {
    let mut bed = Bed::new(AckRule::Window);
    let options = [syn_options(Some(7)), vec![30, 4, 1, 1]].concat();
    let syn = segment(SYN, REPLY - 1, 0, 65_535, &options, 0);
    assert_eq!(bed.outbound(syn.clone()), Some(syn));
    let answer = segment(SYN | ACK, BASE - 1, REPLY, 65_535, &syn_options(Some(7)), 0);
    assert_eq!(bed.inbound(&answer), Verdict::Pass);
    assert_near(&[bed.transfer(65_535, 60_000, 7, 0.0)], &[10.0], 0.01);
}

#[test]
fn a_first_window_that_was_withheld_opens_when_the_handshake_ends() {
    for rule in [AckRule::Window, AckRule::Number] {
        let mut bed = Bed::new(rule);
        let mut offered = 0;
        while let window @ 1.. = bed.handshake(false, [Some(7); 2]) {
            offered += window;
            assert!(offered < 70_000);
            bed.flow = bed.shaper.add_flow(bed.now, (), key(80));
        }
        assert!(offered > 60_000 && bed.shaper.next(bed.now).is_none());
        assert_eq!(bed.data(0, 0), Verdict::Pass);
        let update = bed.shaper.next(bed.now).unwrap();
        let (ack, window) = numbers(update.segment());
        assert!(ack == 0 && window << 7 >= PACKET);
        assert_eq!(update.segment()[4..8], REPLY.to_be_bytes());
    }
}

#[test]
fn a_generated_ack_repeats_the_receivers_congestion_flags() {
    const ECE: u8 = 0x40;
    let mut bed = Bed::new(AckRule::Window);
    bed.handshake(false, [Some(0); 2]);
    assert_eq!(bed.data(0, PACKET), Verdict::Pass);
    bed.outbound(segment(
        ACK | ECE,
        REPLY,
        BASE + PACKET as u32,
        9_000,
        &[],
        0,
    ));
    assert_eq!(bed.shaper.next(bed.now).unwrap().segment()[13], ACK | ECE);
}

#[test]
fn a_generated_ack_continues_the_receivers_own() {
    let mut bed = Bed::new(AckRule::Window);
    bed.handshake(false, [Some(0); 2]);
    assert_eq!(bed.data(0, 2 * PACKET), Verdict::Pass);
    let timestamps = [1, 1, 8, 10, 1, 2, 3, 4, 5, 6, 7, 8];
    let options = [&timestamps[..], &[1, 1, 5, 10, 0, 0, 0, 1, 0, 0, 0, 2]].concat();
    let ack = BASE + 2 * PACKET as u32;
    let reply = bed
        .outbound(segment(ACK, REPLY, ack, 9_000, &options, 50))
        .unwrap();
    assert_eq!(
        (numbers(&reply), &reply[20..44]),
        ((2 * PACKET, 0), &options[..])
    );

    // On time, since a caller that keeps coming late gets larger grants.
    let start = bed.now;
    let generated = loop {
        bed.now = bed.now.max(bed.shaper.next_ack().unwrap());
        if let Some(ack) = bed.shaper.next(bed.now) {
            break ack;
        }
    };
    let waited = bed.now.duration_since(start);
    assert!(
        (ms(2)..ms(3)).contains(&waited),
        "the first window takes 2.3 ms to pay for, not {waited:?}"
    );
    let mut expected = segment(ACK, REPLY + 50, ack, 2 * PACKET as u16, &timestamps, 0);
    expected[16..18].fill(0);
    assert_eq!(generated.segment(), expected);
}

#[test]
fn the_receivers_zero_window_stands_and_is_probed() {
    let mut bed = Bed::new(AckRule::Window);
    bed.handshake(false, [Some(0); 2]);
    assert_eq!(
        (bed.data(0, 2 * PACKET), bed.ack(2 * PACKET, 0)),
        (Verdict::Pass, Some((2 * PACKET, 0)))
    );
    for _ in 0..100 {
        bed.now += ms(10);
        assert!(bed.shaper.next(bed.now).is_none());
    }
    assert_eq!(
        [bed.data(2 * PACKET, 1), bed.data(2 * PACKET - 1, 0)],
        [Verdict::Pass; 2]
    );
    assert!(bed.ack(2 * PACKET, 60_000).unwrap().1 >= PACKET);
}

#[test]
fn a_sender_gains_nothing_by_ignoring_the_window_or_repeating_itself() {
    let mut bed = Bed::new(AckRule::Window);
    bed.handshake(false, [Some(7); 2]);
    for start in [PACKET, 0] {
        let passed = (0..1000).filter(|index| bed.data(index * start, PACKET) == Verdict::Pass);
        assert!((2..=3).contains(&passed.count()));
    }
    bed.now += ms(200);
    assert_eq!(
        bed.data(0, PACKET),
        Verdict::Pass,
        "a retransmission must get through"
    );
}

#[test]
fn a_repeated_syn_offers_no_more_than_the_receiver_does() {
    for rule in [AckRule::Window, AckRule::Number] {
        let mut bed = Bed::new(rule);
        bed.handshake(false, [Some(7); 2]);
        let again = segment(SYN | ACK, REPLY - 1, BASE, 500, &syn_options(Some(7)), 0);
        assert_eq!(bed.outbound(again.clone()), Some(again));
    }
}

#[test]
fn resets_and_stray_syns_pass_and_change_nothing() {
    let mut bed = Bed::new(AckRule::Window);
    let first = bed.handshake(false, [Some(7); 2]);
    let reset = segment(RST | ACK, REPLY, 12_345, 999, &[], 0);
    assert_eq!(bed.outbound(reset.clone()), Some(reset));
    for flags in [SYN, SYN | ACK, RST] {
        assert_eq!(
            bed.inbound(&segment(flags, 5, REPLY, 9, &syn_options(None), 0)),
            Verdict::Pass
        );
    }
    assert_near(&[bed.transfer(first, 60_000, 7, 0.0)], &[10.0], 0.01);
}

#[test]
fn a_connection_without_a_known_handshake_is_policed_and_not_rewritten() {
    for handshake_of_another in [false, true] {
        let mut bed = Bed::new(AckRule::Window);
        if handshake_of_another {
            bed.handshake(false, [Some(7); 2]);
        }
        let (start, mut passed) = (1 << 30, 0);
        for packet in 0..50_000 {
            assert_eq!(bed.ack(start + passed, 500), Some((start + passed, 500)));
            bed.now += Duration::from_micros(200);
            assert!(bed.shaper.next(bed.now).is_none());
            passed +=
                PACKET * usize::from(bed.data(start + packet * PACKET, PACKET) == Verdict::Pass);
        }
        assert_near(&[mbit(passed, ms(10_000))], &[10.0], 0.03);
    }
}

#[test]
fn no_bytes_panic_or_draw_an_ack_that_the_receiver_did_not_send() {
    let mut random = StdRng::seed_from_u64(2);
    for round in 0..400 {
        let mut bed = Bed::new([AckRule::Window, AckRule::Number][round % 2]);
        bed.handshake(random.random(), [Some(random.random()); 2]);
        let mut acknowledged = 0;
        for _ in 0..200 {
            bed.now += Duration::from_micros(random.random_range(0..3000));
            let seq = BASE.wrapping_add(random.random::<u32>() >> random.random_range(0..32));
            let options: [u8; 12] = random.random::<[u8; 12]>().map(|byte| byte % 12);
            let mut bytes = segment(
                random.random(),
                seq,
                REPLY,
                9,
                &options,
                random.random_range(0..1500),
            );
            bytes[12] ^= random.random::<u8>() & random.random::<u8>() & random.random::<u8>();
            bytes.truncate(random.random_range(0..3000));
            _ = bed.inbound(&bytes);

            acknowledged += random.random_range(0..2000);
            let passed = bed.ack(acknowledged, random.random());
            let generated = bed.shaper.next(bed.now).map(|ack| numbers(ack.segment()));
            assert!(
                passed
                    .into_iter()
                    .chain(generated)
                    .all(|(ack, _)| ack <= acknowledged)
            );
        }
    }
}

#[test]
fn a_number_is_not_held_where_turns_are_far_apart() {
    for (kbit, is_held) in [(100, false), (5_000, true), (200, false), (2_000, true)] {
        let mut bed = Bed::new(AckRule::Number);
        let first = bed.handshake(false, [Some(0); 2]);
        let pace = Rate::from_kbit(kbit);
        bed.shaper.set_pace(bed.now, bed.flow, Some(pace));
        let (mut sent, mut edge, mut held) = (0, first, 0);
        for step in 0..11_000 {
            bed.now += ms(1);
            let mut heard = Vec::new();
            while sent + PACKET <= edge {
                assert_eq!(bed.data(sent, PACKET), Verdict::Pass);
                sent += PACKET;
                let answer = bed.ack(sent, 60_000);
                held += usize::from(step >= 1_000 && answer.is_none_or(|(ack, _)| ack < sent));
                heard.extend(answer);
            }
            let granted = std::iter::from_fn(|| bed.shaper.next(bed.now));
            heard.extend(granted.map(|ack| numbers(ack.segment())));
            edge = heard.iter().fold(edge, |edge, it| edge.max(it.0 + it.1));
        }
        assert_eq!(held > 0, is_held, "{held} at {pace}");
        assert_near(&[mbit(sent, ms(11_000))], &[kbit as f64 / 1e3], 0.04);
    }
}
