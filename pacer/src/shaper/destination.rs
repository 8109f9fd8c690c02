//! FlowBundler's destination classifier and rate estimator (Sections IV-C and IV-D).
//!
//! Segments of different flows that leave together arrive as one burst if they go to one host, so
//! batches and slots are sized by each host's total rate. A flow is classified once, not for each
//! packet, so the table can be exact where the paper's accepts collisions.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use super::BURST_TIME;
use crate::Timestamp;
use crate::table::Table;
use crate::time::nanos;

#[derive(Debug, Default)]
pub(super) struct Destinations {
    by_address: HashMap<IpAddr, u32>,
    hosts: Table<Destination>,
}

impl Destinations {
    /// Counts one more flow to `address`, and returns the host's index.
    pub(super) fn acquire(&mut self, address: IpAddr) -> u32 {
        let entry = self.by_address.entry(address);
        let index = *entry.or_insert_with(|| self.hosts.insert(Destination::default()) as u32);
        self.get(index).flows += 1;
        index
    }

    pub(super) fn release(&mut self, address: IpAddr, index: u32) {
        self.get(index).flows -= 1;
        if self.get(index).flows == 0 {
            self.hosts.remove(index as usize);
            self.by_address.remove(&address);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, index: u32) {
        self.hosts.prefetch(index as usize);
    }

    #[inline]
    pub(super) fn get(&mut self, index: u32) -> &mut Destination {
        &mut self.hosts[index as usize]
    }
}

#[derive(Debug, Default)]
pub(super) struct Destination {
    /// The bytes sent lately, each fading over [`MEMORY`]: the rate times that span.
    recent: f32,
    flows: u32,
    updated: Timestamp,
    /// The batch that `in_batch` counts the bytes of.
    batch: u32,
    in_batch: u32,
}

impl Destination {
    /// Whether `batch` has room for `bytes` more to this host. Its first segment always fits.
    #[inline]
    pub(super) fn admits(&self, batch: u32, bytes: u32) -> bool {
        let room = self.recent * (nanos(BURST_TIME) as f32 / MEMORY);
        self.batch != batch || self.in_batch.saturating_add(bytes) <= MIN_ROOM.max(room as u32)
    }

    #[inline]
    pub(super) fn record(&mut self, now: Timestamp, batch: u32, bytes: u32) {
        if self.batch != batch {
            let elapsed = now.as_nanos().saturating_sub(self.updated.as_nanos());
            self.recent *= MEMORY / (MEMORY + elapsed as f32);
            (self.updated, self.batch, self.in_batch) = (now, batch, 0);
        }
        self.recent += bytes as f32;
        self.in_batch = self.in_batch.saturating_add(bytes);
    }

    /// The widest slot that gathers no more for this host than a batch may hold.
    #[inline]
    pub(super) fn slot_width(&self, packet_size: u32) -> Duration {
        if self.flows == 1 {
            return Duration::MAX;
        }
        let packet_time = packet_size as f32 * MEMORY / self.recent;
        Duration::from_nanos(packet_time as u64).max(BURST_TIME)
    }
}

/// The estimator's time constant, in nanoseconds.
const MEMORY: f32 = 20e6;

/// Small messages to a slow host may share a batch up to the size of the least burst.
const MIN_ROOM: u32 = 3_000;
