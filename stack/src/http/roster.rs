//! A server's connections, for telling them to end and seeing that they have.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::runtime::{park, unpark};

/// The server's end. Dropping it stops every connection.
#[derive(Default)]
pub(super) struct Roster(Rc<RefCell<Shared>>);

/// A connection's end.
pub(super) struct Member {
    shared: Rc<RefCell<Shared>>,
    index: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Serving,
    /// Connections finish their requests and take no more.
    Draining,
    Stopped,
}

#[derive(Default)]
struct Shared {
    phase: Phase,
    members: Slab<Option<Waker>>,
    server: Option<Waker>,
}

impl Roster {
    pub(super) fn enrol(&self) -> Member {
        Member {
            shared: self.0.clone(),
            index: self.0.borrow_mut().members.insert(None),
        }
    }

    /// Enters `phase`, and waits until no connection is left.
    pub(super) async fn conclude(&self, phase: Phase) {
        self.enter(phase);
        poll_fn(|cx| {
            let mut shared = self.0.borrow_mut();
            match shared.members.is_empty() {
                true => Poll::Ready(()),
                false => park(&mut shared.server, cx),
            }
        })
        .await;
    }

    fn enter(&self, phase: Phase) {
        let mut shared = self.0.borrow_mut();
        shared.phase = phase;
        shared
            .members
            .iter_mut()
            .for_each(|(_, waker)| unpark(waker));
    }
}

impl Drop for Roster {
    fn drop(&mut self) {
        self.enter(Phase::Stopped);
    }
}

impl Member {
    /// The server's phase. The task is woken when it changes.
    pub(super) fn phase(&self, cx: &Context<'_>) -> Phase {
        let mut shared = self.shared.borrow_mut();
        let _: Poll<()> = park(&mut shared.members[self.index], cx);
        shared.phase
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let mut shared = self.shared.borrow_mut();
        shared.members.remove(self.index);
        if shared.members.is_empty() {
            unpark(&mut shared.server);
        }
    }
}
