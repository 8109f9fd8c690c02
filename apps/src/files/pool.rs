//! Threads for the calls that can wait on a disk, so that a core never does.

use std::future::Future;
use std::{io, thread};

use crossbeam_channel::Sender;
use futures_channel::oneshot;

/// A fixed set of threads behind a bounded queue. They end when the last clone is dropped.
#[derive(Clone)]
pub(super) struct Pool {
    jobs: Sender<Job>,
    max_queued: usize,
}

type Job = Box<dyn FnOnce() + Send>;

impl Pool {
    pub(super) fn new(threads: usize, max_queued: usize) -> io::Result<Self> {
        // Bounded by `submit`: a bounded channel would allocate all its slots now.
        let (jobs, queue) = crossbeam_channel::unbounded::<Job>();
        for _ in 0..threads {
            let queue = queue.clone();
            thread::Builder::new()
                .name("carousel-disk".into())
                .spawn(move || queue.iter().for_each(|job| job()))?;
        }
        Ok(Self { jobs, max_queued })
    }

    /// Queues `job` at once. It is skipped if the future is dropped before its turn.
    ///
    /// A full queue gives [`io::ErrorKind::ResourceBusy`].
    pub(super) fn run<T, F>(&self, job: F) -> impl Future<Output = io::Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> io::Result<T> + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        self.submit(Box::new(move || {
            if !done.is_canceled() {
                let _ = done.send(job());
            }
        }));
        async {
            result.await.unwrap_or_else(|oneshot::Canceled| {
                let cause = "too many requests are waiting for the disk";
                Err(io::Error::new(io::ErrorKind::ResourceBusy, cause))
            })
        }
    }

    /// Drops `value` on the pool, or here if the queue is full.
    pub(super) fn discard(&self, value: impl Send + 'static) {
        self.submit(Box::new(move || drop(value)));
    }

    fn submit(&self, job: Job) {
        if self.jobs.len() < self.max_queued {
            let _ = self.jobs.send(job);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::sync::mpsc;

    use futures_executor::block_on;

    use super::*;

    /// Occupies one thread until the returned sender is dropped.
    fn stall(pool: &Pool) -> mpsc::Sender<()> {
        let (release, released) = mpsc::channel();
        let (start, started) = mpsc::channel();
        pool.submit(Box::new(move || {
            start.send(()).unwrap();
            let _ = released.recv();
        }));
        started.recv().unwrap();
        release
    }

    #[test]
    fn a_stuck_job_does_not_hold_up_the_next() {
        let pool = Pool::new(2, 8).unwrap();
        let _stuck = stall(&pool);
        assert_eq!(block_on(pool.run(|| Ok(7))).unwrap(), 7);
    }

    #[test]
    fn a_full_queue_refuses_at_once_and_recovers() {
        let pool = Pool::new(1, 1).unwrap();
        let stuck = stall(&pool);
        let queued = pool.run(|| Ok(1));
        let refused = block_on(pool.run(|| Ok(2))).unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::ResourceBusy);
        drop(stuck);
        assert_eq!(block_on(queued).unwrap(), 1);
        assert_eq!(block_on(pool.run(|| Ok(3))).unwrap(), 3);
    }

    #[test]
    fn an_abandoned_job_is_skipped() {
        let pool = Pool::new(1, 8).unwrap();
        let stuck = stall(&pool);
        let ran = Arc::new(AtomicBool::new(false));
        let flag = ran.clone();
        drop(pool.run(move || Ok(flag.swap(true, Ordering::Relaxed))));
        drop(stuck);
        block_on(pool.run(|| Ok(()))).unwrap();
        assert!(!ran.load(Ordering::Relaxed));
    }
}
