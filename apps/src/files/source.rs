//! An open file, read a chunk at a time for one response.
//!
//! A chunk comes from the blocks that viewers [share](super::shared), or else from the page cache on
//! the core, or else from the disk on the pool. The file's stamp is looked at after each read, and a
//! new one is [looked into](super::rewrite) on the pool.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rustix::io::{Errno, ReadWriteFlags, preadv2};

use super::ahead::ReadAhead;
use super::buffer::ReadBuffer;
use super::pool::Pool;
use super::reserve::Lease;
use super::rewrite::{self, Sent};
use super::shared::{Block, SharedBlocks};
use super::stamp::ChangeStamp;
use super::version::Version;

/// It is read, never mapped, so truncating it costs one response and raises no signal.
pub(super) struct Source {
    _lease: Option<Lease>,
    /// Present until the drop.
    file: Option<Arc<File>>,
    path: PathBuf,
    pool: Pool,
    version: Arc<Version>,
    shared: Arc<SharedBlocks>,
    /// The latest stamp under which the file was still taken for `version`.
    passed: ChangeStamp,
    /// When that was last compared with the file's.
    checked: Instant,
    cache: Cache,
    waiting: Option<Wait>,
    ahead: ReadAhead,
    opened: Instant,
    delivered: u64,
    sent: Sent,
}

/// How reading from the page cache has gone.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Cache {
    Untried,
    /// It has held everything so far, so the pool need not read ahead.
    Hit,
    Missed,
    /// The file system cannot read without waiting.
    Unsupported,
}

/// Work on the pool.
enum Wait {
    /// For the block at an offset, and the stamp that passed after it was read.
    Read(
        u64,
        BoxFuture<'static, io::Result<(Block, Option<ChangeStamp>)>>,
    ),
    /// For leave to send the last chunk.
    Confirm(Bytes, BoxFuture<'static, io::Result<()>>),
}

impl Source {
    pub(super) fn new(
        file: File,
        path: PathBuf,
        version: Arc<Version>,
        shared: Arc<SharedBlocks>,
        pool: Pool,
        lease: Option<Lease>,
    ) -> Self {
        let now = Instant::now();
        Self {
            _lease: lease,
            ahead: ReadAhead::new(&file),
            file: Some(Arc::new(file)),
            path,
            pool,
            passed: version.stamp,
            checked: now,
            version,
            shared,
            cache: Cache::Untried,
            waiting: None,
            opened: now,
            delivered: 0,
            sent: Sent::default(),
        }
    }

    fn file(&self) -> &Arc<File> {
        self.file.as_ref().expect("taken only by the drop")
    }

