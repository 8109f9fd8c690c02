//! Waking a core, from any thread, with a system call only if it sleeps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Wake;

use tracing::warn;

/// Ends a core's sleep.
///
/// The core sets `asleep` and then reads its signals; a waker sets its signal and then reads
/// `asleep`. In that order, one of the two sees the other.
#[derive(Debug, Default)]
pub(crate) struct Bell {
    asleep: AtomicBool,
    /// Absent in a simulation, where nothing sleeps.
    waker: Option<mio::Waker>,
}

impl Bell {
    pub(crate) fn new(waker: mio::Waker) -> Self {
        Self {
            asleep: AtomicBool::new(false),
            waker: Some(waker),
        }
    }

    pub(crate) fn ring(&self) {
        if let Some(Err(error)) = self.waker.as_ref().map(mio::Waker::wake) {
            warn!("cannot wake a core: {error}");
        }
    }

    pub(crate) fn set_asleep(&self, asleep: bool) {
        self.asleep.store(asleep, SeqCst);
    }
}

/// One reason for a core to run.
#[derive(Debug)]
pub(crate) struct Signal {
    raised: AtomicBool,
    bell: Arc<Bell>,
}

impl Signal {
    pub(crate) fn new(bell: &Arc<Bell>) -> Arc<Self> {
        Arc::new(Self {
            raised: AtomicBool::new(false),
            bell: bell.clone(),
        })
    }

    pub(crate) fn raise(&self) {
        if !self.raised.swap(true, SeqCst) && self.bell.asleep.load(SeqCst) {
            self.bell.ring();
        }
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.raised.load(SeqCst)
    }

    /// Lowers the signal, and says whether it was raised.
    pub(crate) fn take(&self) -> bool {
        self.is_raised() && self.raised.swap(false, SeqCst)
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.raise();
    }
}
