//! Offers the controllers to quinn.

use std::any::Any;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use carousel_pacer::{Rate, Timestamp};
use quinn_proto::RttEstimator;
use quinn_proto::congestion::{self as quinn, ControllerMetrics};

use super::{CongestionControl, Controller, Feedback, Mark, initial_window};

impl CongestionControl {
    /// The controller for a QUIC path. Only BBR reports a pacing rate in its metrics.
    pub(crate) fn for_quic(self, now: Instant, mtu: u16) -> Box<dyn quinn::Controller> {
        match self {
            Self::Cubic => Box::new(quinn::Cubic::new(Arc::default(), now, mtu)),
            // quinn's own BBR never lowers its bandwidth estimate, so it cannot be paced from.
            Self::Bbr => Box::new(Adapter::new(self, now, mtu)),
        }
    }
}

/// Feeds a [`Controller`] from quinn's callbacks, which name a packet only by when it was sent.
#[derive(Clone, Debug)]
struct Adapter {
    controller: Controller,
    origin: Instant,
    initial_window: u64,
    /// One for each time of sending since the newest packet delivered, oldest first.
    marks: VecDeque<Mark>,
    /// Exact after each acknowledgement. Until the next it also counts packets that only carry
    /// acknowledgements, which quinn reports like any other.
    in_flight: u64,
    /// Of the batch in hand: when its newest packet was sent, and the smoothed round trip.
    newest: Option<(Timestamp, Duration)>,
}

impl Adapter {
    fn new(kind: CongestionControl, now: Instant, mtu: u16) -> Self {
        Self {
            controller: Controller::new(kind, mtu.into()),
            origin: now,
            initial_window: initial_window(mtu.into()),
            marks: VecDeque::new(),
            in_flight: 0,
            newest: None,
        }
    }

    fn timestamp(&self, instant: Instant) -> Timestamp {
        Timestamp::ZERO + instant.saturating_duration_since(self.origin)
    }
}

impl quinn::Controller for Adapter {
    fn on_sent(&mut self, now: Instant, bytes: u64, _last_packet_number: u64) {
        let mark = self
            .controller
            .on_sent(self.timestamp(now), bytes, self.in_flight);
        self.in_flight += bytes;
        if self
            .marks
            .back()
            .is_none_or(|last| last.sent_at < mark.sent_at)
        {
            if self.marks.len() == MAX_MARKS {
                self.marks.pop_front();
            }
            self.marks.push_back(mark);
        }
    }

    fn on_ack(
        &mut self,
        _now: Instant,
        sent: Instant,
        bytes: u64,
        _app_limited: bool,
        rtt: &RttEstimator,
    ) {
        let sent = self.timestamp(sent);
        // A packet that was overtaken has lost its mark. The oldest one left is the nearest.
        let index = self.marks.partition_point(|mark| mark.sent_at <= sent);
        if let Some(mark) = self.marks.get(index.saturating_sub(1)) {
            self.controller.on_delivered(mark, bytes);
        }
        self.newest = self.newest.max(Some((sent, rtt.get())));
    }

    fn on_end_acks(
        &mut self,
        now: Instant,
        in_flight: u64,
        _app_limited: bool,
        _largest: Option<u64>,
    ) {
        self.in_flight = in_flight;
        let Some((sent, smoothed_rtt)) = self.newest.take() else {
            return;
        };
        let older = self.marks.partition_point(|mark| mark.sent_at < sent);
        self.marks.drain(..older);
        if self.marks.capacity() > 8 * self.marks.len().max(8) {
            self.marks.shrink_to(2 * self.marks.len());
        }
        let now = self.timestamp(now);
        self.controller.on_feedback(&Feedback {
            now,
            in_flight,
            rtt: Some(now.duration_since(sent)),
            smoothed_rtt: Some(smoothed_rtt),
            recovering: false,
        });
    }

    fn on_congestion_event(&mut self, _now: Instant, _sent: Instant, persistent: bool, lost: u64) {
        self.in_flight = self.in_flight.saturating_sub(lost);
        self.controller.on_lost(lost);
        if persistent {
            self.controller.on_timeout();
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.controller.set_packet_size(mtu.into());
    }

    fn window(&self) -> u64 {
        // quinn sends only what leaves the window short of full (RFC 9002, section 7.2).
        self.controller
            .window()
            .max(2 * self.controller.packet_size)
    }

    fn metrics(&self) -> ControllerMetrics {
        let mut metrics = ControllerMetrics::default();
        metrics.congestion_window = self.window();
        metrics.pacing_rate = self.controller.rate().map(Rate::bits_per_second);
        metrics
    }

    fn clone_box(&self) -> Box<dyn quinn::Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.initial_window
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

/// Bounds the marks of a peer that acknowledges nothing: two seconds of a burst every 250 µs.
const MAX_MARKS: usize = 8192;
