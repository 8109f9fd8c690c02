//! Prefetches the connection that is likely to depart next.
//!
//! Paced connections depart in much the same order in each period. So while one is sealed, the one
//! that followed it last time is brought into the cache. A wrong guess changes no result.

use crate::footprint::{Footprint, prefetch};

/// By the index of each connection.
#[derive(Default)]
pub(super) struct Forecast {
    connections: Vec<Departed>,
    last: usize,
}

#[derive(Clone, Copy, Default)]
struct Departed {
    successor: usize,
    footprint: Footprint,
}

impl Forecast {
    /// Notes that a connection is about to depart, and fetches what the departures after it need.
    pub(super) fn before_departure(&mut self, index: usize) {
        if index >= self.connections.len() {
            self.connections.resize(index + 1, Departed::default());
        }
        let expected = std::mem::replace(&mut self.connections[self.last].successor, index);
        self.last = index;
        if expected != index {
            self.connections[index].footprint.prefetch();
        }
        let next = &self.connections[self.connections[index].successor];
        next.footprint.prefetch();
        prefetch(&self.connections[next.successor]);
    }

    /// Fetches what a connection touched when it last departed.
    pub(super) fn prefetch(&self, index: usize) {
        if let Some(departed) = self.connections.get(index) {
            departed.footprint.prefetch();
        }
    }

    /// The place for the footprint of the connection that has just departed, emptied.
    pub(super) fn footprint(&mut self) -> &mut Footprint {
        let footprint = &mut self.connections[self.last].footprint;
        footprint.clear();
        footprint
    }
}
