//! Which response goes next into a TCP connection's one send queue.
//!
//! A piece of a body reaches the queue only when hyper's connection is next polled. So room is
//! reserved for it when it is handed over, and the connection's task calls [`Schedule::flushed`] after
//! each poll. A piece that HTTP/2's flow control holds back thus keeps no other response waiting.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use crate::http::pull::Outlet;
use crate::runtime::{Rank, Turns, park, unpark};
use crate::tcp::Stream;

/// The responses of one connection.
#[derive(Clone)]
pub(super) struct Schedule(Rc<RefCell<ScheduleState>>);

#[derive(Default)]
struct ScheduleState {
    /// Weak, since a response's task can outlive the connection's.
    stream: Weak<Stream>,
    /// Every response by its number, with its task while that waits.
    responses: BTreeMap<u64, Option<Waker>>,
    requests: u64,
    turns: Turns<u64>,
    /// What hyper has been handed since it last flushed, less what it has written; if anything.
    reserved: Option<usize>,
    connection: Option<Waker>,
}

impl Schedule {
    pub(super) fn new(stream: &Rc<Stream>) -> Self {
        Self(Rc::new(RefCell::new(ScheduleState {
            stream: Rc::downgrade(stream),
            ..ScheduleState::default()
        })))
    }

    /// The outlet for the response to a request that has just arrived.
    pub(super) fn outlet(&self, is_multiplexed: bool) -> TcpOutlet {
        let state = &mut *self.0.borrow_mut();
        state.requests += 1;
        state.responses.insert(state.requests, None);
        TcpOutlet {
            schedule: self.clone(),
            id: state.requests,
            is_multiplexed,
            is_waiting: false,
            free: FIRST_PIECE,
        }
    }

    /// How far past the high mark hyper may fill the queue, so that all that it was handed fits.
    pub(super) fn overdraft(&self) -> usize {
        self.0.borrow().reserved.map_or(0, |bytes| bytes + HEADS)
    }

    /// hyper has put `bytes` into the queue.
    pub(super) fn written(&self, bytes: usize) {
        if let Some(reserved) = &mut self.0.borrow_mut().reserved {
            *reserved = reserved.saturating_sub(bytes);
        }
    }

    /// The connection's task is about to poll hyper, so it need not be woken for what that takes.
    pub(super) fn flushing(&self) {
        self.0.borrow_mut().connection = None;
    }

    /// hyper has written all that it can. `cx` is that of the connection's task.
    pub(super) fn flushed(&self, cx: &Context<'_>) {
        let state = &mut *self.0.borrow_mut();
        state.reserved = None;
        _ = park::<()>(&mut state.connection, cx);
        state.wake_next();
    }
}

impl ScheduleState {
    fn poll_room(&self, cx: &Context<'_>) -> Poll<io::Result<usize>> {
        let stream = self.stream.upgrade().ok_or(io::ErrorKind::BrokenPipe)?;
        stream.poll_room(cx, self.reserved.unwrap_or(0), self.responses.len() > 1)
    }

    /// Has the response whose turn it is woken as soon as there is room.
    fn wake_next(&mut self) {
        if let Some(Some(waker)) = self.turns.first().and_then(|id| self.responses.get(&id))
            && self.poll_room(&Context::from_waker(waker)).is_ready()
        {
            waker.wake_by_ref();
        }
    }
}

/// One response's place in a [`Schedule`].
pub(super) struct TcpOutlet {
    schedule: Schedule,
    id: u64,
    /// Other responses can be under way beside it, as in HTTP/2.
    is_multiplexed: bool,
    is_waiting: bool,
    /// What is left of [`FIRST_PIECE`].
    free: usize,
}

impl Outlet for TcpOutlet {
    /// Half of what a TLS record and an HTTP/2 frame add to a burst of two packets.
    const FRAMING: usize = 20;

    fn poll_room(&mut self, cx: &Context<'_>, rank: Rank) -> Poll<io::Result<usize>> {
        let state = &mut *self.schedule.0.borrow_mut();
        if !self.is_waiting {
            self.is_waiting = true;
            state.turns.push(rank, self.id);
        }
        if state.turns.first() == Some(self.id)
            && let room @ Poll::Ready(_) = state.poll_room(cx)
        {
            return room;
        }
        if self.free > 0 {
            return Poll::Ready(Ok(self.free));
        }
        park(state.responses.entry(self.id).or_default(), cx)
    }

    fn has_queue_to_itself(&self) -> bool {
        !self.is_multiplexed
    }

    fn pass(&mut self, bytes: usize) {
        let state = &mut *self.schedule.0.borrow_mut();
        if std::mem::take(&mut self.is_waiting) {
            state.turns.remove(self.id);
        }
        if bytes > 0 {
            self.free = self.free.saturating_sub(bytes);
            *state.reserved.get_or_insert(0) += bytes;
            // hyper does not wake its connection for a piece that flow control holds back.
            unpark(&mut state.connection);
        } else if state.reserved.is_none() {
            state.wake_next();
        }
    }
}

impl Drop for TcpOutlet {
    fn drop(&mut self) {
        self.schedule.0.borrow_mut().responses.remove(&self.id);
        self.pass(0);
    }
}

/// So much of a response goes with its head, without waiting for room or for its turn. A small
/// response then waits only for what is already queued.
const FIRST_PIECE: usize = 2400;

/// Room for the heads and frame headers that go with the pieces.
const HEADS: usize = 1024;
