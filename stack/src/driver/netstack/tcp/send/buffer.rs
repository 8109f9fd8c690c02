//! The bytes that were sent and may have to be sent again.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use crate::footprint::Footprint;

/// References to the application's own buffers, each with its position. Nothing is copied.
#[derive(Debug, Default)]
pub(super) struct Buffer {
    chunks: VecDeque<(u64, Bytes)>,
}

impl Buffer {
    /// Keeps as much of the front of `data` as fills `range`.
    pub(super) fn push(&mut self, mut range: Range<u64>, data: &[Bytes]) {
        for chunk in data {
            let len = chunk.len().min((range.end - range.start) as usize);
            if len > 0 {
                self.chunks.push_back((range.start, chunk.slice(..len)));
                range.start += len as u64;
            }
        }
    }

    /// Lets go of the chunks that end at or before `position`.
    pub(super) fn release(&mut self, position: u64) {
        while self
            .chunks
            .pop_front_if(|(start, chunk)| *start + chunk.len() as u64 <= position)
            .is_some()
        {}
    }

    pub(super) fn slices(&self, range: Range<u64>) -> impl Iterator<Item = Bytes> {
        let first = self
            .chunks
            .partition_point(|(start, chunk)| start + chunk.len() as u64 <= range.start);
        self.chunks
            .range(first..)
            .take_while(move |(start, _)| *start < range.end)
            .map(move |(start, chunk)| {
                let end = chunk.len().min((range.end - start) as usize);
                chunk.slice(range.start.saturating_sub(*start) as usize..end)
            })
    }

    pub(super) fn add_parts(&self, footprint: &mut Footprint) {
        footprint.add_queue(&self.chunks);
    }

    pub(super) fn trim(&mut self) {
        super::trim(&mut self.chunks);
    }
}
