//! Moving bodies between streams and the application.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_channel::{mpsc, oneshot};
use futures_util::future::select;
use futures_util::{FutureExt, StreamExt};
use h3::error::StreamError;
use http::HeaderMap;
use http_body::Frame;
use http_body_util::BodyExt;

use super::adapter::{RecvHalf, explain};
use super::sender::Sender;
use crate::Core;
use crate::http::Body;
use crate::http::body::{NextFrame, into_bytes};

/// Writes `body` and ends the stream. Trailers go through `send_trailers`, since `h3` codes them.
pub(super) async fn send(
    sender: &Sender,
    mut body: impl http_body::Body<Data = Bytes, Error = io::Error> + Unpin,
    send_trailers: impl AsyncFnOnce(HeaderMap) -> Result<(), StreamError>,
) -> io::Result<()> {
    while let Some(frame) = body.frame().await {
        match frame?.into_data().map_err(Frame::into_trailers) {
            Ok(data) => sender.send_data(data).await?,
            Err(Ok(trailers)) => {
                send_trailers(trailers).await.map_err(explain)?;
                break;
            }
            Err(Err(_unknown)) => {}
        }
    }
    Ok(sender.finish()?)
}

/// The rest of a message, after its head.
///
/// A stream cannot leave its core and a [`Body`] can, so a task feeds one from the other.
pub(super) fn receive(core: &Core, stream: impl Source + 'static) -> Body {
    let mut reader = Reader {
        stream,
        past_data: false,
    };
    // Most requests end with their head, and need no task.
    let mut first = match poll_fn(|cx| reader.poll_frame(cx)).now_or_never() {
        Some(None) => return Body::empty(),
        first => first,
    };
    let (mut feed, frames) = mpsc::channel(READ_AHEAD);
    let (mut wanted, interest) = oneshot::channel();
    let pump = async move {
        while poll_fn(|cx| feed.poll_ready(cx)).await.is_ok() {
            let frame = match first.take() {
                Some(frame) => frame,
                None => poll_fn(|cx| reader.poll_frame(cx)).await,
            };
            let last = is_last(&frame);
            if feed.start_send(frame).is_err() || last {
                break;
            }
        }
    };
    core.spawn(async move {
        select(pin!(pump), wanted.cancellation()).await;
    });
    Body::new(Fed {
        frames,
        ended: false,
        _interest: interest,
    })
}

fn is_last(frame: &NextFrame) -> bool {
    !matches!(frame, Some(Ok(frame)) if frame.is_data())
}

struct Reader<S> {
    stream: S,
    past_data: bool,
}

impl<S: Source> Reader<S> {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if !self.past_data {
            match ready!(self.stream.poll_data(cx)).map_err(explain)? {
                Some(data) => return Poll::Ready(Some(Ok(Frame::data(data)))),
                None => self.past_data = true,
            }
        }
        let trailers = ready!(self.stream.poll_trailers(cx)).map_err(explain)?;
        Poll::Ready(trailers.map(|trailers| Ok(Frame::trailers(trailers))))
    }
}

/// The application's end of a received body.
struct Fed {
    frames: mpsc::Receiver<NextFrame>,
    ended: bool,
    /// Dropping it ends the task, even one that waits for the peer.
    _interest: oneshot::Receiver<()>,
}

impl http_body::Body for Fed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        if self.ended {
            return Poll::Ready(None);
        }
        let frame = ready!(self.frames.poll_next_unpin(cx)).unwrap_or_else(|| {
            let message = "the connection's core ended before the body did";
            Some(Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                message,
            )))
        });
        // After an error the channel closes, so a body that failed never seems to end well.
        self.ended = is_last(&frame) && !matches!(frame, Some(Err(_)));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.ended
    }
}

/// What `h3`'s client and server streams have in common.
pub(super) trait Source {
    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, StreamError>>;

    fn poll_trailers(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, StreamError>>;
}

impl Source for h3::server::RequestStream<RecvHalf, Bytes> {
    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, StreamError>> {
        self.poll_recv_data(cx).map_ok(|data| data.map(into_bytes))
    }

    fn poll_trailers(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<HeaderMap>, StreamError>> {
        self.poll_recv_trailers(cx)
    }
}

/// Chunks, of about a packet each, that are read before the application asks.
const READ_AHEAD: usize = 32;
