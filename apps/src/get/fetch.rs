//! From a URL to its content: connections, redirects, and knowing a whole answer from part of one.

use std::net::{SocketAddr, ToSocketAddrs};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use carousel_net::http::{Body, Client, Transport};
use carousel_net::{BoxError, ClientTls, Core};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Request, Response, StatusCode, header};

use super::url::{Origin, Url};
use super::{explain, off_core};

/// Makes requests one after another, on one connection for as long as the origin stays the same.
pub(super) struct Fetcher {
    core: Core,
    /// The system's roots, if this is still `None` at the first `https` URL.
    tls: Option<ClientTls>,
    http3: bool,
    /// Hosts that need not be looked up again.
    prepared: Rc<Vec<(Origin, Vec<SocketAddr>)>>,
    connection: Option<(Origin, Client)>,
}

impl Fetcher {
    pub(super) fn new(core: Core, tls: Option<ClientTls>, http3: bool) -> Self {
        Self {
            core,
            tls,
            http3,
            prepared: Rc::default(),
            connection: None,
        }
    }

    /// Loads the roots and looks the host up, once for all later siblings.
    pub(super) async fn prepare(&mut self, origin: &Origin) -> Result<(), BoxError> {
        self.tls_for(origin)?;
        let addresses = self.addresses(origin).await?;
        Rc::make_mut(&mut self.prepared).push((origin.clone(), addresses));
        Ok(())
    }

    /// A fetcher like this one, with a connection of its own.
    pub(super) fn sibling(&self) -> Self {
        Self {
            prepared: self.prepared.clone(),
            ..Self::new(self.core.clone(), self.tls.clone(), self.http3)
        }
    }

    /// Follows redirects, and fails on any answer but the whole content.
    pub(super) async fn get(&mut self, mut url: Url) -> Result<Content, BoxError> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.request(&url).await?;
            let status = response.status();
            tracing::debug!(%url, version = ?response.version(), %status, "response");
            if status.is_success() && status != StatusCode::PARTIAL_CONTENT {
                return Ok(Content::new(self.core.clone(), response));
            }
            let location = response.headers().get(header::LOCATION);
            let (301..=303 | 307 | 308, Some(location)) = (status.as_u16(), location) else {
                return Err(format!("the server answered {status}").into());
            };
            let next = url.join(location.as_bytes());
            let next = next.map_err(|cause| format!("redirected to {location:?}, but {cause}"))?;
            if url.is_secure() && !next.is_secure() {
                return Err(format!("refusing a redirect from https to {next}").into());
            }
            url = next;
        }
        Err(format!("more than {MAX_REDIRECTS} redirects, the last to {url}").into())
    }

    async fn request(&mut self, url: &Url) -> Result<Response<Body>, BoxError> {
        let origin = url.origin();
        // The server may have closed a connection since its last answer, and a GET can be repeated.
        if let Some((_, client)) = self.connection.take().filter(|(open, _)| open == origin)
            && let Ok(response) = self.send(client, url).await
        {
            return Ok(response);
        }
        let client = self.connect(origin).await?;
        self.send(client, url).await
    }

    async fn send(&mut self, mut client: Client, url: &Url) -> Result<Response<Body>, BoxError> {
        let request = Request::get(url.to_string())
            .header(header::USER_AGENT, USER_AGENT)
            .header(header::ACCEPT, "*/*")
            .body(Body::default())?;
        let response = self.core.timeout(SILENCE, client.send(request)).await??;
        self.connection = Some((url.origin().clone(), client));
        Ok(response)
    }

    fn tls_for(&mut self, origin: &Origin) -> Result<Option<ClientTls>, BoxError> {
        Ok(match &self.tls {
            _ if !origin.secure => None,
            Some(tls) => Some(tls.clone()),
            None => Some(self.tls.insert(ClientTls::system_roots()?).clone()),
        })
    }

    async fn addresses(&self, origin: &Origin) -> Result<Vec<SocketAddr>, String> {
        match self.prepared.iter().find(|(known, _)| known == origin) {
            Some((_, addresses)) => Ok(addresses.clone()),
            None => resolve(origin).await,
        }
    }

    /// Races the host's addresses, each a little after the one before (RFC 8305 section 5).
    async fn connect(&mut self, origin: &Origin) -> Result<Client, BoxError> {
        let tls = self.tls_for(origin)?;
        let attempt = |(address, turn)| {
            let server_name = origin.host.clone();
            let transport = match tls.clone() {
                None => Transport::Plain,
                Some(tls) if self.http3 => Transport::Quic { server_name, tls },
                Some(tls) => Transport::Tls { server_name, tls },
            };
            let core = &self.core;
            async move {
                core.sleep(ATTEMPT_DELAY * turn).await;
                let connected = Client::connect(core, address, transport).await;
                connected.map_err(|error| (address, error))
            }
        };
        let addresses = self
            .addresses(origin)
            .await?
            .into_iter()
            .zip(0..MAX_ADDRESSES);
        let mut attempts: FuturesUnordered<_> = addresses.map(attempt).collect();
        let mut failures = Vec::new();
        while let Some(result) = attempts.next().await {
            match result {
                Ok(client) => return Ok(client),
                Err((address, error)) => failures.push(format!("{address}: {}", explain(&error))),
            }
        }
        let failures = failures.join("; nor to ");
        let remedy = match failures.contains("UnknownIssuer") {
            true => "; to trust the server's certificate, give it to --cacert",
            false => "",
        };
        Err(format!("cannot connect to {failures}{remedy}").into())
    }
}

/// The host's addresses, with the two families taking turns.
async fn resolve(origin: &Origin) -> Result<Vec<SocketAddr>, String> {
    let name = (origin.host.clone(), origin.port);
    let found = off_core(move || Ok(name.to_socket_addrs()?.collect::<Vec<_>>())).await;
    let found = found.map_err(|error| format!("cannot find {}: {error}", origin.host))?;
    let mut counts = [0, 0];
    let mut rank = |address: SocketAddr| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    };
    let mut ranked: Vec<_> = found.into_iter().map(&mut rank).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    Ok(ranked.into_iter().map(|(_, address)| address).collect())
}

/// A response's content. The client holds it to the length that the server promised.
pub(super) struct Content {
    core: Core,
    body: Body,
    length: Option<u64>,
    received: u64,
}

impl Content {
    fn new(core: Core, response: Response<Body>) -> Self {
        let length = response.headers().get(header::CONTENT_LENGTH);
        Self {
            core,
            length: length.and_then(|length| length.to_str().ok()?.parse().ok()),
            body: response.into_body(),
            received: 0,
        }
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.length
    }

    /// `None` only after all of it.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, String> {
        let read = self.core.timeout(SILENCE, self.body.chunk()).await;
        let chunk = read.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let chunk = chunk.map_err(|error| self.cut_off(&explain(&error)))?;
        self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        Ok(chunk)
    }

    fn cut_off(&self, cause: &str) -> String {
        let length = self.length.map(|length| format!(" of {length}"));
        let (received, length) = (self.received, length.unwrap_or_default());
        format!("cut off after {received}{length} bytes: {cause}")
    }
}

const USER_AGENT: &str = concat!("carousel/", env!("CARGO_PKG_VERSION"));

const MAX_REDIRECTS: usize = 10;
const MAX_ADDRESSES: u32 = 8;
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// How long a server may send nothing. One TLS record takes over two minutes at the slowest pace.
const SILENCE: Duration = Duration::from_secs(300);
