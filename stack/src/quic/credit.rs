//! Holds a QUIC sender to a rate, by raising the connection's flow-control limit only with grants.
//!
//! quinn raises the limit whenever its receive window grows, and by every byte that is read. But
//! what the window shrinks by becomes a debt, which reads pay off first. So a grant grows the
//! window, and before a read the window shrinks by enough that the read raises nothing.

use quinn_proto::Connection as Quinn;

use super::cluster::CONNECTION_WINDOW;
use crate::device::driver::Metered;
use crate::runtime::{Ingress, Link};

pub(super) struct Credit {
    /// quinn's receive window, and the debt that we have run up and not read off.
    window: u32,
    debt: u32,
    /// Grants that wait for the application to read.
    withheld: u32,
    /// Granted, and not matched by what has arrived since.
    unused: usize,
    /// The UDP payload that has been reported, and what is to be reported besides.
    reported: u64,
    written_off: usize,
}

impl Credit {
    /// How much of the first window is left is quinn's secret, so none is counted on.
    pub(super) const METERED: Metered = Metered {
        packet_size: 1200,
        window: 0,
    };

    pub(super) fn new(quinn: &Quinn, ingress: &Ingress) -> Self {
        Self {
            window: first_window(ingress),
            debt: 0,
            withheld: 0,
            unused: 0,
            reported: quinn.stats().udp_rx.bytes,
            written_off: 0,
        }
    }

    pub(super) fn grant(&mut self, quinn: &mut Quinn, bytes: usize) {
        self.unused += bytes;
        self.withheld = (self.withheld + bytes as u32).min(CONNECTION_WINDOW);
        self.release(quinn);
    }

    /// Returns how much of `limit` the read may take.
    pub(super) fn before_read(&mut self, quinn: &mut Quinn, limit: usize) -> usize {
        let step = self.window.min(MAX_READ - self.debt);
        (self.window, self.debt) = (self.window - step, self.debt + step);
        quinn.set_receive_window(self.window.into());
        limit.min(MAX_READ as usize)
    }

    /// Returns whether the limit rose.
    pub(super) fn after_read(&mut self, quinn: &mut Quinn, bytes: usize) -> bool {
        self.debt = self.debt.saturating_sub(bytes as u32);
        self.release(quinn)
    }

    /// A stream that ends early may have used credit for bytes that were lost and will never come.
    pub(super) fn on_discard(&mut self, link: &mut Link) {
        self.written_off = self.unused;
        link.touch();
    }

    /// All UDP payload counts, as it does for every rate.
    pub(super) fn take_arrived(&mut self, quinn: &Quinn) -> usize {
        let total = quinn.stats().udp_rx.bytes;
        let fresh = (total - std::mem::replace(&mut self.reported, total)) as usize;
        let arrived = fresh + std::mem::take(&mut self.written_off);
        self.unused = self.unused.saturating_sub(arrived);
        arrived
    }

    fn release(&mut self, quinn: &mut Quinn) -> bool {
        let step = self.withheld.min(CONNECTION_WINDOW - self.window);
        (self.window, self.withheld) = (self.window + step, self.withheld - step);
        quinn.set_receive_window(self.window.into());
        step > 0
    }
}

/// The connection's window in the handshake.
pub(super) fn first_window(ingress: &Ingress) -> u32 {
    if ingress.narrows_quic() {
        NARROW_WINDOW
    } else {
        CONNECTION_WINDOW
    }
}

/// Two packets: HTTP/3's settings and a request.
const NARROW_WINDOW: u32 = 2400;
const MAX_READ: u32 = 65_536;
