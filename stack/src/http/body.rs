//! The body of a message.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io, iter};

use bytes::{Buf, Bytes};
use http_body::{Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};

use crate::BoxError;

/// The body of a request or a response: an [`http_body::Body`] that can go to any thread.
///
/// A received body that is cut off, or that differs from its Content-Length, ends in an error.
#[derive(Default)]
pub struct Body(Option<UnsyncBoxBody<Bytes, io::Error>>);

impl Body {
    /// A body of no bytes.
    pub fn empty() -> Self {
        Self(None)
    }

    /// Wraps any other body.
    pub fn new<B>(body: B) -> Self
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        Self((!body.is_end_stream()).then(|| body.map_err(io_error).boxed_unsync()))
    }

    /// Waits for the next bytes, or `None` at the end. It skips trailers.
    pub async fn chunk(&mut self) -> io::Result<Option<Bytes>> {
        while let Some(frame) = self.frame().await {
            match frame?.into_data() {
                Ok(bytes) if !bytes.is_empty() => return Ok(Some(bytes)),
                _ => {}
            }
        }
        Ok(None)
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        match &mut self.0 {
            Some(body) => Pin::new(body).poll_frame(cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|body| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0
            .as_ref()
            .map_or(SizeHint::with_exact(0), |body| body.size_hint())
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self::new(Full::new(bytes))
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl From<&'static str> for Body {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}

pub(super) type NextFrame<T = Bytes> = Option<io::Result<Frame<T>>>;

/// A body that stays on its core.
pub(super) type LocalBody = Pin<Box<dyn http_body::Body<Data = Bytes, Error = io::Error>>>;

/// Hides a body's type, and with it its size hint.
pub(super) fn erase<B: http_body::Body<Error: Into<BoxError>> + 'static>(body: B) -> LocalBody {
    Box::pin(
        body.map_frame(|frame| frame.map_data(into_bytes))
            .map_err(io_error),
    )
}

/// Copies `data`, unless it is `Bytes` already.
pub(super) fn into_bytes(mut data: impl Buf) -> Bytes {
    data.copy_to_bytes(data.remaining())
}

/// Makes an I/O error whose message names the cause, which hyper leaves to an error's sources.
pub(super) fn io_error(error: impl Into<BoxError>) -> io::Error {
    let error = match error.into().downcast::<hyper::Error>() {
        Ok(error) => error,
        Err(other) => {
            return other
                .downcast()
                .map_or_else(io::Error::other, |error| *error);
        }
    };
    let chain = || iter::successors(Some(&*error as &dyn Error), |&error| error.source());
    let kind = match chain().find_map(|error| error.downcast_ref::<io::Error>()) {
        Some(cause) => cause.kind(),
        None if error.is_parse() => io::ErrorKind::InvalidData,
        None if error.is_incomplete_message() => io::ErrorKind::UnexpectedEof,
        None => io::ErrorKind::Other,
    };
    let causes: Vec<_> = chain().map(ToString::to_string).collect();
    io::Error::new(kind, causes.join(": "))
}
