//! A handler's hold on its connection.

use std::fmt;
use std::net::SocketAddr;

use carousel_pacer::{Rate, UnknownClass};
use futures_channel::oneshot;

use crate::runtime::{Key, Remote};
use crate::{Control, Core, Stats};

/// The connection that a request came on. It is in the extensions of every request to a
/// [`Server`](super::Server).
///
/// It works from any thread, and does nothing once the connection has ended.
#[derive(Clone)]
pub struct Peer {
    address: SocketAddr,
    core: Remote,
    control: Control,
    connection: Key,
}

impl Peer {
    pub(super) fn new(core: &Core, connection: Key, address: SocketAddr) -> Self {
        Self {
            address,
            core: core.remote(),
            control: core.control(),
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

    /// Moves the connection to the policy's class `name`, whatever it matches. The choice outlasts
    /// a change of policy. Fails, and changes nothing, if there is no such class.
    pub fn set_class(&self, name: &str) -> Result<(), UnknownClass> {
        self.control.set_class(&self.core, self.connection, name)
    }

    /// The connection's measurements, or `None` once it has ended. Any executor can await them.
    pub async fn stats(&self) -> Option<Stats> {
        let (connection, (sender, answer)) = (self.connection, oneshot::channel());
        self.core
            .run(move |engine| _ = sender.send(engine.connection_stats(connection)));
        answer.await.ok()?
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peer").field(&self.address).finish()
    }
}
