//! Drives a core in real time.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use carousel_pacer::Timestamp;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use super::{Bell, Runtime};
use crate::device::driver::Attachment;

/// Waits for the device, for other threads and for the next deadline.
pub(crate) struct EventLoop {
    poll: Poll,
    /// mio's own timeout is in whole milliseconds, and this is exact.
    timer: OwnedFd,
    /// What `timer` is set for, until it fires.
    armed: Option<Timestamp>,
    bell: Arc<Bell>,
    busy_poll: bool,
}

impl EventLoop {
    pub(crate) fn new(busy_poll: bool) -> io::Result<Self> {
        let poll = Poll::new()?;
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        poll.registry()
            .register(&mut SourceFd(&timer.as_raw_fd()), TIMER, Interest::READABLE)?;
        Ok(Self {
            bell: Arc::new(Bell::new(mio::Waker::new(poll.registry(), BELL)?)),
            poll,
            timer,
            armed: None,
            busy_poll,
        })
    }

    pub(crate) fn bell(&self) -> Arc<Bell> {
        self.bell.clone()
    }

    pub(crate) fn registry(&self) -> io::Result<mio::Registry> {
        self.poll.registry().try_clone()
    }

    /// Runs the core until `done` says so, which it is asked after each turn.
    pub(crate) fn run(
        &mut self,
        runtime: &mut Runtime,
        done: impl FnMut(&Runtime) -> bool,
    ) -> io::Result<()> {
        self.run_until(runtime, None, done)
    }

    /// Drops the tasks, and gives their connections a bounded time to deliver what was written.
    pub(crate) fn finish(&mut self, runtime: &mut Runtime) -> io::Result<()> {
        runtime.begin_exit();
        let end = runtime.core.0.clock.now() + LINGER;
        self.run_until(runtime, Some(end), |runtime| {
            let engine = runtime.core.engine();
            !engine.has_connections() || engine.now >= end
        })
    }

    fn run_until(
        &mut self,
        runtime: &mut Runtime,
        end: Option<Timestamp>,
        mut done: impl FnMut(&Runtime) -> bool,
    ) -> io::Result<()> {
        let mut events = Events::with_capacity(EVENTS);
        loop {
            runtime.turn();
            if done(runtime) {
                return Ok(());
            }
            let deadline = [runtime.deadline(), end].into_iter().flatten().min();
            self.wait(runtime, deadline, &mut events)?;
            let mut engine = runtime.core.0.engine.borrow_mut();
            for event in &events {
                match event.token() {
                    TIMER => self.armed = None,
                    BELL => {}
                    _ => engine.driver.on_ready(event),
                }
            }
        }
    }

    fn wait(
        &mut self,
        runtime: &Runtime,
        deadline: Option<Timestamp>,
        events: &mut Events,
    ) -> io::Result<()> {
        let now = runtime.core.0.clock.now();
        let mut sleep = !self.busy_poll && deadline.is_none_or(|at| at > now);
        if sleep {
            // A timer that is set too early costs one empty turn, which is cheaper than moving it
            // for every packet that pushes a timeout back.
            if let Some(at) = deadline.filter(|at| self.armed.is_none_or(|armed| *at < armed)) {
                self.arm(at.duration_since(now))?;
                self.armed = Some(at);
            }
            self.bell.set_asleep(true);
            sleep = !runtime.is_signalled();
        }
        let result = self.poll.poll(events, (!sleep).then_some(Duration::ZERO));
        self.bell.set_asleep(false);
        match result {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
            other => other,
        }
    }

    /// Setting the timer also clears it, and each expiry is a new edge, so it is never read.
    fn arm(&self, wait: Duration) -> io::Result<()> {
        let setting = Itimerspec {
            it_interval: Timespec::default(),
            it_value: Timespec::try_from(wait).map_err(io::Error::other)?,
        };
        timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)?;
        Ok(())
    }
}

const TIMER: Token = Token(Attachment::RESERVED_TOKENS);
const BELL: Token = Token(Attachment::RESERVED_TOKENS + 1);

/// Readiness events taken in one turn.
const EVENTS: usize = 256;

/// How long connections may outlive the application.
const LINGER: Duration = Duration::from_secs(5);
