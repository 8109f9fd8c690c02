//! Holding a body to its Content-Length (RFC 9110, 8.6).

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, Method, Response, StatusCode};
use http_body::{Body, SizeHint};

use super::body::{NextFrame, io_error};
use crate::BoxError;

/// A body that fails unless it is as long as was declared.
pub(super) struct Measured<B> {
    body: B,
    left: Option<u64>,
}

impl<B> Measured<B> {
    pub(super) fn new(body: B, length: Option<u64>) -> Self {
        Self { body, left: length }
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin> Body for Measured<B> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let frame = frame.transpose().map_err(io_error)?;
        match (self.left, frame.as_ref().and_then(|frame| frame.data_ref())) {
            (Some(left), Some(data)) => {
                let too_long = || invalid("the body is longer than its Content-Length");
                self.left = Some(left.checked_sub(data.len() as u64).ok_or_else(too_long)?);
            }
            (Some(left @ 1..), None) => {
                let message = format!("the body ended {left} bytes short of its Content-Length");
                return Poll::Ready(Some(Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    message,
                ))));
            }
            _ => {}
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.left.unwrap_or(0) == 0 && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.left
            .map_or_else(|| self.body.size_hint(), SizeHint::with_exact)
    }
}

/// The length that `headers` declare. Repeats of one number count as that number.
pub(super) fn declared(headers: &HeaderMap) -> io::Result<Option<u64>> {
    let values = headers.get_all(CONTENT_LENGTH).into_iter();
    let mut length = None;
    for text in values.flat_map(|value| value.as_bytes().split(|&byte| byte == b',')) {
        let digits = str::from_utf8(text.trim_ascii())
            .ok()
            .filter(|text| !text.starts_with('+'));
        match digits.and_then(|digits| digits.parse().ok()) {
            Some(number) if length.is_none_or(|first| first == number) => length = Some(number),
            _ => return Err(invalid("the Content-Length is not one number")),
        }
    }
    Ok(length)
}

/// Whether a body follows the head of a response to `method` (RFC 9110, 6.4.1).
pub(super) fn has_content<B>(method: &Method, response: &Response<B>) -> bool {
    method != Method::HEAD
        && !matches!(
            response.status(),
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
        )
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_is_one_number() {
        let read = |values: &[&str]| {
            let fields = values
                .iter()
                .map(|value| (CONTENT_LENGTH, value.parse().unwrap()));
            declared(&fields.collect()).ok()
        };
        assert_eq!(read(&[]), Some(None));
        assert_eq!(read(&["42", "42 , 42"]), Some(Some(42)));
        for wrong in [
            "",
            "+1",
            "-1",
            "0x1",
            "1 1",
            "1,2",
            "1,",
            "18446744073709551616",
        ] {
            assert_eq!(read(&[wrong]), None, "{wrong}");
        }
        assert_eq!(read(&["1", "2"]), None);
    }
}
