//! HTTP/3, from the `h3` crate.
//!
//! `h3` runs the control streams and codes header sections. It sees only frames that the
//! [`guard`] has passed, and bodies are written around it so that they are not copied.

mod adapter;
mod bodies;
mod client;
#[cfg(fuzzing)]
pub(super) mod fuzz;
mod guard;
mod sender;
mod server;

use std::time::Duration;

pub(super) use self::client::Client;
pub(super) use self::server::{refuse, serve};

/// The ALPN name.
pub(super) const PROTOCOL: &[u8] = b"h3";

/// Keeps a quiet connection for as long as one on TCP would last.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// Fields that belong to an HTTP/1.1 connection, and make an HTTP/3 message malformed
/// (RFC 9114, 4.2).
const CONNECTION_FIELDS: [&str; 5] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
];

fn remove_connection_fields(headers: &mut http::HeaderMap) {
    for name in CONNECTION_FIELDS {
        headers.remove(name);
    }
}
