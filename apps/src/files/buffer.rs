//! Buffers for file reads, which come back to their thread once sent.
//!
//! A new one would have to be zeroed first, and would not be in the processor's cache.

use std::cell::{Cell, RefCell};
use std::mem;

use bytes::Bytes;

/// Room for one read. It may hold another response's bytes, so only what was read gets out.
pub(super) struct ReadBuffer(Vec<u8>);

impl ReadBuffer {
    pub(super) fn new(size: usize) -> Self {
        IS_READER.set(true);
        let spare = SPARE.with_borrow_mut(|spare| {
            let index = spare.iter().rposition(|buffer| buffer.len() == size)?;
            Some(spare.remove(index))
        });
        Self(spare.unwrap_or_else(|| vec![0; size]))
    }

    pub(super) fn room(&mut self) -> &mut [u8] {
        &mut self.0
    }

    /// The first `count` bytes.
    pub(super) fn into_bytes(self, count: usize) -> Bytes {
        let mut bytes = Bytes::from_owner(self);
        bytes.truncate(count);
        bytes
    }
}

impl AsRef<[u8]> for ReadBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for ReadBuffer {
    fn drop(&mut self) {
        if !IS_READER.get() {
            return;
        }
        // It fails while the thread ends.
        let _ = SPARE.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            if spare.len() == MAX_SPARE {
                spare.remove(0);
            }
            spare.push(mem::take(&mut self.0));
        });
    }
}

thread_local! {
    /// Whether this thread ever takes a buffer. The pool's threads only drop them, when a hot
    /// file's time is over, and what they kept would never be used again.
    static IS_READER: Cell<bool> = const { Cell::new(false) };
    /// The most recently used is last.
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// At most 2 MB, in the largest reads.
const MAX_SPARE: usize = 32;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_used_again_and_shows_only_what_was_read() {
        let mut first = ReadBuffer::new(8);
        first.room().copy_from_slice(b"a secret");
        let sent = first.into_bytes(8);
        let place = sent.as_ptr();
        assert_ne!(ReadBuffer::new(9).room().as_ptr(), place);
        drop(sent);

        let mut second = ReadBuffer::new(8);
        assert_eq!(second.room().as_ptr(), place);
        second.room()[..2].copy_from_slice(b"hi");
        assert_eq!(second.into_bytes(2), b"hi"[..]);
    }

    #[test]
    fn a_thread_that_never_reads_keeps_none() {
        let buffer = ReadBuffer::new(8);
        let elsewhere = std::thread::spawn(move || {
            drop(buffer);
            SPARE.with_borrow(Vec::len)
        });
        assert_eq!(elsewhere.join().unwrap(), 0);
    }

    #[test]
    fn few_are_kept() {
        drop(Vec::from_iter((0..100).map(ReadBuffer::new)));
        assert_eq!(SPARE.with_borrow(Vec::len), MAX_SPARE);
    }
}
