//! The server's side of a TCP connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::ALT_SVC;
use http::{HeaderValue, Request};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use rustls::ServerConfig;
use tracing::{debug, warn};

use super::schedule::Schedule;
use super::upgrade::Upgradable;
use super::wire::Wire;
use super::zero_copy::ZeroCopyBody;
use super::{ACME, Executor, HTTP2};
use crate::TlsInfo;
use crate::http::body::io_error;
use crate::http::handler::{self, Handler};
use crate::http::length::{self, Measured};
use crate::http::priority::Priority;
use crate::http::pull::Puller;
use crate::http::watchdog::{Probe, Verdict, Watchdog};
use crate::http::{Body, Peer, forwarded, limits};
use crate::tcp::Stream;

/// How a connection begins.
pub(in crate::http) struct Opening {
    /// A PROXY header comes first, and the stream is plain until that has been read.
    pub(in crate::http) has_header: bool,
    pub(in crate::http) tls: Option<Arc<ServerConfig>>,
    pub(in crate::http) alt_svc: Option<HeaderValue>,
}

/// Serves `stream` to its end.
pub(in crate::http) async fn serve(
    mut stream: Stream,
    opening: Opening,
    handler: Handler,
    watchdog: Watchdog,
) {
    let (client, alt_svc) = (stream.peer_addr(), opening.alt_svc.clone());
    // Boxed, so that the connection does not keep the room that it takes.
    let handshake = Box::pin(handshake(&mut stream, opening, &watchdog));
    let peer = match watchdog.run(|_| Probe::default(), handshake).await {
        Ok(Ok(peer)) if peer.tls().and_then(TlsInfo::protocol) == Some(ACME) => return,
        Ok(Ok(peer)) => peer,
        Ok(Err(error)) => return debug!(%client, "the handshake failed: {error}"),
        Err(_) => return stream.reset(),
    };
    let wire = Wire::new(stream, watchdog.activity());
    let work = pin!(async {
        let is_http2 = match peer.tls() {
            Some(tls) => Some(tls.protocol() == Some(HTTP2)),
            None => has_preface(&wire, &watchdog).await?,
        };
        match is_http2 {
            Some(is_http2) => speak(is_http2, &wire, peer, alt_svc, handler, &watchdog).await,
            None => {
                wire.leave();
                Ok(())
            }
        }
    });
    match watchdog.run(|cx| wire.probe(cx), work).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => debug!(%client, "the connection failed: {error}"),
        Err(Verdict::Idle) => wire.leave(),
        Err(verdict) => debug!(%client, "the connection is cut: {verdict}"),
    }
}

/// Finds out who the peer is. TLS has a deadline of its own, which a drain shortens.
async fn handshake(stream: &mut Stream, opening: Opening, watchdog: &Watchdog) -> io::Result<Peer> {
    let mut peer = pin!(async {
        let mut client = None;
        if opening.has_header {
            let (named, unread) = forwarded::read_header(stream).await.inspect_err(|error| {
                if error.kind() == io::ErrorKind::InvalidData {
                    warn!(proxy = %stream.peer_addr(), "closing a connection: {error}");
                }
            })?;
            stream.start_tls(opening.tls, unread)?;
            client = named;
        }
        let (tls, ends) = (
            stream.tls().await?,
            (stream.local_addr(), stream.peer_addr()),
        );
        let mut peer = Peer::new(watchdog.core(), stream.key(), ends, tls);
        client.into_iter().for_each(|client| peer.move_to(client));
        Ok(peer)
    });
    let early = poll_fn(|cx| match peer.as_mut().poll(cx) {
        Poll::Pending if watchdog.is_draining() => Poll::Ready(None),
        poll => poll.map(Some),
    });
    match early.await {
        Some(result) => result,
        None => watchdog.core().timeout(LAST_HANDSHAKE, peer).await?,
    }
}

/// Whether the client begins with HTTP/2 (RFC 9113, 3.3), or `None` if it is told to go first.
async fn has_preface(wire: &Wire, watchdog: &Watchdog) -> io::Result<Option<bool>> {
    poll_fn(|cx| match wire.poll_starts_with(cx, b"PRI * HTTP/2.0") {
        Poll::Pending if watchdog.is_draining() => Poll::Ready(Ok(None)),
        poll => poll.map_ok(Some),
    })
    .await
}

