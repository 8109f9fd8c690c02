//! One connection to a server.

use std::future::pending;
use std::net::{Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::{fmt, io};

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use http::header::{CONTENT_LENGTH, HOST};
use http::uri::{Authority, Scheme};
use http::{Method, Request, Response, Uri};
use http_body::Body as _;
use http_body_util::BodyExt;

use super::length::{self, Measured};
use super::{Body, over_quic, over_tcp};
use crate::{ClientTls, Core, quic};

/// One connection to an HTTP server. It follows no redirects, never reconnects, and waits for a
/// response as long as the connection lasts: bound that with [`Core::timeout`].
///
/// The connection closes once the client and the bodies of its responses are dropped.
pub struct Client {
    sender: Sender,
    scheme: Scheme,
    authority: Authority,
}

enum Sender {
    Tcp(over_tcp::Client),
    Quic(over_quic::Client),
}

/// What a [`Client`] runs over, which decides its version of HTTP.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Transport {
    /// HTTP/1.1 without TLS.
    Plain,
    /// HTTP/2 or HTTP/1.1 under TLS, as the server chooses. To insist on one, name it in
    /// [`ClientTls::with_protocols`].
    Tls {
        /// The name or address that the server's certificate must bear.
        server_name: String,
        /// Whom to trust.
        tls: ClientTls,
    },
    /// HTTP/3.
    Quic {
        /// The name or address that the server's certificate must bear.
        server_name: String,
        /// Whom to trust.
        tls: ClientTls,
    },
}

impl Client {
    /// Connects to the server at `address`.
    pub async fn connect(
        core: &Core,
        address: SocketAddr,
        transport: Transport,
    ) -> io::Result<Self> {
        let (sender, scheme, host) = match transport {
            Transport::Plain => {
                let client = over_tcp::Client::new(core, core.connect_tcp(address).await?).await?;
                (Sender::Tcp(client), Scheme::HTTP, address.ip().to_string())
            }
            Transport::Tls {
                server_name,
                mut tls,
            } => {
                if tls.for_tcp().alpn_protocols.is_empty() {
                    tls = tls.with_protocols(over_tcp::PROTOCOLS);
                }
                let stream = core.connect_tls(address, &server_name, &tls).await?;
                let client = over_tcp::Client::new(core, stream).await?;
                (Sender::Tcp(client), Scheme::HTTPS, server_name)
            }
            Transport::Quic { server_name, tls } => {
                let tls = tls.with_protocols([over_quic::PROTOCOL]);
                let connection = core.connect_quic(address, &server_name, &tls).await?;
                let client = over_quic::Client::new(core, connection).await?;
                (Sender::Quic(client), Scheme::HTTPS, server_name)
            }
        };
        let authority = match host.parse::<Ipv6Addr>() {
            Ok(_) => format!("[{host}]:{}", address.port()),
            Err(_) => format!("{host}:{}", address.port()),
        };
        Ok(Self {
            sender,
            scheme,
            authority: authority.parse().map_err(invalid)?,
        })
    }

    /// Sends `request`, and waits for the head of its final response.
    ///
    /// The host that it names is that of the Host field, else of the URI, else the one connected
    /// to. HTTP/1.1 first waits until the previous response's body has been read; the other
    /// versions let bodies overlap.
    pub async fn send(&mut self, mut request: Request<Body>) -> io::Result<Response<Body>> {
        self.address(&mut request)?;
        let method = request.method().clone();
        // RFC 9110, 8.6: an empty body is declared only where the method expects one.
        let expects_body = matches!(method, Method::POST | Method::PUT | Method::PATCH);
        let hint = request
            .body()
            .size_hint()
            .exact()
            .filter(|&size| size > 0 || expects_body);
        let length = length::declared(request.headers())?.or(hint);
        if let Some(length) = length {
            request.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        let (head, body) = request.into_parts();
        let (body, failure) = watch(Measured::new(body, length));
        let response = self.sender.send(Request::from_parts(head, body));
        let response = match select(pin!(failure), pin!(response)).await {
            Either::Left((error, _)) => return Err(error),
            Either::Right((response, _)) => response?,
        };

        if !length::has_content(&method, &response) {
            return Ok(response.map(|body| Body::new(Measured::new(body, Some(0)))));
        }
        let length = length::declared(response.headers())?;
        Ok(response.map(|body| Body::new(Measured::new(body, length))))
    }

    /// The connection under HTTP/3: for its measurements and pace, or to migrate. Leave its streams
    /// alone.
    pub fn quic(&self) -> Option<&quic::Connection> {
        match &self.sender {
            Sender::Tcp(_) => None,
            Sender::Quic(client) => Some(client.quic()),
        }
    }

    /// Makes the URI absolute, and the only place that names the host.
    fn address(&self, request: &mut Request<Body>) -> io::Result<()> {
        let host = request.headers_mut().remove(HOST);
        let uri = request.uri();
        let authority = match &host {
            Some(host) => host.as_bytes(),
            None => {
                // RFC 9110, 4.2.4: credentials are not sent in the target.
                let authority = uri.authority().unwrap_or(&self.authority).as_str();
                authority
                    .rsplit_once('@')
                    .map_or(authority, |(_, host)| host)
                    .as_bytes()
            }
        };
        let absolute = Uri::builder()
            .scheme(uri.scheme().unwrap_or(&self.scheme).clone())
            .authority(authority)
            .path_and_query(match uri.query() {
                Some(query) => format!("{}?{query}", uri.path()),
                None => uri.path().to_owned(),
            });
        *request.uri_mut() = absolute.build().map_err(invalid)?;
        Ok(())
    }
}

impl Sender {
    async fn send(&mut self, request: Request<Body>) -> io::Result<Response<Body>> {
        match self {
            Self::Tcp(client) => client.send(request).await,
            Self::Quic(client) => client.send(request).await,
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Client({}://{})", self.scheme, self.authority)
    }
}

/// Passes `body` on, and yields its error if it fails. The versions would only report a reset.
fn watch(body: Measured<Body>) -> (Body, impl Future<Output = io::Error>) {
    let (report, failure) = oneshot::channel();
    let mut report = Some(report);
    let body = body.map_err(move |error| {
        let kind = error.kind();
        drop(report.take().map(|report| report.send(error)));
        io::Error::from(kind)
    });
    let failure = async {
        match failure.await {
            Ok(error) => error,
            Err(oneshot::Canceled) => pending().await,
        }
    };
    (Body::new(body), failure)
}

fn invalid(error: impl fmt::Display) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidInput,
        format!("the request's target is wrong: {error}"),
    )
}
