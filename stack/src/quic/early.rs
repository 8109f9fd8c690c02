//! Repeats what a client sent in 0-RTT, if the server turns it down.
//!
//! quinn then forgets every stream (RFC 9001, section 4.6.2). Doing it all again gives the same
//! stream IDs, so the application's handles stay good and it need not know.

use bytes::Bytes;
use quinn_proto::{Connection as Quinn, StreamId, VarInt};

/// What has been done to streams before the handshake ended. The initial window bounds the bytes.
#[derive(Default)]
pub(super) struct Journal(Option<Vec<Action>>);

pub(super) enum Action {
    Open(StreamId),
    Write(StreamId, Vec<Bytes>),
    Finish(StreamId),
    Reset(StreamId, VarInt),
    Stop(StreamId, VarInt),
}

impl Journal {
    pub(super) fn start(&mut self) {
        self.0 = Some(Vec::new());
    }

    pub(super) fn note(&mut self, action: impl FnOnce() -> Action) {
        if let Some(actions) = &mut self.0 {
            actions.push(action());
        }
    }

    /// Stops noting, and returns what was done.
    pub(super) fn end(&mut self) -> Option<Vec<Action>> {
        self.0.take()
    }
}

impl Action {
    /// Says whether it worked. It does not if the server now allows less than it once promised.
    pub(super) fn repeat(self, quinn: &mut Quinn) -> bool {
        match self {
            Self::Open(id) => quinn.streams().open(id.dir()) == Some(id),
            Self::Write(id, mut pieces) => {
                let written = quinn.send_stream(id).write_chunks(&mut pieces);
                written.is_ok_and(|written| written.chunks == pieces.len())
            }
            Self::Finish(id) => quinn.send_stream(id).finish().is_ok(),
            Self::Reset(id, code) => quinn.send_stream(id).reset(code).is_ok(),
            Self::Stop(id, code) => quinn.recv_stream(id).stop(code).is_ok(),
        }
    }
}