async fn speak(
    is_http2: bool,
    wire: &Wire,
    peer: Peer,
    alt_svc: Option<HeaderValue>,
    handler: Handler,
    watchdog: &Watchdog,
) -> io::Result<()> {
    let puller = Puller {
        core: watchdog.core().clone(),
        connection: wire.stream().key(),
        activity: watchdog.activity().clone(),
    };
    let (settings, io) = (watchdog.settings(), Upgradable::new(wire));
    wire.watch_heads(!is_http2);
    let (own_wire, own_settings, own_io) = (wire.clone(), settings.clone(), io.clone());
    let service = service_fn(move |request: Request<Incoming>| {
        // hyper has refused a length that it cannot read.
        let length = length::declared(request.headers()).unwrap_or(None);
        let mut request = request.map(|body| Body::new(Measured::new(body, length)));
        let (puller, alt_svc) = (puller.clone(), alt_svc.clone());
        let (asked, outlet) = (
            Priority::read(request.headers()),
            own_wire.schedule().outlet(is_http2),
        );
        let attempt = puller.activity.attempt();
        let peer = peer.for_request(request.headers(), &own_settings);
        let (method, io) = (request.method().clone(), own_io.clone());
        if own_wire.on_head(length) {
            request.extensions_mut().insert(handler::AmbiguousFraming);
        }
        handler
            .respond(request, peer, &puller.activity)
            .map(move |mut response| {
                attempt.answered();
                if !is_http2 && handler::is_upgrade(&method, response.status()) {
                    io.prepare();
                }
                if let Some(alt_svc) = alt_svc {
                    response.headers_mut().entry(ALT_SVC).or_insert(alt_svc);
                }
                let response = puller.pull(response, asked, outlet);
                Ok::<_, Infallible>(response.map(|body| ZeroCopyBody::new(body, puller.activity)))
            })
    });
    // Boxed, so that a connection's task is not as large as both versions need.
    if is_http2 {
        let connection = http2::Builder::new(Executor(
            watchdog.core().clone(),
            watchdog.activity().clone(),
        ))
        .enable_connect_protocol()
        .max_concurrent_streams(settings.streams)
        .max_header_list_size(limits::HEADER_BYTES)
        .max_send_buf_size(BLOCKED_STREAM)
        .initial_stream_window_size(settings.windows.0)
        .initial_connection_window_size(settings.windows.1)
        .serve_connection(wire.clone(), service);
        Box::pin(drive(
            Box::pin(connection),
            http2::Connection::graceful_shutdown,
            wire.schedule(),
            watchdog,
        ))
        .await
    } else {
        let connection = http1::Builder::new()
            .half_close(true)
            .writev(true)
            .header_read_timeout(None)
            .max_headers(limits::HEADER_FIELDS)
            .max_header_size(limits::HEADER_BYTES as usize)
            .max_buf_size(limits::SEND_BUFFER)
            .serve_connection(io.for_hyper(), service)
            .with_upgrades();
        let drain = http1::UpgradeableConnection::graceful_shutdown;
        io.lend(Box::pin(drive(
            Box::pin(connection),
            drain,
            wire.schedule(),
            watchdog,
        )))
        .await?;
        io.pump(watchdog.activity()).await;
        Ok(())
    }
}

/// Runs hyper's `connection`, and has it `drain` when the watchdog says so.
async fn drive<C: Future<Output = hyper::Result<()>>>(
    mut connection: Pin<Box<C>>,
    drain: fn(Pin<&mut C>),
    schedule: &Schedule,
    watchdog: &Watchdog,
) -> io::Result<()> {
    let mut drain = Some(drain);
    poll_fn(|cx| {
        // A request that has already arrived is taken up first.
        schedule.flushing();
        let mut poll = connection.as_mut().poll(cx);
        if let Some(drain) = drain.take_if(|_| poll.is_pending() && watchdog.is_draining()) {
            drain(connection.as_mut());
            poll = connection.as_mut().poll(cx);
        }
        schedule.flushed(cx);
        poll
    })
    .await
    .map_err(io_error)
}

/// What hyper may take from a body that the client's flow control holds back: one DATA frame.
const BLOCKED_STREAM: usize = 16 << 10;

/// Enough for a handshake under way, and all that a silent client can add to a drain.
const LAST_HANDSHAKE: Duration = Duration::from_secs(1);
