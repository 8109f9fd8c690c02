//! One core of a bridge: a queue pair on each port, and the way between them.
//!
//! ```text
//! inside port -> enforcer -> line -> outside port
//! inside port <- enforcer <- line <- outside port
//! ```

use carousel_pacer::Timestamp;

use super::enforcer::Enforcer;
use super::line::Line;
use super::packet::unpack;
use crate::device::frame::{Frame, TransmitQueue};

pub(super) struct Forwarder {
    pub(super) inside: TransmitQueue,
    pub(super) outside: TransmitQueue,
    pub(super) enforcer: Enforcer,
    pub(super) line_out: Line,
    pub(super) line_in: Line,
}

impl Forwarder {
    /// Moves a batch of frames each way.
    pub(super) fn turn(&mut self, now: Timestamp) {
        let Self {
            inside,
            outside,
            enforcer,
            line_out,
            line_in,
        } = self;
        outside.device().receive(now, &mut |frame| {
            unpack(frame, |frame| line_in.push(now, frame))
        });
        while let Some(frame) = line_in.pop(now) {
            enforcer
                .inbound(now, frame)
                .iter()
                .for_each(|frame| send(now, inside, frame));
        }
        inside.flush(now, drop);

        inside.device().receive(now, &mut |frame| {
            unpack(frame, |frame| {
                enforcer
                    .outbound(now, frame)
                    .into_iter()
                    .for_each(|frame| line_out.push(now, frame));
            });
        });
        if outside.has_room() {
            enforcer.poll(now, |frame| line_out.push(now, frame));
        }
        while let Some(frame) = line_out.pop(now) {
            send(now, outside, &frame);
        }
        outside.flush(now, drop);
    }

    /// When the next turn is due, if no frame arrives before.
    pub(super) fn deadline(&self) -> Option<Timestamp> {
        let deadlines = [
            self.inside.deadline(),
            self.outside.deadline(),
            self.line_in.deadline(),
            self.line_out.deadline(),
            self.enforcer.deadline().filter(|_| self.outside.has_room()),
        ];
        deadlines.into_iter().flatten().min()
    }
}

fn send(now: Timestamp, port: &mut TransmitQueue, frame: &[u8]) {
    if !port.is_overrun() {
        port.send(now, Frame::plain(frame));
    }
}
