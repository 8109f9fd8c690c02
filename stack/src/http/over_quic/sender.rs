//! The sending half of a stream.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::{io, mem};

use bytes::Bytes;
use h3::error::Code;
use h3::proto::varint::VarInt;

use super::guard::DATA;
use crate::http::limits::SEND_BUFFER;
use crate::http::pull::Outlet;
use crate::http::watchdog::{Activity, Hold, Wait};
use crate::quic::{Error, SendStream};
use crate::runtime::{Rank, SendQueue};

/// A stream that `h3` writes header sections to, and we bodies.
#[derive(Clone)]
pub(super) struct Sender(Rc<RefCell<SenderState>>);

struct SenderState {
    stream: SendStream,
    /// The code to reset the stream with if it is dropped now.
    unfinished: Option<Code>,
    activity: Activity,
    writing: Option<Hold>,
}

impl Sender {
    /// A request's stream, which is reset with `code` if it is dropped unfinished.
    pub(super) fn for_request(stream: SendStream, code: Code, activity: &Activity) -> Self {
        Self::new(stream, Some(code), activity)
    }

    /// A control or QPACK stream, which must never end (RFC 9114, 6.2.1).
    pub(super) fn critical(mut stream: SendStream, activity: &Activity) -> Self {
        stream.detach();
        stream.set_priority(i32::MAX);
        Self::new(stream, None, activity)
    }

    fn new(stream: SendStream, unfinished: Option<Code>, activity: &Activity) -> Self {
        Self(Rc::new(RefCell::new(SenderState {
            stream,
            unfinished,
            activity: activity.clone(),
            writing: None,
        })))
    }

    pub(super) fn id(&self) -> u64 {
        self.0.borrow().stream.id()
    }

    /// Queues `data` in DATA frames, without a copy.
    pub(super) async fn send_data(&self, mut data: Bytes) -> Result<(), Error> {
        while !data.is_empty() {
            let mut payload = data.split_to(data.len().min(SEND_BUFFER));
            let mut header = [0; 1 + VarInt::MAX_SIZE];
            let length = VarInt::from_u32(payload.len() as u32);
            header[0] = DATA as u8;
            length.encode(&mut &mut header[1..]);
            poll_fn(|cx| {
                self.poll_fill(cx, |queue| {
                    queue.push_copy(&header[..1 + length.size()]);
                    queue.push(mem::take(&mut payload));
                })
            })
            .await?;
        }
        Ok(())
    }

    pub(super) fn poll_fill(
        &self,
        cx: &Context<'_>,
        fill: impl FnOnce(&mut SendQueue),
    ) -> Poll<Result<(), Error>> {
        let shared = &mut *self.0.borrow_mut();
        let poll = shared.stream.poll_fill(cx, |queue, _| fill(queue));
        shared
            .activity
            .track(Wait::Transport, &mut shared.writing, poll)
    }

    /// Ends the stream after what is queued.
    pub(super) fn finish(&self) -> Result<(), Error> {
        let mut shared = self.0.borrow_mut();
        shared.unfinished = None;
        shared.stream.start_finish()
    }

    pub(super) fn reset(&self, code: Code) {
        let mut shared = self.0.borrow_mut();
        shared.unfinished = None;
        shared.stream.reset(code.value());
    }

    /// Waits until the peer wants no more, or the connection has ended.
    pub(super) async fn stopped(&self) {
        poll_fn(|cx| self.0.borrow_mut().stream.poll_stopped(cx).map(drop)).await;
    }
}

/// Each stream has a queue of its own, and the connection chooses among them at each departure.
impl Outlet for Sender {
    /// A packet's header and tag, and the headers of its STREAM and DATA frames.
    const FRAMING: usize = 56;

    fn poll_room(&mut self, cx: &Context<'_>, rank: Rank) -> Poll<io::Result<usize>> {
        let stream = &self.0.borrow().stream;
        stream.set_rank(rank);
        stream.poll_fill(cx, |_, room| room).map_err(Into::into)
    }

    fn has_queue_to_itself(&self) -> bool {
        true
    }
}

impl Drop for SenderState {
    fn drop(&mut self) {
        if let Some(code) = self.unfinished {
            self.stream.reset(code.value());
        }
    }
}
