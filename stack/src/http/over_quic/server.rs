//! The server's side of a QUIC connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use bytes::Bytes;
use futures_channel::mpsc;
use futures_util::StreamExt;
use futures_util::future::{Either, select};
use h3::error::{Code, StreamError};
use h3::frame::FrameStream;
use h3::quic::{BidiStream, RecvStream, SendStream};
use h3::server::{RequestResolver, RequestStream};
use h3::stream::BufRecvStream;
use http::header::DATE;
use http::{HeaderValue, Method, Request, Response};
use tracing::debug;

use super::adapter::{self, H3Connection, Side, Stream, explain, explain_end};
use super::sender::Sender;
use super::{CONNECTION_FIELDS, KEEP_ALIVE, bodies, remove_connection_fields};
use crate::http::handler::{Handler, Outgoing};
use crate::http::length::{self, Measured};
use crate::http::priority::Priority;
use crate::http::pull::{Pulled, Puller};
use crate::http::watchdog::{Activity, Probe, Verdict, Wait, Watchdog};
use crate::http::{Body, Peer, Settings, limits};
use crate::{Core, TlsInfo, quic};

/// Serves `quic` to its end.
pub(in crate::http) async fn serve(quic: quic::Connection, handler: Handler, watchdog: Watchdog) {
    // Silence is for the watchdog to judge: QUIC would time out under a slow service.
    quic.set_keep_alive(KEEP_ALIVE);
    let probe = |_: &Context<'_>| Probe {
        blocked: quic.is_blocked(),
        sent_bytes: quic.stats().sent_bytes,
        heard: quic.frames_heard(),
        deserted: false,
    };
    let responder = Responder {
        core: watchdog.core().clone(),
        quic: quic.clone(),
        handler,
        activity: watchdog.activity().clone(),
        tls: quic.tls(),
        settings: watchdog.settings().clone(),
    };
    // Dropping it closes the connection as if all were well, so a verdict must come first.
    let mut session = None;
    let outcome = {
        let work = pin!(async {
            // Boxed, so that the connection does not keep the room that its start takes.
            let started = Box::pin(Session::new(responder)).await?;
            session.insert(started).run(&watchdog).await
        });
        watchdog.run(probe, work).await
    };
    match outcome {
        Ok(Err(error)) => debug!(client = %quic.peer_addr(), "the connection ended: {error}"),
        Err(verdict) => {
            debug!(client = %quic.peer_addr(), "the connection is cut: {verdict}");
            let code = match verdict {
                Verdict::Idle => Code::H3_NO_ERROR,
                Verdict::Stalled | Verdict::Stopped => Code::H3_REQUEST_CANCELLED,
                Verdict::Full | Verdict::Flooded => Code::H3_EXCESSIVE_LOAD,
            };
            quic.close(code.value(), verdict.to_string());
        }
    }
}

/// Turns away a client that the server has no room for.
pub(in crate::http) fn refuse(quic: &quic::Connection) {
    quic.close(Code::H3_EXCESSIVE_LOAD.value(), Verdict::Full.to_string());
}

struct Session {
    h3: h3::server::Connection<H3Connection, Bytes>,
    responder: Responder,
}

impl Session {
    async fn new(responder: Responder) -> io::Result<Box<Self>> {
        let Responder { quic, activity, .. } = &responder;
        let connection = H3Connection::new(quic.clone(), Side::Server, activity.clone());
        let mut builder = h3::server::builder();
        // `h3` loses a control frame if it has to wait to open its grease stream.
        builder
            .send_grease(false)
            .max_field_section_size(limits::HEADER_BYTES.into());
        let h3 = builder.build(connection).await.map_err(explain_end)?;
        Ok(Box::new(Self { h3, responder }))
    }

    /// Answers requests, drains when told to (RFC 9114, 5.2), and returns how the connection ended.
    async fn run(&mut self, watchdog: &Watchdog) -> io::Result<Infallible> {
        // Each request's task holds a sender, so the channel closes when the last has ended.
        let (running, mut ended) = mpsc::unbounded::<Infallible>();
        let mut first_refused = 0;
        while let Some(stream) = self.accept_until(|_| watchdog.is_draining()).await? {
            let sender = stream.sender();
            first_refused = sender.id() + STREAM_ID_STEP;
            let stream = FrameStream::new(BufRecvStream::new(stream));
            let resolver = Box::new(self.h3.create_resolver(stream));
            let (responder, running) = (self.responder.clone(), running.clone());
            watchdog.core().spawn(async move {
                responder.answer_unless_stopped(resolver, sender).await;
                drop(running);
            });
        }
        drop(running);

        let first_refused = adapter::stream_id(first_refused);
        self.h3
            .inner
            .shutdown(&mut None, first_refused)
            .await
            .map_err(explain_end)?;
        self.refuse_until(|cx| ended.poll_next_unpin(cx).is_ready())
            .await?;

        self.responder
            .quic
            .close_when_sent(Code::H3_NO_ERROR.value());
        let _closing = watchdog.activity().hold(Wait::Transport);
        loop {
            self.refuse_until(|_| false).await?;
        }
    }

