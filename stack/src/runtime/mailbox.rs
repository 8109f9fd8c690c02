//! Work for a core, from other threads.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::Waker;

use super::Engine;
use super::signal::{Bell, Signal};

type Job<T> = Box<dyn FnOnce(&mut T) + Send>;

/// A core's end of its mailbox. Jobs work on a `T`.
pub(crate) struct Mailbox<T = Engine> {
    jobs: mpsc::Receiver<Job<T>>,
    remote: Remote<T>,
}

impl<T> Mailbox<T> {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        let (sender, jobs) = mpsc::channel();
        let remote = Remote(Arc::new(Slot {
            jobs: sender,
            waiting: AtomicUsize::new(0),
            signal: Signal::new(bell),
        }));
        Self { jobs, remote }
    }

    pub(crate) fn remote(&self) -> Remote<T> {
        self.remote.clone()
    }

    pub(crate) fn has_mail(&self) -> bool {
        self.remote.0.signal.is_raised()
    }

    /// Runs a bounded batch of jobs.
    pub(crate) fn deliver(&self, core: &mut T) {
        let slot = &self.remote.0;
        if !slot.signal.take() {
            return;
        }
        for _ in 0..BATCH {
            let Ok(job) = self.jobs.try_recv() else {
                return;
            };
            slot.waiting.fetch_sub(1, Relaxed);
            job(core);
        }
        slot.signal.raise();
    }
}

/// Reaches one core from any thread, without a lock.
pub(crate) struct Remote<T = Engine>(Arc<Slot<T>>);

struct Slot<T> {
    jobs: mpsc::Sender<Job<T>>,
    waiting: AtomicUsize,
    signal: Arc<Signal>,
}

impl<T> Remote<T> {
    /// Runs `job` on the core before its next departure, unless the core has ended.
    pub(crate) fn run(&self, job: impl FnOnce(&mut T) + Send + 'static) {
        self.0.waiting.fetch_add(1, Relaxed);
        if self.0.jobs.send(Box::new(job)).is_ok() {
            self.0.signal.raise();
        }
    }

    /// Like [`run`](Self::run), for work that a peer causes: it is dropped if the core is behind.
    pub(crate) fn offer(&self, job: impl FnOnce(&mut T) + Send + 'static) {
        if self.0.waiting.load(Relaxed) < MAX_OFFERED {
            self.run(job);
        }
    }

    /// A waker that makes the core take a turn.
    pub(crate) fn waker(&self) -> Waker {
        self.0.signal.clone().into()
    }
}

impl<T> Clone for Remote<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Remote<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").finish_non_exhaustive()
    }
}

const BATCH: usize = 256;

/// About as many datagrams as a socket's receive buffer holds.
const MAX_OFFERED: usize = 4096;