    /// At least one byte from the start of `range`. `is_last` says that no other range follows.
    pub(super) fn poll_read(
        &mut self,
        range: &Range<u64>,
        is_last: bool,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Bytes>> {
        let result = ready!(self.poll_chunk(range, is_last, cx));
        self.waiting = None;
        match &result {
            Ok(data) => self.delivered += data.len() as u64,
            Err(error) => tracing::warn!(path = ?self.path, %error, "cut a response short"),
        }
        Poll::Ready(result)
    }

    fn poll_chunk(
        &mut self,
        range: &Range<u64>,
        is_last: bool,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<Bytes>> {
        loop {
            let (offset, block) = match &mut self.waiting {
                None => match self.start_read(range) {
                    Some(found) => found,
                    None => continue,
                },
                Some(Wait::Read(offset, job)) => {
                    let ((block, passed), offset) = (ready!(job.as_mut().poll(cx))?, *offset);
                    if let Some(passed) = passed {
                        self.passed = passed;
                        self.offer(offset, &block);
                    }
                    (offset, block)
                }
                Some(Wait::Confirm(bytes, job)) => {
                    return job.as_mut().poll(cx).map_ok(|()| bytes.clone());
                }
            };
            let chunk = clip(block, offset, range);
            self.sent.add(range.start, &chunk);
            let ends = is_last && range.start + chunk.bytes.len() as u64 == range.end;
            if !ends || self.is_untouched() {
                return Poll::Ready(Ok(chunk.bytes));
            }
            let (file, version) = (self.file().clone(), self.version.clone());
            let job = rewrite::confirm(self.pool.clone(), file, version, self.sent.clone());
            self.waiting = Some(Wait::Confirm(chunk.bytes, Box::pin(job)));
        }
    }

    /// A block with the start of `range` in it, and its offset. Without one, the pool is reading it.
    fn start_read(&mut self, range: &Range<u64>) -> Option<(u64, Block)> {
        let now = Instant::now();
        let size = chunk_size(self.delivered, now - self.opened, range.end - range.start);
        let mut wanted = range.start..range.end.min(range.start + size);
        if self.shares(size) {
            wanted = self.block_at(range.start);
            if let Some(block) = self.shared.get(wanted.start)
                && (now - self.checked < CHECK_INTERVAL || self.has_passed_stamp(now))
            {
                return Some((wanted.start, block));
            }
        }
        let chunk = size.max(wanted.end - wanted.start);
        let (offset, size) = (wanted.start, (wanted.end - wanted.start) as usize);
        let cached = self.read_cached(offset, size);
        if let Some(file) = self.file.as_ref().filter(|_| self.cache != Cache::Hit) {
            self.ahead.advance(file, &self.pool, range, chunk);
        }
        if let Some(block) = cached
            && self.has_passed_stamp(now)
        {
            self.offer(offset, &block);
            return Some((offset, block));
        }
        let (file, version) = (self.file().clone(), self.version.clone());
        let job = self
            .pool
            .run(move || Ok((read(&file, offset, size)?, rewrite::probe(&file, &version)?)));
        self.waiting = Some(Wait::Read(offset, Box::pin(job)));
        None
    }

    fn shares(&self, size: u64) -> bool {
        self.passed == self.version.stamp && self.shared.suits(size)
    }

    /// The shared block that holds the byte at `offset`.
    fn block_at(&self, offset: u64) -> Range<u64> {
        let start = offset - offset % self.shared.block_bytes;
        start
            ..self
                .version
                .stamp
                .length
                .min(start + self.shared.block_bytes)
    }

    /// Shares what was just read, if it is a whole block and the file is as it was.
    fn offer(&self, offset: u64, block: &Block) {
        let length = block.bytes.len() as u64;
        if self.shares(length) && self.block_at(offset) == (offset..offset + length) {
            self.shared.insert(offset, block.clone());
        }
    }

    fn has_passed_stamp(&mut self, now: Instant) -> bool {
        let has_passed = ChangeStamp::read_cached(self.file()) == Some(self.passed);
        if has_passed {
            self.checked = now;
        }
        has_passed
    }

    /// Whether nothing at all has happened to the file since it was opened.
    fn is_untouched(&self) -> bool {
        self.version.is_settled && ChangeStamp::read_cached(self.file()) == Some(self.version.stamp)
    }

    /// What the page cache holds. Copying it here is cheaper than two thread switches.
    fn read_cached(&mut self, offset: u64, size: usize) -> Option<Block> {
        if self.cache == Cache::Unsupported {
            return None;
        }
        let mut buffer = ReadBuffer::new(size);
        let slices = &mut [IoSliceMut::new(buffer.room())];
        let read = preadv2(self.file(), slices, offset, ReadWriteFlags::NOWAIT);
        self.cache = match read {
            Ok(count) if count == size && self.cache != Cache::Missed => Cache::Hit,
            // Only a read that waits can tell the end of the file from the end of what is cached.
            Ok(_) | Err(Errno::AGAIN) => Cache::Missed,
            Err(_) => Cache::Unsupported,
        };
        (read == Ok(size)).then(|| summed(buffer.into_bytes(size)))
    }
}

/// Closing can wait too: on a network file system, or to free a deleted file's blocks.
impl Drop for Source {
    fn drop(&mut self) {
        self.pool.discard(self.file.take());
    }
}

fn read(file: &File, offset: u64, size: usize) -> io::Result<Block> {
    let mut buffer = vec![0; size];
    match file.read_exact_at(&mut buffer, offset) {
        Ok(()) => Ok(summed(buffer.into())),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(rewrite::shrank()),
        Err(error) => Err(error),
    }
}

/// What lies within `range` of the block at `offset`.
fn clip(block: Block, offset: u64, range: &Range<u64>) -> Block {
    let length = block.bytes.len();
    let part = (range.start - offset) as usize..(range.end - offset).min(length as u64) as usize;
    match part.len() == length {
        true => block,
        false => summed(block.bytes.slice(part)),
    }
}

fn summed(bytes: Bytes) -> Block {
    let checksum = crc32fast::hash(&bytes);
    Block { bytes, checksum }
}

/// A chunk stays in memory until it is sent, so only a connection that has proved fast gets large
/// ones. Filling the buffers downstream proves nothing, hence the bound by bytes as well as by rate.
///
/// Until a response has shown that it is not slow, it takes less than the usual least, unless that
/// is all that is `left` of it from the start.
fn chunk_size(delivered: u64, elapsed: Duration, left: u64) -> u64 {
    let periods = (elapsed.as_micros() / CHUNK_TIME.as_micros()) as u64;
    let slow = delivered.saturating_mul(SLOW_PERIODS) / periods.max(5 * SLOW_PERIODS);
    if slow < MIN_CHUNK && (delivered > 0 || left > MIN_CHUNK) {
        return (slow / PAGE).max(1) * PAGE;
    }
    (delivered / periods.max(16)).clamp(MIN_CHUNK, MAX_CHUNK) / MIN_CHUNK * MIN_CHUNK
}

const CHUNK_TIME: Duration = Duration::from_millis(10);

/// Slow viewers come in thousands, so for them memory counts more than reads do. Such a response
/// takes what lasts it so many times [`CHUNK_TIME`], in whole pages.
const SLOW_PERIODS: u64 = 10;
const PAGE: u64 = 4 << 10;

/// One TLS record.
const MIN_CHUNK: u64 = 16 << 10;

/// Copied in some ten microseconds, which delays no other connection's departure by much.
const MAX_CHUNK: u64 = 64 << 10;

/// Shared blocks are all of one version, so a change can wait this long to be noticed.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_executor::block_on;
    use http_body_util::BodyExt;

    use super::super::body::FileBody;
    use super::super::shared::HotFiles;
    use super::super::version::Versions;
    use super::*;

    #[test]
    fn only_fast_connections_get_large_chunks() {
        let second = Duration::from_secs(1);
        assert_eq!(chunk_size(0, Duration::ZERO, 10_000), MIN_CHUNK);
        let chunk_size = |delivered, elapsed| chunk_size(delivered, elapsed, 1 << 30);
        assert_eq!(chunk_size(256 << 10, Duration::ZERO), MIN_CHUNK);
        assert_eq!(chunk_size(625_000 * 600, 600 * second), MIN_CHUNK);
        assert_eq!(chunk_size(62_500 * 600, 600 * second), PAGE);
        assert_eq!(chunk_size(125_000 * 600, 600 * second), 3 * PAGE);
        assert_eq!(chunk_size(0, Duration::ZERO), PAGE);
        assert_eq!(chunk_size(125_000_000, second), MAX_CHUNK);
    }

    fn source(content: &[u8]) -> Source {
        // The folder of the test program is on a disk, which the temporary one need not be.
        let folder = std::env::current_exe().unwrap().with_file_name("");
        let (file, path) = (tempfile::tempfile_in(folder).unwrap(), PathBuf::new());
        file.write_all_at(content, 0).unwrap();
        let version = Versions::default()
            .identify(&path, &file, &file.metadata().unwrap())
            .unwrap();
        let shared = HotFiles::default().join(&version, Instant::now());
        Source::new(file, path, version, shared, Pool::new(1, 8).unwrap(), None)
    }

    #[test]
    fn the_pool_reads_what_the_cache_cannot() {
        let content: Vec<u8> = (0..100_000u32).map(|i| (i % 251) as u8).collect();
        let mut source = source(&content);
        source.cache = Cache::Unsupported;
        let body = block_on(FileBody::range(source, 5..99_000).collect()).unwrap();
        assert_eq!(body.to_bytes(), content[5..99_000]);
    }

    #[test]
    fn reading_ahead_begins_with_the_first_miss_and_goes_on() {
        let mut source = source(&[7; 100_000]);
        let read = |source: &mut Source, start| {
            block_on(poll_fn(|cx| source.poll_read(&(start..100_000), true, cx))).unwrap();
            source.ahead.has_begun()
        };
        // Not every file system reads without waiting.
        assert_eq!(read(&mut source, 0), source.cache == Cache::Unsupported);
        assert!(source.read_cached(99_000, 4096).is_none());
        assert!(read(&mut source, 4096));
        assert_ne!(source.cache, Cache::Hit);
    }
}
