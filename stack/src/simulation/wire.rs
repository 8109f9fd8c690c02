//! Judges pacing from the frames that one host sent.

use std::net::IpAddr;
use std::time::Duration;

use carousel_pacer::{Rate, Timestamp};

use super::Simulation;

/// When each packet left, and its transport payload.
pub(crate) struct Wire {
    packets: Vec<(Timestamp, usize)>,
    duration: Duration,
}

impl Wire {
    /// Runs the simulation for `duration`, and records what `host` sends.
    pub(crate) fn record(simulation: &mut Simulation, host: IpAddr, duration: Duration) -> Self {
        let tap = simulation.network.tap();
        simulation.run(duration);
        let frames = tap.take().into_iter();
        let ours = frames.filter(|frame| {
            frame
                .flow
                .as_ref()
                .is_some_and(|flow| flow.source.ip() == host)
        });
        Self {
            packets: ours
                .map(|frame| (frame.time, frame.payload().len()))
                .collect(),
            duration,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.packets.iter().map(|(_, bytes)| bytes).sum()
    }

    /// The most that left in any `window`.
    pub(crate) fn peak(&self, window: Duration) -> usize {
        let (mut first, mut sum, mut peak) = (0, 0, 0);
        for &(time, bytes) in &self.packets {
            sum += bytes;
            while self.packets[first].0 + window <= time {
                sum -= self.packets[first].1;
                first += 1;
            }
            peak = peak.max(sum);
        }
        peak
    }

    /// Checks the mean rate, to within the fraction `tolerance`.
    #[track_caller]
    pub(crate) fn assert_rate(&self, rate: Rate, tolerance: f64) {
        let ratio = self.bytes() as f64 / rate.bytes_in(self.duration) as f64;
        assert!((ratio - 1.0).abs() <= tolerance, "sent {ratio} of {rate}");
    }
}
