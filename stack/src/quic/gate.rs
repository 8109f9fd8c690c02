//! Takes the decision of when to send away from quinn.
//!
//! quinn has a pacer of its own, which cannot be switched off but is skipped when the congestion
//! window exceeds `u32::MAX`. So quinn is told such a window, and the real one is enforced here. To
//! keep retransmissions for their departure, it is told a window of one byte.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, ControllerMetrics};

use crate::CongestionControl;

/// What a connection shares with its controller. Only its core touches it, but quinn wants `Sync`.
pub(super) struct Gate {
    congestion: CongestionControl,
    open: AtomicBool,
    /// quinn may have something to send that is for a departure.
    holding: AtomicBool,
    /// Exact after each acknowledgement, and in between too high by the ACKs that departures held.
    in_flight: AtomicU64,
    /// The most that has been in flight in this round trip.
    peak: AtomicU64,
    /// Bytes declared lost that the core has not counted.
    lost: AtomicU64,
}

impl Gate {
    pub(super) fn new(congestion: CongestionControl) -> Self {
        Self {
            congestion,
            open: AtomicBool::new(true),
            holding: AtomicBool::new(false),
            in_flight: AtomicU64::new(0),
            peak: AtomicU64::new(0),
            lost: AtomicU64::new(0),
        }
    }

    /// Sets whether quinn may send packets that ask for an acknowledgement.
    pub(super) fn set_open(&self, open: bool) {
        self.open.store(open, Relaxed);
    }

    pub(super) fn is_holding(&self) -> bool {
        self.holding.load(Relaxed)
    }

    pub(super) fn set_holding(&self, holding: bool) {
        self.holding.store(holding, Relaxed);
    }

    pub(super) fn take_lost(&self) -> u64 {
        self.lost.swap(0, Relaxed)
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.in_flight.load(Relaxed)
    }

    pub(super) fn set_in_flight(&self, bytes: u64) {
        self.in_flight.store(bytes, Relaxed);
        self.peak.store(self.peak.load(Relaxed).max(bytes), Relaxed);
    }
}

impl ControllerFactory for Gate {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Gated {
            inner: self.congestion.for_quic(now, mtu),
            gate: self,
            round_start: now,
            last_peak: 0,
        })
    }
}

/// One path's congestion control, behind the gate.
struct Gated {
    inner: Box<dyn Controller>,
    gate: Arc<Gate>,
    round_start: Instant,
    /// The most that was in flight in the last round trip.
    last_peak: u64,
}

impl Gated {
    /// Whether the window is already all that the connection can use.
    ///
    /// quinn is never left with data in hand, so by its own account it always is, and the window
    /// would never grow. Slow start doubles the flight in a round trip, hence the factor.
    fn is_app_limited(&self) -> bool {
        self.inner.window() >= 2 * self.last_peak.max(self.gate.peak.load(Relaxed))
    }
}

impl Controller for Gated {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet_number: u64) {
        self.inner.on_sent(now, bytes, last_packet_number);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _: bool, rtt: &RttEstimator) {
        if sent >= self.round_start {
            self.round_start = now;
            self.last_peak = self.gate.peak.swap(self.gate.in_flight(), Relaxed);
        }
        self.inner
            .on_ack(now, sent, bytes, self.is_app_limited(), rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, _: bool, largest: Option<u64>) {
        self.gate.set_in_flight(in_flight);
        self.inner
            .on_end_acks(now, in_flight, self.is_app_limited(), largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        if lost > 0 {
            self.gate
                .set_in_flight(self.gate.in_flight().saturating_sub(lost));
            self.gate.lost.fetch_add(lost, Relaxed);
            self.gate.set_holding(true);
        }
        self.inner.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.inner.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        // A window of 0 trips an assertion in quinn's pacer.
        if self.gate.open.load(Relaxed) {
            1 << 40
        } else {
            1
        }
    }

    fn metrics(&self) -> ControllerMetrics {
        self.inner.metrics()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            inner: self.inner.clone_box(),
            gate: self.gate.clone(),
            ..*self
        })
    }

    fn initial_window(&self) -> u64 {
        self.inner.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
