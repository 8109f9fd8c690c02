//! One core's receive and transmit queues.

use std::sync::Arc;

use carousel_pacer::Timestamp;

use super::af_packet::Inspector;
use super::ffi;
use super::port::OpenPort;
use super::transmit::Transmitter;
use crate::device::frame::{
    Checksum, Frame, FrameDevice, Full, Offloads, Polling, Port, RECEIVE_BATCH, Received,
};

/// There is one for each index, and it stays on the thread that made it, as DPDK requires.
pub(super) struct Queue {
    transmitter: Transmitter,
    port: Arc<OpenPort>,
    index: u16,
    /// Where a frame in several mbufs is put together.
    spare: Box<[u8]>,
    inspector: Option<Inspector>,
    polling: Polling,
    may_have_more: bool,
    missed: u64,
    _registration: RegisteredThread,
}

impl Queue {
    pub(super) fn new(port: Arc<OpenPort>, index: u16) -> Self {
        let inspector = |interface| Inspector::new(interface, port.facts.mtu);
        Self {
            inspector: port.interface.clone().map(inspector),
            _registration: RegisteredThread::new(),
            transmitter: Transmitter::new(port.clone(), index),
            port,
            index,
            spare: vec![0; usize::from(u16::MAX)].into(),
            polling: Polling::default(),
            may_have_more: false,
            missed: 0,
        }
    }
}

impl FrameDevice for Queue {
    fn port(&self) -> Port {
        self.port.facts
    }

    fn offloads_for(&self, now: Timestamp, frame: &Frame<'_>) -> Offloads {
        self.transmitter.offloads_for(now, frame)
    }

    fn receive(&mut self, now: Timestamp, deliver: &mut dyn FnMut(Received<'_>)) {
        let mut mbufs = [std::ptr::null_mut(); RECEIVE_BATCH];
        // SAFETY: the port runs, this thread alone uses the queue, and the array is that long.
        let count = unsafe {
            ffi::carousel_receive(
                self.port.id,
                self.index,
                mbufs.as_mut_ptr(),
                RECEIVE_BATCH as u16,
            )
        };
        for &mbuf in &mbufs[..count.into()] {
            // SAFETY: the mbuf is ours. Its bytes are in it or in `spare`, whose length is given,
            // and neither changes before `deliver` returns.
            let (bytes, checksum) = unsafe {
                let read =
                    ffi::carousel_read(mbuf, self.spare.as_mut_ptr(), self.spare.len() as u32);
                if read.bytes.is_null() {
                    continue;
                }
                (
                    std::slice::from_raw_parts(read.bytes, read.len as usize),
                    read.checksum,
                )
            };
            let checksum = match (checksum, &mut self.inspector) {
                (1, _) => Checksum::Valid,
                (2, _) => Checksum::Partial,
                (_, Some(inspector)) => inspector.inspect(bytes),
                _ => Checksum::Unverified,
            };
            deliver(Received {
                checksum,
                ..Received::plain(bytes)
            });
        }
        // SAFETY: these mbufs are ours, and nothing borrows from them any more.
        unsafe { ffi::rte_pktmbuf_free_bulk(mbufs.as_mut_ptr(), count.into()) };
        // Some drivers hand over only half a batch at a time.
        self.may_have_more = usize::from(count) >= RECEIVE_BATCH / 2;
        self.polling.looked(now, count.into());
    }

    fn has_room(&self) -> bool {
        self.transmitter.has_room()
    }

    fn push(&mut self, now: Timestamp, frame: Frame<'_>) -> Result<(), Full> {
        self.transmitter.push(now, frame)?;
        self.polling.looked(now, 1);
        Ok(())
    }

    fn flush(&mut self, now: Timestamp) -> u64 {
        self.transmitter.flush(now)
    }

    /// A port has no descriptor to wait on, so there is always a time.
    fn deadline(&self) -> Option<Timestamp> {
        Some(match self.may_have_more {
            true => Timestamp::ZERO,
            false => self.polling.next(),
        })
    }

    fn take_losses(&mut self) -> u64 {
        let missed = if self.index == 0 {
            self.port.monitor().missed()
        } else {
            0
        };
        let before = std::mem::replace(&mut self.missed, missed);
        missed.saturating_sub(before) + std::mem::take(&mut self.transmitter.lost)
    }
}

/// Gives this thread a cache in each pool. Without one it is only slower.
struct RegisteredThread;

impl RegisteredThread {
    fn new() -> Self {
        ffi::rte_thread_register();
        Self
    }
}

impl Drop for RegisteredThread {
    fn drop(&mut self) {
        // SAFETY: the EAL runs, and the call undoes only what this thread registered.
        unsafe { ffi::rte_thread_unregister() };
    }
}
