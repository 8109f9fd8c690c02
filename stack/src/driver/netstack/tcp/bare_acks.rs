//! Takes in a crowd's acknowledgements together.
//!
//! An acknowledgement comes a round trip after its connection was last touched, so most of its cost
//! is waiting for memory. Those of one batch are therefore set aside while their connections are
//! fetched, all at once. Any other input takes them in first, so nothing changes its order.

use std::mem;

use smoltcp::wire::{TcpControl, TcpRepr};

use super::Tcp;
use super::wire::Tuple;
use crate::footprint::{Footprint, prefetch};

/// A segment with no payload and no flag but ACK, and the entry that it was found to be for.
pub(super) struct BareAck {
    key: usize,
    tuple: Tuple,
    segment: TcpRepr<'static>,
}

impl Tcp {
    /// Sets `segment` aside if that is worth while, and says whether it did.
    pub(super) fn set_aside(&mut self, tuple: &Tuple, segment: &TcpRepr<'_>) -> bool {
        let is_bare = segment.payload.is_empty() && segment.control == TcpControl::None;
        if !is_bare || self.entries.len() < CROWD || self.bare_acks.len() >= MAX_ASIDE {
            return false;
        }
        let Some(key) = self.by_tuple.get(tuple).map(|&key| key as usize) else {
            return false;
        };
        prefetch(&*self.entries[key]);
        self.bare_acks.push(BareAck {
            key,
            tuple: *tuple,
            segment: TcpRepr {
                payload: &[],
                ..*segment
            },
        });
        true
    }

    /// Takes in what was set aside.
    #[inline]
    pub(super) fn take_bare_acks(&mut self) {
        if self.bare_acks.is_empty() {
            return;
        }
        let mut acks = mem::take(&mut self.bare_acks);
        let mut footprint = Footprint::default();
        for entry in acks.iter().filter_map(|ack| self.entries.get(ack.key)) {
            footprint.clear();
            entry.connection.add_parts(&mut footprint);
            footprint.prefetch();
        }
        for ack in acks.drain(..) {
            // An earlier one may have ended the connection, so this looks it up again.
            self.last_found = ack.key;
            self.route(ack.tuple, &ack.segment);
        }
        self.bare_acks = acks;
    }
}

/// Fewer connections stay in the cache.
const CROWD: usize = 32;

/// A device's batch.
const MAX_ASIDE: usize = 64;
