//! Frames out, through the transmit ring.
//!
//! The kernel frees a slot when the interface's driver is done with the frame, which is the
//! completion. Some drivers and queueing disciplines have it freed sooner, so the kernel is made to
//! copy every frame. One that a full queueing discipline turns away stays in its slot for next time.

use std::io;
use std::time::Duration;

use carousel_pacer::Timestamp;
use libc::{TP_STATUS_SEND_REQUEST, TP_STATUS_SENDING};

use super::ring::{Layout, Ring};
use super::socket::PacketSocket;
use super::virtio;
use crate::device::frame::{Frame, Full, Polling};

/// 120 slots, each with room for the longest frame. The size is an odd number of cache lines, so
/// that the slots' first lines do not compete for one set.
pub(super) const LAYOUT: Layout = Layout {
    slot_size: 1045 * 64,
    blocks: 8,
};

pub(super) struct Transmitter {
    ring: Ring,
    pushed: u64,
    sent: u64,
    /// `pushed` at the last flush.
    flushed: u64,
    polling: Polling,
    /// Since when the interface has turned the oldest frame away.
    refused_since: Option<Timestamp>,
    is_down: bool,
    /// Frames given up.
    pub(super) lost: u64,
}

impl Transmitter {
    pub(super) fn new(ring: Ring) -> Self {
        Self {
            ring,
            pushed: 0,
            sent: 0,
            flushed: 0,
            polling: Polling::default(),
            refused_since: None,
            is_down: false,
            lost: 0,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.pushed - self.sent < LAYOUT.slots()
    }

    pub(super) fn push(&mut self, frame: Frame<'_>) -> Result<(), Full> {
        if !self.has_room() {
            return Err(Full);
        }
        let (len, data) = self.ring.writable(self.pushed).ok_or(Full)?;
        if frame.len() <= virtio::MAX_FRAME {
            data[..virtio::LEN].copy_from_slice(&virtio::encode(&frame));
            let mut end = virtio::LEN;
            for part in frame.parts() {
                data[end..][..part.len()].copy_from_slice(part);
                end += part.len();
            }
            *len = end as u32;
        } else {
            // The kernel skips an empty frame.
            *len = 0;
            self.lost += 1;
        }
        self.ring.set_status(self.pushed, TP_STATUS_SEND_REQUEST);
        self.pushed += 1;
        Ok(())
    }

    pub(super) fn flush(&mut self, now: Timestamp, socket: &PacketSocket) -> u64 {
        let Some(newest) = (self.sent..self.pushed).last() else {
            return self.sent;
        };
        let kicked = match self.is_requested(newest) {
            true => socket.kick(),
            false => Ok(()),
        };
        let before = self.sent;
        while self.sent < self.pushed
            && self.ring.status(self.sent) & (TP_STATUS_SEND_REQUEST | TP_STATUS_SENDING) == 0
        {
            self.sent += 1;
            self.refused_since = None;
        }
        // Completions are all that is polled for, and the ring is too short to wait for a batch.
        let is_active = self.sent > before || self.pushed > self.flushed;
        self.polling.looked(now, is_active.into());
        self.flushed = self.pushed;
        match kicked {
            Ok(()) => self.is_down = false,
            Err(error) => self.on_refusal(now, &error),
        }
        self.sent
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        (self.sent < self.pushed).then(|| self.polling.next())
    }

    fn on_refusal(&mut self, now: Timestamp, error: &io::Error) {
        match error.raw_os_error() {
            Some(libc::EAGAIN) => {}
            // No frame of ours is ahead of this one, so a full queue is not the likely cause: the
            // interface may never take it, as when the far end of a veth has a smaller MTU.
            Some(libc::ENOBUFS) if self.is_requested(self.sent) => {
                let since = *self.refused_since.get_or_insert(now);
                if now.duration_since(since) > PATIENCE
                    && let Some((len, _)) = self.ring.writable(self.sent)
                {
                    // The kernel skips an empty frame.
                    self.lost += u64::from(std::mem::take(len) != 0);
                }
            }
            Some(libc::ENOBUFS) => {}
            _ if self.is_down => {}
            _ => {
                self.is_down = true;
                tracing::warn!("the interface cannot send: {error}; waiting for it");
            }
        }
    }

    fn is_requested(&self, position: u64) -> bool {
        self.ring.status(position) & TP_STATUS_SEND_REQUEST != 0
    }
}

const PATIENCE: Duration = Duration::from_millis(20);
