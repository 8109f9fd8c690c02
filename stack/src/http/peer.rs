//! A handler's hold on its connection.

use std::fmt;
use std::net::SocketAddr;

use carousel_pacer::Rate;

use crate::Core;
use crate::runtime::{Key, Remote};

/// The connection that a request came on. It is in the extensions of every request to a
/// [`Server`](super::Server).
///
/// It works from any thread, and does nothing once the connection has ended.
#[derive(Clone)]
pub struct Peer {
    address: SocketAddr,
    core: Remote,
    connection: Key,
}

impl Peer {
    pub(super) fn new(core: &Core, connection: Key, address: SocketAddr) -> Self {
        Self {
            address,
            core: core.remote(),
            connection,
        }
    }

    /// The client's address when it made the request.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Caps the connection's rate from now on, or lifts the cap with `None`. The policy's rates and
    /// congestion control still hold.
    ///
    /// All requests on the connection share the cap, later ones too.
    pub fn set_pace(&self, pace: impl Into<Option<Rate>>) {
        let (connection, pace) = (self.connection, pace.into());
        self.core
            .run(move |engine| engine.set_pace(connection, pace));
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peer").field(&self.address).finish()
    }
}
