//! Frames out, and the knowledge that they have left.
//!
//! We keep a reference to each frame's first mbuf, and the frame is complete when the driver drops
//! its own. But many drivers free mbufs only when later frames need the descriptors, and later
//! frames wait for completions. So we ask the driver to clean up, and failing that take a frame
//! for sent once the link has had the time to send it. A port that is really stalled still stops
//! the writers, when its descriptors run out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use carousel_pacer::{Rate, Timestamp};

use super::ffi::{self, Mbuf};
use super::port::OpenPort;
use crate::device::frame::{Frame, Full, Transport};

pub(super) struct Transmitter {
    port: Arc<OpenPort>,
    index: u16,
    /// Frames that the driver has yet to take. We hold both references.
    waiting: Vec<*mut Mbuf>,
    /// Each frame that is not complete, oldest first. The last ones are those of `waiting`.
    watched: VecDeque<Watched>,
    /// How many of `watched` the driver has taken.
    taken: usize,
    sent: u64,
    /// Whether the pool ran out, and no flush has followed.
    is_exhausted: bool,
    speed: Rate,
    read_speed_at: Timestamp,
    /// When the link will have sent all that the driver has taken.
    idle_at: Timestamp,
    /// Frames that the driver would not prepare.
    pub(super) lost: u64,
}

struct Watched {
    mbuf: *mut Mbuf,
    len: usize,
    /// Frames lost right after this one, which complete with it.
    lost_after: u64,
    presumed_sent_at: Timestamp,
}

impl Transmitter {
    pub(super) fn new(port: Arc<OpenPort>, index: u16) -> Self {
        Self {
            speed: port.speed(),
            port,
            index,
            waiting: Vec::new(),
            watched: VecDeque::new(),
            taken: 0,
            sent: 0,
            is_exhausted: false,
            read_speed_at: Timestamp::ZERO,
            idle_at: Timestamp::ZERO,
            lost: 0,
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.waiting.len() < MAX_WAITING && self.watched.len() < MAX_WATCHED && !self.is_exhausted
    }

    pub(super) fn push(&mut self, frame: Frame<'_>) -> Result<(), Full> {
        if !self.has_room() {
            return Err(Full);
        }
        let Some(mbuf) = self.copy(frame) else {
            self.is_exhausted = true;
            return Err(Full);
        };
        // SAFETY: the mbuf is ours alone, and holds the headers that the offload describes.
        unsafe {
            if let Some(offload) = offload(&frame)
                && !ffi::carousel_offload(self.port.id, self.index, mbuf, &offload)
            {
                ffi::carousel_free(mbuf);
                self.lost += 1;
                *self
                    .watched
                    .back_mut()
                    .map_or(&mut self.sent, |last| &mut last.lost_after) += 1;
                return Ok(());
            }
            ffi::carousel_watch(mbuf);
        }
        self.waiting.push(mbuf);
        self.watched.push_back(Watched {
            mbuf,
            len: frame.len(),
            lost_after: 0,
            presumed_sent_at: Timestamp::ZERO,
        });
        Ok(())
    }

    pub(super) fn flush(&mut self, now: Timestamp) -> u64 {
        self.is_exhausted = false;
        while self.transmit(now) {}
        self.reap(now);
        if self.taken > 0 {
            // SAFETY: the port runs, and this thread alone uses the queue.
            unsafe { ffi::rte_eth_tx_done_cleanup(self.port.id, self.index, 0) };
            self.reap(now);
            // A link takes seconds to negotiate after the port starts, and may do so again.
            if self.taken > 0 && now >= self.read_speed_at {
                (self.speed, self.read_speed_at) = (self.port.speed(), now + SPEED_INTERVAL);
            }
        }
        self.sent
    }

    fn copy(&self, frame: Frame<'_>) -> Option<*mut Mbuf> {
        // SAFETY: the pool lives as long as the port, the new mbuf is ours alone, and each part
        // is given with its own length.
        unsafe {
            let mbuf = ffi::carousel_allocate(self.port.transmit_pool(self.index));
            if mbuf.is_null() {
                return None;
            }
            if !frame
                .parts()
                .all(|part| ffi::carousel_append(mbuf, part.as_ptr(), part.len()))
            {
                ffi::carousel_free(mbuf);
                return None;
            }
            Some(mbuf)
        }
    }

    /// Offers the driver what waits, and says whether it took any.
    fn transmit(&mut self, now: Timestamp) -> bool {
        if self.waiting.is_empty() {
            return false;
        }
        let (mbufs, count) = (self.waiting.as_mut_ptr(), self.waiting.len() as u16);
        // SAFETY: the port runs, and this thread alone uses the queue. The driver gets one of our
        // two references to each mbuf that it takes.
        let count: usize =
            unsafe { ffi::carousel_transmit(self.port.id, self.index, mbufs, count) }.into();
        self.waiting.drain(..count);
        for frame in self.watched.range_mut(self.taken..self.taken + count) {
            self.idle_at = self.idle_at.max(now) + self.speed.time_for(frame.len as u64);
            frame.presumed_sent_at = self.idle_at + GRACE;
        }
        self.taken += count;
        count > 0
    }

    fn reap(&mut self, now: Timestamp) {
        // SAFETY: our reference keeps each watched mbuf alive.
        let has_left = |it: &mut Watched| unsafe { ffi::carousel_is_freed(it.mbuf) } || it.presumed_sent_at <= now;
        while self.taken > 0
            && let Some(frame) = self.watched.pop_front_if(has_left)
        {
            // SAFETY: this gives up our reference, once.
            unsafe { ffi::carousel_unwatch(frame.mbuf) };
            self.taken -= 1;
            self.sent += 1 + frame.lost_after;
        }
    }
}

impl Drop for Transmitter {
    fn drop(&mut self) {
        // SAFETY: this gives up each reference that we hold, once. The pools still exist.
        unsafe {
            self.watched
                .iter()
                .for_each(|frame| ffi::carousel_unwatch(frame.mbuf));
            self.waiting
                .iter()
                .for_each(|&mbuf| ffi::carousel_free(mbuf));
        }
    }
}

fn offload(frame: &Frame<'_>) -> Option<ffi::Offload> {
    frame.offload.map(|offload| ffi::Offload {
        ip_start: offload.ip_start as u16,
        transport_start: offload.transport_start as u16,
        payload_start: frame.head.len() as u16,
        segment_size: offload.segment_size.unwrap_or(0) as u16,
        is_ipv4: offload.is_ipv4(frame.head),
        is_tcp: offload.transport == Transport::Tcp,
    })
}

const MAX_WAITING: usize = 128;
const MAX_WATCHED: usize = 1024;

/// Ample time for a NIC to fetch a frame and start on it.
pub(super) const GRACE: Duration = Duration::from_micros(100);
const SPEED_INTERVAL: Duration = Duration::from_secs(1);
