//! Figure 15 of Carousel's paper: what the shaper holds, with and without deferred completions.

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::time::Duration;

use carousel_pacer::{Policy, Rate, Shaper, ShaperConfig, Timestamp, Wheel, WheelConfig};

use super::{PACKET, add_flow, seal};
use crate::Options;
use crate::table::{Table, quantile};

pub(crate) fn compare(_: &Options, table: &mut Table) {
    for flows in [10, 100, 1000, 10_000] {
        let ways = [
            ("Carousel", deferred(flows)),
            ("No completions", undeferred(flows)),
        ];
        for (name, (mut held, dropped)) in ways {
            let figures = [
                ("Held, p50", quantile(&mut held, 0.5)),
                ("Held, p99", quantile(&mut held, 0.99)),
                ("Dropped", dropped),
            ];
            table.record(&format!("{name}, {flows} flows"), &figures);
        }
    }
}

/// Our shaper before a link that completes each packet as it ends. It has no way to drop.
fn deferred(flows: u32) -> (Vec<f64>, f64) {
    let config = ShaperConfig::new()
        .with_wheel(wheel())
        .with_burst(NonZeroU32::MIN);
    let mut shaper = Shaper::new(config, &Policy::new().with_limit(LIMIT));
    let (mut now, mut link, mut held) = (Timestamp::ZERO, VecDeque::new(), Vec::new());
    for number in 0..flows {
        add_flow(&mut shaper, now, number);
    }
    while now < END {
        while let Some((_, flow)) = link.pop_front_if(|(end, _)| *end <= now) {
            shaper.complete(now, flow);
        }
        shaper.begin_batch();
        while let Some(departure) = shaper.next(now) {
            seal(&mut shaper, now, departure);
            let free = link.back().map_or(now, |&(end, _)| end);
            link.push_back((free + LINK.time_for(PACKET as u64), departure.flow));
            held.push(shaper.segments() as f64);
        }
        let times = [shaper.next_departure(), link.front().map(|&(end, _)| end)];
        now = now.max(times.into_iter().flatten().min().unwrap());
    }
    (held, 0.0)
}

/// Reno senders that stamp packets into our wheel, held back only by its drops.
fn undeferred(flows: u32) -> (Vec<f64>, f64) {
    let mut senders = vec![Reno::default(); flows as usize];
    let (mut wheel, mut stamp) = (Wheel::new(wheel()), Timestamp::ZERO);
    // Each is a time, a flow, and whether its packet arrived. The first ones start the flows.
    let mut feedback: VecDeque<_> = (0..flows).map(|flow| (stamp, flow, true)).collect();
    let (mut now, mut held, mut dropped) = (Timestamp::ZERO, Vec::new(), 0.0);
    while now < END {
        while let Some((_, flow, arrived)) = feedback.pop_front_if(|(at, ..)| *at <= now) {
            for _ in 0..senders[flow as usize].hear(now, arrived) {
                if wheel.len() < CAPACITY {
                    stamp = stamp.max(now) + LIMIT.time_for(PACKET as u64);
                    wheel.insert(stamp, flow).unwrap();
                } else {
                    dropped += 1.0;
                    feedback.push_back((now + RTT, flow, false));
                }
            }
        }
        while let Some(flow) = wheel.pop(now) {
            feedback.push_back((now + RTT, flow, true));
            held.push(wheel.len() as f64);
        }
        let times = [wheel.next_departure(), feedback.front().map(|&(at, ..)| at)];
        now = now.max(times.into_iter().flatten().min().unwrap());
    }
    (held, dropped)
}

#[derive(Clone, Default)]
struct Reno {
    /// In packets.
    window: f64,
    in_flight: u32,
    /// When it last halved its window. Until then it is in slow start.
    halved: Option<Timestamp>,
}

impl Reno {
    /// Learns the fate of a packet, and returns how many to send.
    fn hear(&mut self, now: Timestamp, arrived: bool) -> u32 {
        match (arrived, self.halved) {
            (true, None) => self.window += 1.0,
            (true, Some(_)) => self.window += 1.0 / self.window,
            (false, Some(at)) if now < at + RTT => {}
            (false, _) => (self.window, self.halved) = ((self.window / 2.0).max(1.0), Some(now)),
        }
        self.in_flight = self.in_flight.saturating_sub(1);
        let room = (self.window as u32).saturating_sub(self.in_flight);
        self.in_flight += room;
        room
    }
}

fn wheel() -> WheelConfig {
    WheelConfig::new().with_granularity(Duration::from_micros(2))
}

/// As in the paper, with the next two.
const LIMIT: Rate = Rate::from_gbit(5);
const RTT: Duration = Duration::from_millis(35);
const CAPACITY: usize = 70_000;
const LINK: Rate = Rate::from_gbit(10);
const END: Timestamp = Timestamp::from_nanos(3_000_000_000);
