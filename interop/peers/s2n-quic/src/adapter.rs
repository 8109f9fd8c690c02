//! s2n-quic's connections and streams behind the `h3` crate's traits.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use s2n_quic::connection::{self, BidirectionalStreamAcceptor, Handle, ReceiveStreamAcceptor};
use s2n_quic::{application, stream};

type Polled<T> = Poll<Result<T, StreamErrorIncoming>>;
type Accepted<T> = Poll<Result<T, ConnectionErrorIncoming>>;

/// A connection. Its clones open streams but accept none.
pub struct Connection {
    handle: Handle,
    acceptors: Option<(BidirectionalStreamAcceptor, ReceiveStreamAcceptor)>,
}

/// A stream, with the directions that it has.
pub struct Stream {
    id: u64,
    receive: Option<stream::ReceiveStream>,
    send: Option<stream::SendStream>,
    /// The frame being written.
    frame: Option<WriteBuf<Bytes>>,
}

impl Connection {
    pub fn new(connection: s2n_quic::Connection) -> Self {
        let (handle, acceptor) = connection.split();
        Self {
            handle,
            acceptors: Some(acceptor.split()),
        }
    }
}

impl Clone for Connection {
    fn clone(&self) -> Self {
        Self {
            handle: self.handle.clone(),
            acceptors: None,
        }
    }
}

impl quic::Connection<Bytes> for Connection {
    type RecvStream = Stream;
    type OpenStreams = Self;

    fn poll_accept_recv(&mut self, cx: &mut Context) -> Accepted<Stream> {
        let (_, acceptor) = self.acceptors.as_mut().expect("not a clone");
        let stream = accepted(ready!(acceptor.poll_accept_receive_stream(cx)))?;
        Poll::Ready(Ok(Stream::new(stream.id(), Some(stream), None)))
    }

    fn poll_accept_bidi(&mut self, cx: &mut Context) -> Accepted<Stream> {
        let (acceptor, _) = self.acceptors.as_mut().expect("not a clone");
        let stream = accepted(ready!(acceptor.poll_accept_bidirectional_stream(cx)))?;
        Poll::Ready(Ok(Stream::both(stream)))
    }

    fn opener(&self) -> Self {
        self.clone()
    }
}

impl quic::OpenStreams<Bytes> for Connection {
    type BidiStream = Stream;
    type SendStream = Stream;

    fn poll_open_bidi(&mut self, cx: &mut Context) -> Polled<Stream> {
        let stream = ready!(self.handle.poll_open_bidirectional_stream(cx));
        Poll::Ready(Ok(Stream::both(stream.map_err(stream_error)?)))
    }

    fn poll_open_send(&mut self, cx: &mut Context) -> Polled<Stream> {
        let stream = ready!(self.handle.poll_open_send_stream(cx)).map_err(stream_error)?;
        Poll::Ready(Ok(Stream::new(stream.id(), None, Some(stream))))
    }

    fn close(&mut self, code: Code, _reason: &[u8]) {
        self.handle.close(error_code(code.value()));
    }
}

impl Stream {
    fn new(
        id: u64,
        receive: Option<stream::ReceiveStream>,
        send: Option<stream::SendStream>,
    ) -> Self {
        Self {
            id,
            receive,
            send,
            frame: None,
        }
    }

    fn both(stream: stream::BidirectionalStream) -> Self {
        let (receive, send) = stream.split();
        Self::new(send.id(), Some(receive), Some(send))
    }

    fn sender(&mut self) -> &mut stream::SendStream {
        self.send.as_mut().expect("a stream that sends")
    }

    fn receiver(&mut self) -> &mut stream::ReceiveStream {
        self.receive.as_mut().expect("a stream that receives")
    }

    fn id(&self) -> StreamId {
        self.id.try_into().expect("a stream ID fits in 62 bits")
    }
}

impl quic::SendStream<Bytes> for Stream {
    fn poll_ready(&mut self, cx: &mut Context) -> Polled<()> {
        if let (Some(send), Some(frame)) = (&mut self.send, &mut self.frame) {
            while frame.has_remaining() {
                ready!(poll_write(send, cx, frame))?;
            }
        }
        self.frame = None;
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        self.frame = Some(data.into());
        Ok(())
    }

    fn poll_finish(&mut self, cx: &mut Context) -> Polled<()> {
        ready!(self.poll_ready(cx))?;
        Poll::Ready(self.sender().finish().map_err(stream_error))
    }

    fn reset(&mut self, code: u64) {
        // It fails only if the stream has ended already.
        let _ = self.sender().reset(error_code(code));
    }

    fn send_id(&self) -> StreamId {
        self.id()
    }
}

impl quic::SendStreamUnframed<Bytes> for Stream {
    fn poll_send<D: Buf>(&mut self, cx: &mut Context, data: &mut D) -> Polled<usize> {
        poll_write(self.sender(), cx, data)
    }
}

impl quic::RecvStream for Stream {
    type Buf = Bytes;

    fn poll_data(&mut self, cx: &mut Context) -> Polled<Option<Bytes>> {
        self.receiver().poll_receive(cx).map_err(stream_error)
    }

    fn stop_sending(&mut self, code: u64) {
        // It fails only if the stream has ended already.
        let _ = self.receiver().stop_sending(error_code(code));
    }

    fn recv_id(&self) -> StreamId {
        self.id()
    }
}

fn poll_write(
    send: &mut stream::SendStream,
    cx: &mut Context,
    data: &mut impl Buf,
) -> Polled<usize> {
    ready!(send.poll_send_ready(cx)).map_err(stream_error)?;
    let length = data.chunk().len();
    let sent = send.send_data(data.copy_to_bytes(length));
    Poll::Ready(sent.map(|()| length).map_err(stream_error))
}

fn accepted<T>(stream: connection::Result<Option<T>>) -> Result<T, ConnectionErrorIncoming> {
    let closed = ConnectionErrorIncoming::ApplicationClose { error_code: 0 };
    stream.map_err(connection_error)?.ok_or(closed)
}

fn connection_error(error: connection::Error) -> ConnectionErrorIncoming {
    match error {
        connection::Error::Application { error, .. } => ConnectionErrorIncoming::ApplicationClose {
            error_code: error.into(),
        },
        connection::Error::IdleTimerExpired { .. } => ConnectionErrorIncoming::Timeout,
        other => ConnectionErrorIncoming::Undefined(Arc::new(other)),
    }
}

fn stream_error(error: impl Into<stream::Error>) -> StreamErrorIncoming {
    match error.into() {
        stream::Error::StreamReset { error, .. } => StreamErrorIncoming::StreamTerminated {
            error_code: error.into(),
        },
        stream::Error::ConnectionError { error, .. } => {
            StreamErrorIncoming::ConnectionErrorIncoming {
                connection_error: connection_error(error),
            }
        }
        other => StreamErrorIncoming::Unknown(Box::new(other)),
    }
}

fn error_code(code: u64) -> application::Error {
    application::Error::new(code).unwrap_or(application::Error::UNKNOWN)
}
