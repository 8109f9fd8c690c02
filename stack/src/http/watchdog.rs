//! Ending a server's connection when it is idle, its client stalls or floods, or the server stops.
//!
//! Time spent waiting for the service or for the shaper never counts against a client.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;

use super::Settings;
use super::limits::CANCELLATIONS;
use super::roster::{Member, Phase};
use crate::Core;

/// Watches one connection.
pub(super) struct Watchdog {
    core: Core,
    member: Member,
    settings: Rc<Settings>,
    activity: Activity,
    draining: Cell<bool>,
}

/// What the transport says of a connection.
#[derive(Default)]
pub(super) struct Probe {
    /// Written bytes wait for the peer or the path, and not for the shaper.
    pub(super) blocked: bool,
    pub(super) sent_bytes: u64,
    /// Changes whenever the peer says anything, if only a ping.
    pub(super) heard: u64,
    /// The peer has closed its side, and may no longer be there.
    pub(super) deserted: bool,
}

/// Why a connection is given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Verdict {
    /// Nothing is unfinished, so what was written may still leave.
    #[error("the client did not close an idle connection")]
    Idle,
    #[error("the client made no progress within the timeout")]
    Stalled,
    #[error("the server stopped")]
    Stopped,
    #[error("the server is full")]
    Full,
    #[error("the client cancelled too many requests")]
    Flooded,
}

impl Watchdog {
    pub(super) fn new(core: &Core, member: Member, settings: &Rc<Settings>) -> Self {
        Self {
            core: core.clone(),
            member,
            settings: settings.clone(),
            activity: Activity::default(),
            draining: Cell::new(false),
        }
    }

    pub(super) fn core(&self) -> &Core {
        &self.core
    }

    pub(super) fn settings(&self) -> &Rc<Settings> {
        &self.settings
    }

    pub(super) fn activity(&self) -> &Activity {
        &self.activity
    }

    /// Whether the connection should finish its requests and close. The work given to
    /// [`run`](Self::run) is polled when this changes.
    pub(super) fn is_draining(&self) -> bool {
        self.draining.get()
    }

    /// Runs the connection's `work` until it ends or is given up.
    pub(super) async fn run<T>(
        &self,
        mut probe: impl FnMut(&Context<'_>) -> Probe,
        // By pointer, or the connection's task would keep room for two of it.
        mut work: impl Future<Output = T> + Unpin,
    ) -> Result<T, Verdict> {
        let mut tick = self.core.sleep(self.settings.tick());
        let mut record = Record::default();
        poll_fn(|cx| {
            match self.member.phase(cx) {
                Phase::Serving => {}
                Phase::Draining => self.draining.set(true),
                Phase::Stopped => return Poll::Ready(Err(Verdict::Stopped)),
                Phase::Displaced => return Poll::Ready(Err(Verdict::Full)),
            }
            // Each new request wakes this task.
            if self.activity.0.cancelled.load(Relaxed)
                > CANCELLATIONS + self.settings.streams as usize
            {
                return Poll::Ready(Err(Verdict::Flooded));
            }
            while tick.poll_unpin(cx).is_ready() {
                tick = self.core.sleep(self.settings.tick());
                self.activity.0.cancelled.store(0, Relaxed);
                match record.judge(&self.activity, &probe(cx), &self.settings) {
                    Some(Verdict::Idle) if !self.is_draining() => self.draining.set(true),
                    Some(verdict) => return Poll::Ready(Err(verdict)),
                    None => {}
                }
            }
            work.poll_unpin(cx).map(Ok)
        })
        .await
    }
}

/// A connection at the last tick.
#[derive(Default)]
struct Record {
    events: usize,
    sent_bytes: u64,
    heard: u64,
    quiet: Duration,
}

impl Record {
    fn judge(
        &mut self,
        activity: &Activity,
        probe: &Probe,
        settings: &Settings,
    ) -> Option<Verdict> {
        let stalled = (Verdict::Stalled, settings.stall_timeout);
        let verdict = if activity.waits_for(Wait::Transport) {
            (probe.blocked && probe.sent_bytes == self.sent_bytes).then_some(stalled)
        } else if activity.waits_for(Wait::Head) {
            Some((Verdict::Stalled, settings.header_timeout))
        } else if activity.waits_for(Wait::Peer) {
            Some(stalled)
        } else if activity.waits_for(Wait::Message) && !activity.waits_for(Wait::Response) {
            (probe.heard == self.heard).then_some(stalled)
        } else if activity.waits_for(Wait::Service) {
            probe.deserted.then_some(stalled)
        } else {
            Some((Verdict::Idle, settings.idle_timeout))
        };
        let events = activity.0.events.load(Relaxed);
        *self = Self {
            events,
            sent_bytes: probe.sent_bytes,
            heard: probe.heard,
            quiet: match verdict.is_some() && events == self.events {
                true => self.quiet + settings.tick(),
                false => Duration::ZERO,
            },
        };
        let (verdict, timeout) = verdict?;
        (self.quiet >= timeout).then_some(verdict)
    }
}

/// What a connection waits for. It is atomic only because a request's body may leave the core.
#[derive(Clone, Default)]
pub(super) struct Activity(Arc<Counts>);

#[derive(Default)]
struct Counts {
    waits: [AtomicUsize; 6],
    /// Changes with every sign of progress.
    events: AtomicUsize,
    /// Requests since the last tick that ended before their answer.
    cancelled: AtomicUsize,
}

#[derive(Clone, Copy)]
pub(super) enum Wait {
    /// A request is being answered.
    Service,
    /// A response has begun, and its body has more to come.
    Response,
    /// The peer owes the rest of a request's head.
    Head,
    /// The peer owes bytes of a request's body, or HTTP/2 flow-control credit.
    Peer,
    /// The service waits for more of a request that is a stream, and may have nothing to say.
    Message,
    /// The send queue is full, or is being emptied before the close.
    Transport,
}

impl Activity {
    /// Begins a wait, which ends when the result is dropped. Its end counts as progress.
    pub(super) fn hold(&self, wait: Wait) -> Hold {
        self.0.waits[wait as usize].fetch_add(1, Relaxed);
        Hold(self.clone(), wait)
    }

    /// Notes a request, which counts as cancelled unless it is [answered](Attempt::answered).
    pub(super) fn attempt(&self) -> Attempt {
        Attempt(Some(self.clone()))
    }

    /// Keeps a wait in `slot` for as long as an operation's polls are pending.
    pub(super) fn track<T>(&self, wait: Wait, slot: &mut Option<Hold>, poll: Poll<T>) -> Poll<T> {
        *slot = poll
            .is_pending()
            .then(|| slot.take().unwrap_or_else(|| self.hold(wait)));
        poll
    }

    pub(super) fn waits_for(&self, wait: Wait) -> bool {
        self.0.waits[wait as usize].load(Relaxed) > 0
    }
}

/// A request without an answer. Cancelling frees its stream at once, so the limit on streams does
/// not bound how fast a client can start work.
pub(super) struct Attempt(Option<Activity>);

impl Attempt {
    pub(super) fn answered(mut self) {
        self.0 = None;
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(activity) = &self.0 {
            activity.0.cancelled.fetch_add(1, Relaxed);
        }
    }
}

/// One wait of a connection's.
pub(super) struct Hold(Activity, Wait);

impl Hold {
    pub(super) fn progress(&self) {
        self.0.0.events.fetch_add(1, Relaxed);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.0.waits[self.1 as usize].fetch_sub(1, Relaxed);
        self.progress();
    }
}
