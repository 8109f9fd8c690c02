//! One core: a state machine that is handed the time, and the loop that drives it.
//!
//! `engine` is the packet path. It takes the driver's events to the transports, stamps each
//! connection that has something to send, and calls it back when its departure is due. `ingress`
//! does the same for the credit that senders get. `tasks` runs the application, `event_loop` sleeps
//! between turns, and other threads reach the core through its `mailbox`, as `control` does.
//!
//! It uses `driver` and what lies below. It knows TCP and QUIC only by two traits of its own:
//! [`Transport`] for a protocol's tables, and [`Paced`] for one connection.

mod clock;
mod control;
mod counters;
mod engine;
mod event_loop;
mod forecast;
mod governed;
mod handle;
pub(crate) mod handoff;
mod ingress;
mod mailbox;
mod registration;
mod send_queue;
mod signal;
mod stats;
mod subflows;
mod tasks;
mod timers;
mod transport;
mod turns;
mod watermarks;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use carousel_pacer::{Allocator, Policy, Shaper, ShaperConfig, Timestamp};

pub(crate) use self::clock::Clock;
pub use self::control::Control;
pub(crate) use self::control::Governed;
pub(crate) use self::counters::CoreCounters;
pub use self::counters::{CoreStats, Histogram};
pub(crate) use self::engine::Engine;
pub(crate) use self::event_loop::EventLoop;
pub use self::handle::{Core, Elapsed};
pub(crate) use self::ingress::Ingress;
pub(crate) use self::mailbox::{Mailbox, Remote};
pub(crate) use self::registration::{Demand, Key, Paced, Registration};
pub(crate) use self::send_queue::{MERGE_BELOW, SendQueue};
pub(crate) use self::signal::{Bell, Signal};
pub use self::stats::Stats;
pub(crate) use self::subflows::Subflow;
use self::tasks::Executor;
pub use self::tasks::Task;
pub(crate) use self::tasks::{Waiters, park, unpark};
use self::timers::Timers;
pub(crate) use self::transport::{Attached, Transport, Transports};
pub(crate) use self::turns::{Rank, Turns};
pub(crate) use self::watermarks::Watermarks;
use crate::driver::Driver;

/// A core, without the means to wait.
pub(crate) struct Runtime {
    core: Core,
    executor: Executor,
    mailbox: Rc<Mailbox>,
}

/// What a core is made of, besides its device and its clock.
pub(crate) struct Parts {
    pub(crate) index: usize,
    pub(crate) bell: Arc<Bell>,
    pub(crate) mailbox: Mailbox,
    pub(crate) shaper: Shaper<Key>,
    pub(crate) shaper_config: ShaperConfig,
    /// The first policy, and the allocator through which the cores share its ingress rates.
    pub(crate) ingress: (Policy, Allocator),
    pub(crate) control: Control,
}

impl Runtime {
    pub(crate) fn new(
        parts: Parts,
        transports: Transports,
        driver: Box<dyn Driver>,
        clock: Clock,
    ) -> Self {
        let executor = Executor::new(Signal::new(&parts.bell));
        let (policy, allocator) = parts.ingress;
        let (pace, ingress) = (policy.pace(), Ingress::new(&policy, allocator));
        let engine = Engine::new(
            clock.clone(),
            driver,
            (parts.shaper, parts.shaper_config),
            pace,
            ingress,
            transports,
        );
        let mailbox = Rc::new(parts.mailbox);
        let core = Core(Rc::new(handle::CoreState {
            index: parts.index,
            clock,
            ready: engine.ready.clone(),
            engine: RefCell::new(engine),
            control: parts.control,
            sleepers: RefCell::new(Timers::new()),
            spawner: executor.spawner(),
            remote: mailbox.remote(),
            mailbox: Rc::downgrade(&mailbox),
        }));
        Self {
            core,
            executor,
            mailbox,
        }
    }

    pub(crate) fn core(&self) -> &Core {
        &self.core
    }

    /// Does a bounded amount of each kind of work.
    ///
    /// What is due leaves before the tasks run, so that they cannot make it late, and what they
    /// write leaves straight after, so that an answer waits for nothing.
    pub(crate) fn turn(&mut self) {
        let shared = &self.core.0;
        {
            let mut engine = shared.engine.borrow_mut();
            engine.receive();
            self.mailbox.deliver(&mut engine);
            engine.transmit();
            while let Some(sleeper) = shared.sleepers.borrow_mut().pop(engine.now) {
                unpark(sleeper);
            }
        }
        if self.executor.run() {
            let mut engine = self.core.engine();
            engine.counters.useful = true;
            self.mailbox.deliver(&mut engine);
            engine.transmit();
        }
    }

    /// When the next turn is due, if the device and other threads stay quiet.
    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        if self.is_signalled() {
            return Some(Timestamp::ZERO);
        }
        let shared = &self.core.0;
        let deadlines = [
            shared.engine.borrow().deadline(),
            shared.sleepers.borrow().next(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Whether the core has been told to end.
    pub(crate) fn is_exiting(&self) -> bool {
        self.core.0.engine.borrow().exiting
    }

    /// Sets who to wake if the core is given work between turns, which only code outside its own
    /// tasks can do.
    fn watch(&self, waker: Option<Waker>) {
        self.core.0.ready.watcher.set(waker);
    }

    /// Whether no connection is left, or `end` has come.
    fn is_drained(&self, end: Timestamp) -> bool {
        self.core.0.engine.borrow().connections() == 0 || self.core.0.clock.now() >= end
    }

    fn is_signalled(&self) -> bool {
        self.executor.has_work() || self.mailbox.has_mail()
    }

    /// Drops the tasks, which leaves their connections to finish by themselves.
    fn begin_exit(&mut self) {
        self.executor.clear();
        self.core.engine().begin_exit();
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // Tasks hold the core that holds them.
        self.executor.clear();
        self.core.engine().abort();
    }
}
