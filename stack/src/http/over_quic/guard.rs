//! Checking a peer's frames before `h3` sees them (RFC 9114, 7).
//!
//! Left alone, `h3` 0.0.8 buffers a frame of any length, takes an empty DATA frame for the end of
//! the body and frame type 0x41 for an endless one, and panics on a truncated DATA frame. It also
//! reads ahead by one piece each time that it is asked for anything, so a piece must never hold more
//! than one thing to ask for.

use std::mem;

use bytes::{Buf, Bytes, BytesMut};
use h3::error::Code;
use h3::proto::varint::VarInt;

/// Cuts one stream into pieces that `h3` handles well: a stream's type, a DATA frame's header, part
/// of its payload, or a whole frame of another known type. No piece is empty.
pub(super) struct Guard {
    state: State,
    input: Bytes,
    /// The piece that is being put together.
    piece: BytesMut,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    StreamType,
    Header,
    Data {
        left: u64,
    },
    /// In a frame that is handed over whole, whose payload starts at `start` in the piece.
    Collecting {
        kind: u64,
        start: usize,
        left: u64,
    },
    Skipping {
        left: u64,
    },
    /// The stream does not carry frames.
    Opaque,
}

/// A connection error of the peer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Violation {
    #[error("the peer ended a stream in the middle of an HTTP/3 frame")]
    Truncated,
    #[error("the peer sent an HTTP/3 frame of over {MAX_FRAME} bytes")]
    TooLarge,
    #[error("the peer sent a malformed HTTP/3 frame of type {0:#x}")]
    Malformed(u64),
    #[error("the peer sent a frame of type {0:#x}, which is not allowed")]
    Forbidden(u64),
}

impl Violation {
    pub(super) fn code(self) -> Code {
        match self {
            Self::Truncated | Self::Malformed(_) => Code::H3_FRAME_ERROR,
            Self::TooLarge => Code::H3_EXCESSIVE_LOAD,
            Self::Forbidden(_) => Code::H3_FRAME_UNEXPECTED,
        }
    }
}

impl Guard {
    pub(super) fn for_request() -> Self {
        Self {
            state: State::Header,
            input: Bytes::new(),
            piece: BytesMut::new(),
        }
    }

    pub(super) fn for_unidirectional() -> Self {
        Self {
            state: State::StreamType,
            ..Self::for_request()
        }
    }

    /// Takes more of the stream, once [`next`](Self::next) has returned `None`.
    pub(super) fn feed(&mut self, bytes: Bytes) {
        self.input = bytes;
    }

    /// Says whether the stream may end here, once [`next`](Self::next) has returned `None`.
    pub(super) fn end(&self) -> Result<(), Violation> {
        match self.state {
            // RFC 9114, 6.2: a stream may end before its type.
            State::StreamType | State::Opaque => Ok(()),
            State::Header if self.piece.is_empty() => Ok(()),
            _ => Err(Violation::Truncated),
        }
    }

    /// The next piece, or `None` if more input is needed.
    pub(super) fn next(&mut self) -> Result<Option<Bytes>, Violation> {
        while !self.input.is_empty() {
            if let Some(piece) = self.step()? {
                return Ok(Some(piece));
            }
        }
        self.input = Bytes::new();
        Ok(None)
    }

    fn step(&mut self) -> Result<Option<Bytes>, Violation> {
        match self.state {
            State::StreamType => Ok(self.varints().map(|[kind]| {
                self.state = if kind == CONTROL_STREAM {
                    State::Header
                } else {
                    State::Opaque
                };
                self.take_piece()
            })),
            State::Header => match self.varints() {
                Some([kind, length]) => self.begin(kind, length),
                None => Ok(None),
            },
            State::Data { left } => {
                let (payload, left) = self.payload(left);
                self.state = if left == 0 {
                    State::Header
                } else {
                    State::Data { left }
                };
                Ok(Some(payload))
            }
            State::Collecting { kind, start, left } => {
                let (payload, left) = self.payload(left);
                self.piece.extend_from_slice(&payload);
                self.collect(kind, start, left)
            }
            State::Skipping { left } => {
                let (_, left) = self.payload(left);
                self.skip(left);
                Ok(None)
            }
            State::Opaque => Ok(Some(mem::take(&mut self.input))),
        }
    }

    /// Decides what to do with a frame whose header is in the piece.
    fn begin(&mut self, kind: u64, length: u64) -> Result<Option<Bytes>, Violation> {
        match kind {
            DATA if length > 0 => {
                self.state = State::Data { left: length };
                Ok(Some(self.take_piece()))
            }
            HEADERS | SETTINGS if length > MAX_FRAME => Err(Violation::TooLarge),
            _ if ONE_VARINT.contains(&kind) && length > VarInt::MAX_SIZE as u64 => {
                Err(Violation::Malformed(kind))
            }
            _ if FORBIDDEN.contains(&kind) => Err(Violation::Forbidden(kind)),
            _ if matches!(kind, HEADERS | SETTINGS) || ONE_VARINT.contains(&kind) => {
                self.collect(kind, self.piece.len(), length)
            }
            _ => {
                self.skip(length);
                Ok(None)
            }
        }
    }

