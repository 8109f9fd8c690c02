//! Sequences of segments in both directions, through the ACK shaper.

#![no_main]

use std::time::Duration;

use carousel_pacer::{FlowKey, Policy, Protocol, Rate, Timestamp};
use carousel_rx_shaper::{AckRule, AckShaper, FlowId, Verdict};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    _ = run(&mut Unstructured::new(input));
});

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let rule = *input.choose(&[AckRule::Window, AckRule::Number])?;
    let mut shaper = AckShaper::new(&policy(input)?, None, rule);
    let now = Timestamp::ZERO + Duration::from_secs(1);
    let flow = shaper.add_flow(
        now,
        (),
        FlowKey::new(Protocol::Tcp, [192, 0, 2, 1].into(), 80),
    );
    let mut path = Path {
        shaper,
        rule,
        flow,
        now,
        sent: BASE,
        acked: BASE,
        acks: Vec::new(),
    };
    if input.arbitrary()? {
        let options = [1, 3, 3, input.arbitrary()?];
        _ = (path.shaper).inbound(now, flow, &segment(SYN, BASE - 1, 0, 9, &options));
        path.pass_back(segment(SYN | ACK, 0, BASE, 65_535, &options));
    }
    while !input.is_empty() {
        path.step(input)?;
        path.take_acks();
    }
    Ok(())
}

struct Path {
    shaper: AckShaper<()>,
    rule: AckRule,
    flow: FlowId,
    now: Timestamp,
    /// The sender's next number, and the receiver's last acknowledgement.
    sent: u32,
    acked: u32,
    /// Every number that the receiver has acknowledged.
    acks: Vec<u32>,
}

impl Path {
    fn step(&mut self, input: &mut Unstructured<'_>) -> Result<()> {
        match input.int_in_range(0..=15)? {
            0..6 => {
                let seq = near(input, self.sent)?;
                let mut segment = any_segment(input, seq, 1)?;
                let payload = *input.choose(&[1448, 1448, 0, 1, 500, 9000])?;
                segment.resize(segment.len() + payload, 0);
                if self.shaper.inbound(self.now, self.flow, &segment) == Verdict::Pass {
                    self.sent = seq.wrapping_add(payload as u32);
                }
            }
            6..12 => {
                let around = *input.choose(&[self.sent, self.acked])?;
                self.acked = near(input, around)?;
                let seq = near(input, 1)?;
                self.pass_back(any_segment(input, seq, self.acked)?);
            }
            12 | 13 => self.now += Duration::from_micros(1 << input.int_in_range(0..=24)?),
            14 => self.shaper.set_policy(self.now, &policy(input)?),
            _ => {
                let length = input.int_in_range(0..=64)?;
                let segment = input.bytes(length)?;
                _ = self.shaper.inbound(self.now, self.flow, segment);
                self.pass_back(segment.to_vec());
            }
        }
        Ok(())
    }

    /// Only the acknowledgement, the window and the checksum change, and the sum stays right.
    fn pass_back(&mut self, before: Vec<u8>) {
        let mut after = before.clone();
        let verdict = self.shaper.outbound(self.now, self.flow, &mut after);
        if before.len() < 20 {
            return assert_eq!((verdict, after), (Verdict::Pass, before));
        }
        self.acks.push(ack(&before));
        assert_eq!(sum(&after), sum(&before));
        for kept in [0..8, 12..14, 18..before.len()] {
            assert_eq!(after[kept.clone()], before[kept]);
        }
        assert!(ack(&before).wrapping_sub(ack(&after)) as i32 >= 0);
        if self.rule == AckRule::Window {
            assert_eq!((verdict, ack(&after)), (Verdict::Pass, ack(&before)));
            assert!(after[14..16] <= before[14..16], "the window grew");
        }
    }

    /// The shaper acknowledges nothing that the receiver has not, and comes to an end.
    fn take_acks(&mut self) {
        for _ in 0..10_000 {
            let Some(made) = self.shaper.next(self.now) else {
                return;
            };
            let made = ack(made.segment());
            assert!(self.acks.iter().any(|&real| match self.rule {
                AckRule::Window => real == made,
                _ => real.wrapping_sub(made) as i32 >= 0,
            }));
        }
        panic!("acknowledgements without end");
    }
}

fn policy(input: &mut Unstructured<'_>) -> Result<Policy> {
    let limit = Rate::from_kbit(1 << input.int_in_range(0..=20)?);
    Ok(Policy::new().with_limit(limit))
}

fn any_segment(input: &mut Unstructured<'_>, seq: u32, ack: u32) -> Result<Vec<u8>> {
    let flags = match input.arbitrary::<u8>()? {
        flags @ 0xe0.. => flags & 0x1f,
        _ => ACK,
    };
    let window = *input.choose(&[65_535, 65_535, 0, 1, 500])?;
    let words = input.int_in_range(0..=31_usize)?.saturating_sub(21);
    Ok(segment(flags, seq, ack, window, input.bytes(words * 4)?))
}

fn segment(flags: u8, seq: u32, ack: u32, window: u16, options: &[u8]) -> Vec<u8> {
    let words = [80, seq, ack].map(u32::to_be_bytes);
    let bits = [(5 + options.len() as u8 / 4) << 4, flags];
    [
        words.as_flattened(),
        &bits,
        &window.to_be_bytes(),
        &[0; 4],
        options,
    ]
    .concat()
}

fn near(input: &mut Unstructured<'_>, number: u32) -> Result<u32> {
    let step = i32::from(input.arbitrary::<i8>()?);
    let unit = [0, 0, 0, 1, 1448, 1448, 1 << 20, 1 << 27][step as usize % 8];
    Ok(number.wrapping_add_signed((step >> 3) * unit))
}

fn ack(segment: &[u8]) -> u32 {
    u32::from_be_bytes(segment[8..12].try_into().unwrap())
}

/// The Internet checksum's sum, in which 0 and 0xffff are one number.
fn sum(bytes: &[u8]) -> u32 {
    let words = bytes.as_chunks().0.iter();
    words
        .map(|&word| u32::from(u16::from_be_bytes(word)))
        .sum::<u32>()
        % 0xffff
}

/// The sender's first byte, shortly before the numbers wrap.
const BASE: u32 = u32::MAX - 5_000;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
