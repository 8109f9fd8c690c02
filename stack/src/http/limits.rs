//! What a peer may cost. docs/limits.md lists these for users.

use std::time::Duration;

/// The size of a message's header section, or of its trailers.
pub(super) const HEADER_BYTES: u32 = 32 << 10;

/// Header fields in an HTTP/1.1 message.
pub(super) const HEADER_FIELDS: usize = 100;

/// Requests at once on an HTTP/2 connection: the least that RFC 9113, 6.5.2 recommends.
pub(super) const STREAMS: u32 = 100;

/// Requests that a client may cancel or botch before their answers, between two looks of the
/// watchdog. Leaving a page cancels at most [`STREAMS`].
pub(super) const CANCELLATIONS: usize = 1000;

/// How much of a body is taken from the application before the layer below has room for it.
pub(super) const SEND_BUFFER: usize = 64 << 10;

/// Request bytes that an HTTP/2 client may send before the service reads them.
pub(super) const RECEIVE_WINDOW: u32 = 1 << 20;

/// How long a server keeps a connection that is idle, or that waits for its client in vain.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