    fn collect(&mut self, kind: u64, start: usize, left: u64) -> Result<Option<Bytes>, Violation> {
        if left > 0 {
            self.state = State::Collecting { kind, start, left };
            return Ok(None);
        }
        let mut payload = &self.piece[start..];
        if ONE_VARINT.contains(&kind)
            && (VarInt::decode(&mut payload).is_err() || !payload.is_empty())
        {
            return Err(Violation::Malformed(kind));
        }
        self.state = State::Header;
        Ok(Some(self.take_piece()))
    }

    fn skip(&mut self, left: u64) {
        self.piece.clear();
        self.state = if left == 0 {
            State::Header
        } else {
            State::Skipping { left }
        };
    }

    /// Moves one byte to the piece, and returns the `N` numbers in it if they are now whole.
    fn varints<const N: usize>(&mut self) -> Option<[u64; N]> {
        self.piece.extend_from_slice(&[self.input.get_u8()]);
        let (mut bytes, mut numbers) = (&self.piece[..], [0; N]);
        for number in &mut numbers {
            *number = VarInt::decode(&mut bytes).ok()?.into_inner();
        }
        Some(numbers)
    }

    /// Takes up to `left` bytes of input, and says how many are then left.
    fn payload(&mut self, left: u64) -> (Bytes, u64) {
        let length = left.min(self.input.len() as u64);
        (self.input.split_to(length as usize), left - length)
    }

    fn take_piece(&mut self) -> Bytes {
        mem::take(&mut self.piece).freeze()
    }
}

/// Twice the limit on a header section, so that one somewhat over it still gets its 431.
const MAX_FRAME: u64 = 2 * crate::http::limits::HEADER_BYTES as u64;

const CONTROL_STREAM: u64 = 0x00;

pub(super) const DATA: u64 = 0x00;
const HEADERS: u64 = 0x01;
const SETTINGS: u64 = 0x04;

/// CANCEL_PUSH, GOAWAY and MAX_PUSH_ID.
const ONE_VARINT: [u64; 3] = [0x03, 0x07, 0x0d];

/// PUSH_PROMISE, since we never allow a push, and HTTP/2's types (RFC 9114, 7.2.8).
const FORBIDDEN: [u64; 5] = [0x05, 0x02, 0x06, 0x08, 0x09];

#[cfg(test)]
mod tests {
    use super::*;

    /// The pieces of a stream that arrives `step` bytes at a time.
    fn cut(mut guard: Guard, stream: &[u8], step: usize) -> Result<Vec<Bytes>, Violation> {
        let mut pieces = Vec::new();
        for chunk in stream.chunks(step) {
            guard.feed(Bytes::copy_from_slice(chunk));
            while let Some(piece) = guard.next()? {
                pieces.push(piece);
            }
        }
        guard.end().map(|()| pieces)
    }

    #[test]
    fn only_known_frames_pass_however_the_stream_is_cut() {
        let stream = b"\x21\x02xx\x01\x03abc\x00\x00\x40\x41\x01y\x21\x00\x00\x40\x02de\x01\x00";
        let whole = cut(Guard::for_request(), stream, stream.len()).unwrap();
        assert_eq!(
            whole,
            [&b"\x01\x03abc"[..], b"\x00\x40\x02", b"de", b"\x01\x00"]
        );
        for step in 1..stream.len() {
            let pieces = cut(Guard::for_request(), stream, step).unwrap();
            assert_eq!((pieces.concat(), &pieces[0]), (whole.concat(), &whole[0]));
        }
    }

    #[test]
    fn each_violation_is_named() {
        let cases: [(&[u8], _); 11] = [
            (b"\x00", Violation::Truncated),
            (b"\x00\x05", Violation::Truncated),
            (b"\x00\x05abc", Violation::Truncated),
            (b"\x01\x05abc", Violation::Truncated),
            (b"\x21\x05abc", Violation::Truncated),
            (b"\x01\x80\x01\x00\x01", Violation::TooLarge),
            (b"\x07\x00", Violation::Malformed(7)),
            (b"\x07\x02\x00\x00", Violation::Malformed(7)),
            (b"\x0d\x01\x40", Violation::Malformed(13)),
            (b"\x03\x09", Violation::Malformed(3)),
            (b"\x05\x01\x00", Violation::Forbidden(5)),
        ];
        for (stream, violation) in cases {
            for step in [1, stream.len()] {
                assert_eq!(
                    cut(Guard::for_request(), stream, step),
                    Err(violation),
                    "{stream:?}"
                );
            }
        }
    }

    #[test]
    fn of_unidirectional_streams_only_the_control_stream_has_frames() {
        let cut = |stream| cut(Guard::for_unidirectional(), stream, 100);
        assert_eq!(
            cut(b"\x40\x00\x04\x00").unwrap(),
            [&b"\x40\x00"[..], b"\x04\x00"]
        );
        assert_eq!(cut(b"\x00\x06\x00"), Err(Violation::Forbidden(6)));
        assert_eq!(cut(b"\x02\x06\x00").unwrap(), [&b"\x02"[..], b"\x06\x00"]);
        assert_eq!(cut(b"\x40"), Ok(Vec::new()));
    }
}
