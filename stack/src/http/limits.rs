//! What a peer may cost. docs/limits.md lists these for users.

/// The size of a message's header section, or of its trailers.
pub(super) const HEADER_BYTES: u32 = 32 << 10;

/// Header fields in an HTTP/1.1 message.
pub(super) const HEADER_FIELDS: usize = 100;

/// Requests that a client may cancel or botch before their answers, between two looks of the
/// watchdog. Leaving a page cancels at most as many as
/// may be under way, which are allowed on top.
pub(super) const CANCELLATIONS: usize = 900;

/// The most that hyper buffers for a connection in each direction, and the largest HTTP/3 DATA frame.
pub(super) const SEND_BUFFER: usize = 64 << 10;

/// One-way streams that an HTTP/3 client may have open. It needs three (RFC 9114, section 6.2), and
/// each that is allowed takes memory.
pub(super) const ONE_WAY_STREAMS: u32 = 8;
