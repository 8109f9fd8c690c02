//! Takes the device's TCP events to their connections.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::connection::Connection;
use crate::device::driver::{ListenerId, TcpId};
use crate::runtime::{Engine, Waiters};

/// A core's TCP connections and listeners, by the device's names for them.
#[derive(Default)]
pub(crate) struct Routes {
    streams: Vec<Option<Rc<RefCell<Connection>>>>,
    pub(super) accepting: FxHashMap<ListenerId, Waiters>,
}

impl Routes {
    pub(super) fn insert(&mut self, TcpId(index): TcpId, connection: Rc<RefCell<Connection>>) {
        if self.streams.len() <= index {
            self.streams.resize(index + 1, None);
        }
        self.streams[index] = Some(connection);
    }

    pub(crate) fn on_acceptable(&mut self, listener: ListenerId) {
        if let Some(waiters) = self.accepting.get_mut(&listener) {
            waiters.wake();
        }
    }

    pub(crate) fn on_readable(&self, stream: TcpId) {
        self.with(stream, Connection::on_readable);
    }

    pub(crate) fn on_writable(&self, stream: TcpId) {
        self.with(stream, Connection::on_writable);
    }

    pub(crate) fn on_failed(&self, stream: TcpId, error: &io::Error) {
        self.with(stream, |connection| connection.fail(error));
    }

    pub(crate) fn on_released(&mut self, TcpId(index): TcpId) {
        if let Some(connection) = self.streams.get_mut(index).and_then(Option::take) {
            connection.borrow_mut().on_released();
        }
    }

    fn with(&self, TcpId(index): TcpId, act: impl FnOnce(&mut Connection)) {
        if let Some(Some(connection)) = self.streams.get(index) {
            act(&mut connection.borrow_mut());
        }
    }
}

pub(crate) fn on_arrived(engine: &mut Engine, TcpId(index): TcpId, bytes: usize) {
    if let Some(connection) = engine.tcp.streams.get(index).cloned().flatten() {
        engine.arrived(&connection.borrow().link, bytes);
    }
}
