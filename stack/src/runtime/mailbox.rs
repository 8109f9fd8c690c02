//! Work for a core, from other threads.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::task::Waker;

use super::Engine;
use super::signal::{Bell, Signal};

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// A core's end of its mailbox.
pub(crate) struct Mailbox {
    jobs: mpsc::Receiver<Job>,
    remote: Remote,
}

impl Mailbox {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        let (sender, jobs) = mpsc::channel();
        let remote = Remote(Arc::new(Slot {
            jobs: sender,
            waiting: AtomicUsize::new(0),
            signal: Signal::new(bell),
        }));
        Self { jobs, remote }
    }

    pub(crate) fn remote(&self) -> Remote {
        self.remote.clone()
    }

    pub(super) fn has_mail(&self) -> bool {
        self.remote.0.signal.is_raised()
    }

    /// Runs a bounded batch of jobs.
    pub(super) fn deliver(&self, engine: &mut Engine) {
        let slot = &self.remote.0;
        if !slot.signal.take() {
            return;
        }
        for _ in 0..BATCH {
            let Ok(job) = self.jobs.try_recv() else {
                return;
            };
            slot.waiting.fetch_sub(1, Relaxed);
            job(engine);
        }
        slot.signal.raise();
    }
}

/// Reaches one core from any thread, without a lock.
#[derive(Clone)]
pub(crate) struct Remote(Arc<Slot>);

struct Slot {
    jobs: mpsc::Sender<Job>,
    waiting: AtomicUsize,
    signal: Arc<Signal>,
}

impl Remote {
    /// Runs `job` on the core before its next departure, unless the core has ended.
    pub(crate) fn run(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        self.0.waiting.fetch_add(1, Relaxed);
        if self.0.jobs.send(Box::new(job)).is_ok() {
            self.0.signal.raise();
        }
    }

    /// Like [`run`](Self::run), for work that a peer causes: it is dropped if the core is behind.
    pub(crate) fn offer(&self, job: impl FnOnce(&mut Engine) + Send + 'static) {
        if self.0.waiting.load(Relaxed) < MAX_OFFERED {
            self.run(job);
        }
    }

    /// A waker that makes the core take a turn.
    pub(crate) fn waker(&self) -> Waker {
        self.0.signal.clone().into()
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").finish_non_exhaustive()
    }
}

const BATCH: usize = 256;

/// About as many datagrams as a socket's receive buffer holds.
const MAX_OFFERED: usize = 4096;
