//! A core's tasks.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{fmt, mem, ptr, thread};

use futures_channel::oneshot;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use super::signal::Signal;

/// Polls a core's tasks.
pub(super) struct Executor {
    running: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    spawner: Rc<Spawner>,
    waker: Waker,
}

/// Takes new tasks, also while the executor is polling.
pub(super) struct Spawner {
    new: RefCell<Vec<LocalBoxFuture<'static, ()>>>,
    signal: Arc<Signal>,
    /// The work that tasks may still do before the core must see to its departures.
    budget: Cell<u32>,
}

impl Executor {
    pub(super) fn new(signal: Arc<Signal>) -> Self {
        Self {
            running: FuturesUnordered::new(),
            waker: signal.clone().into(),
            spawner: Rc::new(Spawner {
                new: RefCell::default(),
                signal,
                budget: Cell::new(0),
            }),
        }
    }

    pub(super) fn spawner(&self) -> Rc<Spawner> {
        self.spawner.clone()
    }

    pub(super) fn has_work(&self) -> bool {
        self.spawner.signal.is_raised()
    }

    /// Polls woken tasks until none is left or the budget is spent. Says whether there was any.
    pub(super) fn run(&mut self) -> bool {
        self.spawner.budget.set(BUDGET);
        let had_work = self.has_work();
        let mut cx = Context::from_waker(&self.waker);
        while self.spawner.budget.get() > 0 && self.spawner.signal.take() {
            self.running.extend(self.spawner.new.borrow_mut().drain(..));
            while let Poll::Ready(Some(())) = self.running.poll_next_unpin(&mut cx) {}
        }
        // For tasks of the runtime that the core is embedded in.
        self.spawner.budget.set(BUDGET);
        had_work
    }

    /// Drops every task, and any that their destructors spawn.
    pub(super) fn clear(&mut self) {
        self.running.clear();
        while !self.spawner.new.take().is_empty() {}
    }
}

impl Spawner {
    pub(super) fn spawn<F: Future + 'static>(self: &Rc<Self>, future: F) -> Task<F::Output> {
        let (sender, output) = oneshot::channel();
        let (spawner, mut sender) = (self.clone(), Some(sender));
        let mut future = Box::pin(AssertUnwindSafe(future).catch_unwind());
        let task = poll_fn(move |cx| {
            std::task::ready!(spawner.spend(1, cx));
            let output = std::task::ready!(future.as_mut().poll(cx));
            // Nobody need be waiting.
            drop(sender.take().map(|sender| sender.send(output)));
            Poll::Ready(())
        });
        self.new.borrow_mut().push(Box::pin(task));
        self.signal.raise();
        Task { output }
    }

    /// Charges for work that a task is about to do, or makes it wait for the next turn.
    pub(super) fn spend(&self, cost: u32, cx: &Context<'_>) -> Poll<()> {
        if self.budget.replace(self.budget.get().saturating_sub(cost)) > 0 {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// A spawned task's output. Dropping it lets the task run on.
///
/// A task that panics ends alone, and the panic goes on in whoever awaits it.
pub struct Task<T> {
    output: oneshot::Receiver<thread::Result<T>>,
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        match self.output.poll_unpin(cx) {
            Poll::Ready(Ok(Ok(output))) => Poll::Ready(output),
            Poll::Ready(Ok(Err(payload))) => panic::resume_unwind(payload),
            // A task is dropped unfinished only with its core, and so is whoever waits.
            Poll::Ready(Err(oneshot::Canceled)) | Poll::Pending => Poll::Pending,
        }
    }
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}

/// Stores the waker of the one task that waits for something.
pub(crate) fn park<T>(slot: &mut Option<Waker>, cx: &Context<'_>) -> Poll<T> {
    match slot {
        Some(waker) => waker.clone_from(cx.waker()),
        None => *slot = Some(cx.waker().clone()),
    }
    Poll::Pending
}

/// Wakes the task that [`park`] stored.
pub(crate) fn unpark(slot: &mut Option<Waker>) {
    if let Some(waker) = slot.take() {
        waker.wake();
    }
}

/// The tasks that wait for something which several may wait for, each listed once.
#[derive(Debug, Default)]
pub(crate) struct Waiters(BTreeMap<(usize, usize), Waker>);

impl Waiters {
    pub(crate) fn park<T>(&mut self, cx: &Context<'_>) -> Poll<T> {
        let waker = cx.waker();
        let identity = (waker.data().addr(), ptr::from_ref(waker.vtable()).addr());
        self.0.entry(identity).or_insert_with(|| waker.clone());
        Poll::Pending
    }

    pub(crate) fn wake(&mut self) {
        mem::take(&mut self.0).into_values().for_each(Waker::wake);
    }
}

/// Polls in one turn. At a few microseconds each, departures wait well under a millisecond.
const BUDGET: u32 = 64;
