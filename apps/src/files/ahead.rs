//! Reading ahead, on the pool.
//!
//! The kernel reads ahead on whichever thread reads, even under `RWF_NOWAIT`, and finding pages
//! for one window of 8 MB has kept a core from its departures for 16 ms. So the kernel is told not
//! to, and the pool fills the page cache in front of each response instead. That begins when a
//! response first misses the cache, since most files that are in demand never do.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rustix::fs::{Advice, fadvise};

use super::pool::Pool;

/// One response's progress in reading ahead. It has one job on the pool at most.
pub(super) struct ReadAhead {
    /// What has been asked for since the last seek.
    asked: Range<u64>,
    job: Option<BoxFuture<'static, io::Result<()>>>,
}

impl ReadAhead {
    pub(super) fn new(file: &File) -> Self {
        // Advice that is refused costs only speed.
        let _ = fadvise(file, 0, None, Advice::Random);
        Self {
            asked: 0..0,
            job: None,
        }
    }

    #[cfg(test)]
    pub(super) fn has_begun(&self) -> bool {
        self.job.is_some()
    }

    /// Notes that `chunk` bytes from the start of `rest` are being read.
    pub(super) fn advance(&mut self, file: &Arc<File>, pool: &Pool, rest: &Range<u64>, chunk: u64) {
        let Some(window) = next_window(&self.asked, rest, chunk) else {
            return;
        };
        if self
            .job
            .as_mut()
            .is_some_and(|job| job.now_or_never().is_none())
        {
            return;
        }
        self.asked = rest.start..window.end;
        let file = file.clone();
        self.job = Some(Box::pin(pool.run(move || load(&file, window))));
    }
}

/// Keeps between one and two windows in front of the reader.
fn next_window(asked: &Range<u64>, rest: &Range<u64>, chunk: u64) -> Option<Range<u64>> {
    let length = chunk * CHUNKS_AHEAD;
    let start = match asked.contains(&rest.start) {
        true => asked.end.max(rest.start + chunk),
        false => rest.start + chunk,
    };
    (start < rest.end && start - rest.start < length).then(|| start..rest.end.min(start + length))
}

fn load(file: &File, window: Range<u64>) -> io::Result<()> {
    for start in window.clone().step_by(ADVICE_BYTES as usize) {
        let length = NonZeroU64::new(ADVICE_BYTES.min(window.end - start));
        fadvise(file, start, length, Advice::WillNeed)?;
    }
    Ok(())
}

/// A window is 0.5 to 2 MB, which is worth a disk's seek.
const CHUNKS_AHEAD: u64 = 32;

/// One call reads no more than the device's own window, and this is the usual one.
const ADVICE_BYTES: u64 = 128 << 10;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_cover_the_range_once_and_stay_near_the_reader() {
        let (mut asked, mut covered) = (0..0, 5010);
        for start in (5000..9000).step_by(10) {
            if let Some(window) = next_window(&asked, &(start..9000), 10) {
                assert_eq!(window.start, covered);
                (asked, covered) = (start..window.end, window.end);
            }
            assert!(covered >= (start + 320).min(9000) && covered <= start + 640);
        }
        assert_eq!(covered, 9000);
    }

    #[test]
    fn a_seek_starts_afresh_and_one_chunk_needs_no_job() {
        assert_eq!(next_window(&(500..900), &(0..100), 10), Some(10..100));
        assert_eq!(next_window(&(0..0), &(0..10), 10), None);
    }
}
