//! Delay and loss in one direction, for test beds.

use std::collections::VecDeque;
use std::time::Duration;

use carousel_pacer::Timestamp;
use rand::RngExt;
use rand::rngs::StdRng;

pub(super) struct Line {
    delay: Duration,
    /// The chance that a frame is lost, from 0 to 1.
    loss: f64,
    random: StdRng,
    /// With the times at which they come out.
    frames: VecDeque<(Timestamp, Vec<u8>)>,
    bytes: usize,
}

impl Line {
    pub(super) fn new(delay: Duration, loss: f64, random: StdRng) -> Self {
        Self {
            delay,
            loss,
            random,
            frames: VecDeque::new(),
            bytes: 0,
        }
    }

    pub(super) fn push(&mut self, now: Timestamp, frame: Vec<u8>) {
        if self.bytes < MAX_BYTES && !(self.loss > 0.0 && self.random.random_bool(self.loss)) {
            self.bytes += frame.len();
            self.frames.push_back((now + self.delay, frame));
        }
    }

    pub(super) fn pop(&mut self, now: Timestamp) -> Option<Vec<u8>> {
        let (_, frame) = self.frames.pop_front_if(|(at, _)| *at <= now)?;
        self.bytes -= frame.len();
        Some(frame)
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.frames.front().map(|&(at, _)| at)
    }
}

/// 1 Gbit/s for half a second.
const MAX_BYTES: usize = 64_000_000;
