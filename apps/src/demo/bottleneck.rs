//! The emulated bottleneck's arithmetic: a link that all viewers share, a line of its own for each, and
//! a record of what arrived.
//!
//! The lab's emulator cannot serve here: it needs root, and is no part of the published command.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use carousel_net::Rate;
use serde::Serialize;

use super::controls::MAX_VIEWERS;

pub(super) const RATE: Rate = Rate::from_mbit(100);

/// A quarter of the bandwidth-delay product, or 5 ms.
pub(super) const BUFFER_BYTES: u64 = 64_000;

/// Each way.
pub(super) const DELAY: Duration = Duration::from_millis(10);

/// A viewer's line is this many times as fast as the stream's top bit rate.
const LINE_HEADROOM: u64 = 4;

pub(super) const BIN: Duration = Duration::from_millis(5);

pub(super) struct Bottleneck {
    shared: Queue,
    /// By viewer.
    lines: Vec<Queue>,
    /// When the first of the bins began.
    recorded_from: Instant,
    bins: VecDeque<Bin>,
}

/// A link, and the drop-tail queue before it.
#[derive(Clone, Copy)]
struct Queue {
    rate: Rate,
    buffer_bytes: u64,
    /// When the last packet that was let in has been sent.
    idle_at: Instant,
}

#[derive(Clone, Copy, Default)]
struct Bin {
    viewers: [u32; SHOWN_VIEWERS],
    all: u32,
    dropped: u32,
    wait: Duration,
}

/// Packets that left the server in consecutive bins.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Departures {
    /// To each of the first viewers.
    viewers: [Vec<u32>; SHOWN_VIEWERS],
    all: Vec<u32>,
    dropped: Vec<u32>,
    /// The longest that one of them waited in the queues.
    queue_ms: f32,
}

impl Bottleneck {
    pub(super) fn new(now: Instant, line_rate: Rate) -> Self {
        let queue = |rate, buffer_bytes| Queue {
            rate,
            buffer_bytes,
            idle_at: now,
        };
        let line_buffer = line_rate.bytes_in(2 * DELAY).max(MIN_LINE_BUFFER);
        Self {
            shared: queue(RATE, BUFFER_BYTES),
            lines: vec![queue(line_rate, line_buffer); MAX_VIEWERS],
            recorded_from: now,
            bins: VecDeque::new(),
        }
    }

    /// Takes a packet for a viewer, and says when it gets there, unless it is dropped.
    pub(super) fn offer(
        &mut self,
        arrival: Instant,
        viewer: usize,
        bytes: usize,
    ) -> Option<Instant> {
        let bytes = bytes as u64 + HEADER_BYTES;
        let line = &mut self.lines[viewer];
        let sent = (self.shared.offer(arrival, bytes)).and_then(|sent| line.offer(sent, bytes));
        let sending = RATE.time_for(bytes) + line.rate.time_for(bytes);

        let bin = self.bins_until(arrival).min(MAX_BINS);
        self.bins
            .resize(self.bins.len().max(bin + 1), Bin::default());
        let bin = &mut self.bins[bin];
        bin.all += 1;
        if let Some(count) = bin.viewers.get_mut(viewer) {
            *count += 1;
        }
        let Some(sent) = sent else {
            bin.dropped += 1;
            return None;
        };
        bin.wait = bin.wait.max(sent - arrival - sending);
        Some(sent + DELAY)
    }

    /// Hands over the bins that had ended by `time`.
    pub(super) fn take(&mut self, time: Instant) -> Departures {
        let count = self.bins_until(time);
        self.recorded_from += BIN * count as u32;
        let mut departures = Departures::default();
        for _ in 0..count.min(MAX_BINS) {
            let bin = self.bins.pop_front().unwrap_or_default();
            for (row, count) in departures.viewers.iter_mut().zip(bin.viewers) {
                row.push(count);
            }
            departures.all.push(bin.all);
            departures.dropped.push(bin.dropped);
            departures.queue_ms = departures.queue_ms.max(bin.wait.as_secs_f32() * 1e3);
        }
        departures
    }

    fn bins_until(&self, time: Instant) -> usize {
        let span = time.saturating_duration_since(self.recorded_from);
        (span.as_micros() / BIN.as_micros()) as usize
    }
}

impl Queue {
    /// When a packet will have been sent, if there is room for it.
    fn offer(&mut self, arrival: Instant, bytes: u64) -> Option<Instant> {
        let wait = self.idle_at.saturating_duration_since(arrival);
        (self.rate.bytes_in(wait) + bytes <= self.buffer_bytes).then(|| {
            self.idle_at = arrival + wait + self.rate.time_for(bytes);
            self.idle_at
        })
    }
}

/// The rate of each viewer's own line, for a stream whose top bit rate is `top_kbit`.
pub(super) fn line_rate(top_kbit: u64) -> Rate {
    Rate::from_kbit((top_kbit * LINE_HEADROOM).next_multiple_of(1000))
}

/// A line's buffer holds a round trip of data, and at least a first window of ten packets.
const MIN_LINE_BUFFER: u64 = 15_000;

/// IPv4's and UDP's.
const HEADER_BYTES: u64 = 28;

const SHOWN_VIEWERS: usize = 8;

/// Only a process that was suspended has more between two samples.
const MAX_BINS: usize = 1000;

#[cfg(test)]
mod tests {
    use super::*;

    /// With its headers, 80 µs of the link.
    const PACKET: usize = 972;

    #[test]
    fn a_burst_fills_the_buffer_and_loses_the_rest() {
        let start = Instant::now();
        let mut link = Bottleneck::new(start, RATE);
        let times: Vec<_> = (0..100)
            .filter_map(|_| link.offer(start, 1, PACKET))
            .collect();
        assert_eq!(times.len(), 64);
        assert_eq!(times[0] - start, DELAY + Duration::from_micros(2 * 80));
        assert_eq!(times[63] - times[0], Duration::from_micros(63 * 80));

        let departures = link.take(start + 2 * BIN);
        assert_eq!(departures.viewers[..2], [[0, 0], [100, 0]]);
        assert_eq!(departures.dropped, [36, 0]);
        assert!((departures.queue_ms - 5.04).abs() < 0.01);
    }

    #[test]
    fn a_viewer_who_overruns_its_line_harms_no_other() {
        let start = Instant::now();
        let mut link = Bottleneck::new(start, line_rate(1_900));
        // Twice the line's 8 Mbit/s for 100 ms. Half of that is sent, and 20 ms more is buffered.
        let times = (0..200).map(|number| start + Duration::from_micros(500) * number);
        let delivered = times.filter_map(|time| link.offer(time, 0, PACKET));
        assert_eq!(delivered.count(), 119);

        let now = start + Duration::from_millis(100);
        let sending = Duration::from_micros(80 + 1000);
        assert_eq!(link.offer(now, 1, PACKET), Some(now + sending + DELAY));
        assert_eq!(link.take(now).queue_ms.round(), 19.0);
    }

    #[test]
    fn the_same_packets_spread_out_wait_for_nothing() {
        let start = Instant::now();
        let mut link = Bottleneck::new(start, RATE);
        for number in 0..100 {
            let time = start + Duration::from_micros(100) * number;
            assert!(link.offer(time, 50, PACKET).is_some());
        }
        assert_eq!(link.take(start + BIN + BIN / 2).all, [50]);
        let rest = link.take(start + 3 * BIN);
        assert_eq!((rest.all, rest.queue_ms), (vec![50, 0], 0.0));
    }
}
