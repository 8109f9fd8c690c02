//! Bytes that are written but have not departed.

use std::collections::VecDeque;
use std::mem;

use bytes::{Buf, Bytes, BytesMut};

use super::Watermarks;
use crate::footprint::Footprint;

/// A stream's unsent bytes. Large pieces are shared with the writer, and small ones merged.
#[derive(Debug, Default)]
pub(crate) struct SendQueue {
    chunks: VecDeque<Bytes>,
    /// Small pieces that follow `chunks`.
    tail: BytesMut,
    len: usize,
}

impl SendQueue {
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Whether to wake a writer that waits for room.
    pub(crate) fn wants_more(&self, marks: Watermarks) -> bool {
        self.len <= marks.low()
    }

    /// How much a writer may add.
    pub(crate) fn room(&self, marks: Watermarks) -> usize {
        marks.high().saturating_sub(self.len)
    }

    pub(crate) fn push(&mut self, bytes: Bytes) {
        if bytes.len() < MERGE_BELOW {
            return self.push_copy(&bytes);
        }
        self.close_tail();
        self.len += bytes.len();
        self.chunks.push_back(bytes);
    }

    pub(crate) fn push_copy(&mut self, bytes: &[u8]) {
        self.len += bytes.len();
        self.tail.extend_from_slice(bytes);
    }

    /// Copies in as much of `bytes` as `room` allows, and returns how much that is.
    pub(crate) fn push_some(&mut self, bytes: &[u8], room: usize) -> usize {
        let length = bytes.len().min(room);
        self.push_copy(&bytes[..length]);
        length
    }

    /// Appends the first `limit` bytes to `out`, and leaves them queued.
    pub(crate) fn peek(&mut self, mut limit: usize, out: &mut Vec<Bytes>) {
        if limit > self.len - self.tail.len() {
            self.close_tail();
        }
        for chunk in &self.chunks {
            if limit == 0 {
                break;
            }
            let piece = chunk.slice(..limit.min(chunk.len()));
            limit -= piece.len();
            out.push(piece);
        }
    }

    /// Drops `count` bytes that [`peek`](Self::peek) has shown.
    pub(crate) fn advance(&mut self, mut count: usize) {
        self.len -= count;
        while let Some(front) = self.chunks.front_mut() {
            if count < front.len() {
                return front.advance(count);
            }
            count -= front.len();
            self.chunks.pop_front();
        }
    }

    pub(crate) fn add_parts(&self, footprint: &mut Footprint) {
        footprint.add_queue(&self.chunks);
        if let Some(next) = self.chunks.front() {
            // The processor fetches the rest by itself, once it sees the copy run.
            footprint.add(&next[..next.len().min(512)]);
        }
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunks.push_back(mem::take(&mut self.tail).freeze());
        }
    }
}

/// Below this a copy is cheaper than another piece to track and to hand to the device.
pub(crate) const MERGE_BELOW: usize = 1024;

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn bytes_leave_in_the_order_they_came() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut queue, mut model) = (SendQueue::default(), Vec::new());
        for _ in 0..2000 {
            let piece: Vec<u8> = (0..rng.random_range(0..3000))
                .map(|_| rng.random())
                .collect();
            model.extend_from_slice(&piece);
            match rng.random() {
                true => queue.push(piece.into()),
                false => queue.push_copy(&piece),
            }
            let (limit, mut shown) = (rng.random_range(0..7000), Vec::new());
            queue.peek(limit, &mut shown);
            let shown = shown.concat();
            assert_eq!(shown, model[..limit.min(model.len())]);
            let taken = rng.random_range(0..=shown.len());
            queue.advance(taken);
            model.drain(..taken);
            assert_eq!(queue.len, model.len());
        }
    }

    #[test]
    fn a_large_piece_is_not_copied() {
        let (mut queue, mut shown) = (SendQueue::default(), Vec::new());
        let large = Bytes::from(vec![1; 5000]);
        queue.push_copy(b"head");
        queue.push(large.clone());
        queue.peek(3000, &mut shown);
        assert_eq!(shown[1].as_ptr(), large.as_ptr());
    }
}
