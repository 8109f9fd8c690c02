//! Taking from a response's body only what the next departures need.
//!
//! hyper and `h3` would each buffer as much of a body as they could get. They get it through
//! [`Pulled`], which polls the application's body only while the send queue has room, and hands on no
//! more than fits. So completions reach the source, and a response's own pace and priority decide
//! what enters the queue next.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Response;
use http_body::{Body, Frame, SizeHint};

use super::Pace;
use super::body::NextFrame;
use super::limits::SEND_BUFFER;
use super::priority::Priority;
use super::watchdog::{Activity, Hold, Wait};
use crate::runtime::{Core, Key, Rank, Subflow};

/// A response's way into its connection's send queue.
pub(super) trait Outlet {
    /// The most that headers take from each packet.
    const FRAMING: usize;

    /// Waits for this response's turn, and says how many bytes it may queue. End the turn with
    /// [`pass`](Self::pass).
    fn poll_room(&mut self, cx: &Context<'_>, rank: Rank) -> Poll<io::Result<usize>>;

    /// Whether no other response could wait behind this one's bytes.
    fn has_queue_to_itself(&self) -> bool;

    /// Lets the next response go, now that this one has handed on `bytes`, or has none to.
    fn pass(&mut self, _bytes: usize) {}
}

/// What the responses of one connection have in common.
#[derive(Clone)]
pub(super) struct Puller {
    pub(super) core: Core,
    pub(super) connection: Key,
    pub(super) activity: Activity,
}

impl Puller {
    /// Makes `response` wait for room in `outlet`. `asked` is its request's priority.
    pub(super) fn pull<B: Body, O: Outlet>(
        &self,
        response: Response<B>,
        asked: Priority,
        outlet: O,
    ) -> Response<Pulled<B, O>> {
        // If the handler has changed the connection's pace, the room must be that of the new one.
        self.core.read_mail();
        let priority = Priority::read(response.headers()).or(asked);
        let pace = response.extensions().get::<Pace>().and_then(|pace| {
            let subflow = Subflow::new(&self.core, self.connection, pace.rate(), O::FRAMING)?;
            Some((subflow, pace.unpaced_bytes()))
        });
        response.map(|body| Pulled {
            body,
            rest: Bytes::new(),
            sent: 0,
            priority,
            pace,
            outlet,
            activity: self.activity.clone(),
            waiting: None,
        })
    }
}

/// A body that yields its bytes as its connection has room for them.
pub(super) struct Pulled<B, O> {
    body: B,
    /// What is left of the body's last chunk.
    rest: Bytes,
    sent: u64,
    priority: Priority,
    /// The response's own pace, and how many bytes go before it applies.
    pace: Option<(Subflow, u64)>,
    outlet: O,
    activity: Activity,
    waiting: Option<Hold>,
}

impl<B: Body<Data = Bytes, Error = io::Error> + Unpin, O: Outlet> Pulled<B, O> {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if self.rest.is_empty() {
            if !self.body.is_end_stream() {
                ready!(self.poll_room(cx))?;
            }
            match Pin::new(&mut self.body).poll_frame(cx) {
                Poll::Ready(Some(Ok(frame)))
                    if frame.data_ref().is_some_and(|it| !it.is_empty()) =>
                {
                    self.rest = frame.into_data().unwrap_or_default();
                }
                other => {
                    if let (Some((subflow, _)), Poll::Pending) = (&self.pace, &other) {
                        subflow.pause();
                    }
                    self.outlet.pass(0);
                    return other;
                }
            }
        }
        let Poll::Ready(allowed) = self.poll_allowed(cx) else {
            self.outlet.pass(0);
            self.waiting = None;
            return Poll::Pending;
        };
        let room = ready!(self.poll_room(cx))?;
        let length = self.stretch(room).min(allowed).min(self.rest.len());
        if let Some((subflow, after)) = &self.pace
            && self.sent >= *after
        {
            subflow.spend(length);
        }
        self.sent += length as u64;
        self.outlet.pass(length);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(length)))))
    }

    /// How much of the chunk in hand to queue, given `room`.
    ///
    /// The chunk takes the same memory here as in the queue. So where it keeps nobody waiting it
    /// goes whole, and the response's task sleeps until the next is needed. The body's last bytes
    /// still wait for room, so that it ends when they are about to leave.
    fn stretch(&self, room: usize) -> usize {
        if self.pace.is_some() || !self.outlet.has_queue_to_itself() {
            return room;
        }
        let last = if self.body.is_end_stream() { room } else { 0 };
        room.max(self.rest.len().saturating_sub(last).min(SEND_BUFFER))
    }

    fn poll_room(&mut self, cx: &Context<'_>) -> Poll<io::Result<usize>> {
        let room = self.outlet.poll_room(cx, self.priority.rank(self.sent));
        self.activity
            .track(Wait::Transport, &mut self.waiting, room)
    }

    /// How much the response's own pace lets go.
    fn poll_allowed(&self, cx: &Context<'_>) -> Poll<usize> {
        match &self.pace {
            None => Poll::Ready(usize::MAX),
            Some((subflow, after)) => match after.saturating_sub(self.sent) {
                0 => subflow.poll_allowed(cx),
                unpaced => Poll::Ready(unpaced.try_into().unwrap_or(usize::MAX)),
            },
        }
    }
}

impl<B: Body<Data = Bytes, Error = io::Error> + Unpin, O: Outlet + Unpin> Body for Pulled<B, O> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        self.get_mut().poll_piece(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.body.size_hint().exact();
        left.map_or_else(SizeHint::default, |left| {
            SizeHint::with_exact(left + self.rest.len() as u64)
        })
    }
}