    async fn refuse_until(
        &mut self,
        mut done: impl FnMut(&mut Context<'_>) -> bool,
    ) -> io::Result<()> {
        while let Some(mut stream) = self.accept_until(&mut done).await? {
            stream.stop_sending(Code::H3_REQUEST_REJECTED.value());
            stream.reset(Code::H3_REQUEST_REJECTED.value());
        }
        Ok(())
    }

    /// Waits for a request's stream, or `None` once there is none and `done` says so.
    async fn accept_until(
        &mut self,
        mut done: impl FnMut(&mut Context<'_>) -> bool,
    ) -> io::Result<Option<Stream>> {
        poll_fn(|cx| {
            // The adapter gives `h3` no requests, so this only reads the client's control stream.
            if let Poll::Ready(Err(error)) = self.h3.poll_accept_request_stream(cx) {
                return Poll::Ready(Err(explain_end(error)));
            }
            let accepted = self.responder.quic.poll_accept_bi(cx);
            if accepted.is_pending() && done(cx) {
                return Poll::Ready(Ok(None));
            }
            Poll::Ready(Ok(Some(
                self.h3.inner.conn.request_stream(ready!(accepted)?),
            )))
        })
        .await
    }
}

/// What a request's task needs.
#[derive(Clone)]
struct Responder {
    core: Core,
    quic: quic::Connection,
    handler: Handler,
    activity: Activity,
    tls: TlsInfo,
    settings: Rc<Settings>,
}

type Resolver = Box<RequestResolver<H3Connection, Bytes>>;
type SendHalf = RequestStream<<Stream as BidiStream<Bytes>>::SendStream, Bytes>;
type Content = Pulled<Outgoing, Sender>;

impl Responder {
    async fn answer_unless_stopped(&self, resolver: Resolver, sender: Sender) {
        match select(pin!(self.answer(resolver, &sender)), pin!(sender.stopped())).await {
            Either::Left((Ok(()), _)) => {}
            Either::Left((Err(error), _)) => {
                debug!(client = %self.quic.peer_addr(), "a request failed: {error}");
            }
            Either::Right(_) => sender.reset(Code::H3_REQUEST_CANCELLED),
        }
    }

    async fn answer(&self, resolver: Resolver, sender: &Sender) -> io::Result<()> {
        // Boxed, so that a long download does not keep the room that its request took.
        let Some((mut send, body)) = Box::pin(self.send_head(resolver, sender)).await? else {
            return Ok(sender.finish()?);
        };
        bodies::send(sender, body, async |trailers| {
            Box::pin(send.send_trailers(trailers)).await
        })
        .await
    }

    /// Reads a request and sends the head of its response. Returns the rest, if there is more to send.
    async fn send_head(
        &self,
        resolver: Resolver,
        sender: &Sender,
    ) -> io::Result<Option<(SendHalf, Content)>> {
        let attempt = self.activity.attempt();
        let head = self.activity.hold(Wait::Head);
        head.progress();
        let (request, mut stream) = match resolver.resolve_request().await {
            // `h3` has written a 431.
            Err(StreamError::HeaderTooBig { max_size, .. })
                if max_size == u64::from(limits::HEADER_BYTES) =>
            {
                return Ok(None);
            }
            resolved => resolved.map_err(explain)?,
        };
        drop(head);
        let length = check(&request).inspect_err(|_| {
            stream.stop_sending(Code::H3_MESSAGE_ERROR);
            stream.stop_stream(Code::H3_MESSAGE_ERROR);
        })?;
        // RFC 8470, 3: a request in 0-RTT data may be a replay, until the handshake ends.
        if !request.method().is_safe() {
            self.quic.established().await?;
        }

        let (mut send, recv) = stream.split();
        let body = Body::new(Measured::new(bodies::receive(&self.core, recv), length));
        let ends = (self.quic.local_addr(), self.quic.peer_addr());
        let peer = Peer::new(&self.core, self.quic.key(), ends, Some(self.tls.clone()));
        let peer = peer.for_request(request.headers(), &self.settings);
        let asked = Priority::read(request.headers());
        let response = self
            .handler
            .respond(request.map(|()| body), peer, &self.activity)
            .await;
        attempt.answered();

        let puller = Puller {
            core: self.core.clone(),
            connection: self.quic.key(),
            activity: self.activity.clone(),
        };
        let (mut head, body) = puller.pull(response, asked, sender.clone()).into_parts();
        remove_connection_fields(&mut head.headers);
        if let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now())) {
            head.headers.entry(DATE).or_insert(now);
        }
        send.send_response(Response::from_parts(head, ()))
            .await
            .map_err(explain)?;
        Ok(Some((send, body)))
    }
}

/// Refuses malformed requests that `h3` lets through (RFC 9114, 4.1.2), and returns the length.
fn check(request: &Request<()>) -> io::Result<Option<u64>> {
    let fault = if CONNECTION_FIELDS
        .iter()
        .any(|&name| request.headers().contains_key(name))
    {
        "the request has a field of HTTP/1.1's connections"
    } else if request.uri().scheme().is_none() && request.method() != Method::CONNECT {
        "the request has no scheme and no path"
    } else {
        return length::declared(request.headers());
    };
    Err(io::Error::new(io::ErrorKind::InvalidData, fault))
}

/// The low two bits of a stream's ID are its kind (RFC 9000, 2.1).
const STREAM_ID_STEP: u64 = 4;
