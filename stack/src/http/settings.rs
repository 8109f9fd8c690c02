//! What a server allows its clients.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::quic;

/// A server's limits and timeouts, for [`Server::set_settings`](super::Server::set_settings).
///
/// A value outside its range is taken as the nearest one inside. A timeout is from 1 s to a year,
/// and may fire up to a sixth late. Time spent waiting for the service or for a pace never counts.
///
/// ```
/// # use std::time::Duration;
/// let settings = carousel_net::http::Settings::new()
///     .with_max_streams(1000)
///     .with_stall_timeout(Duration::from_secs(600));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Settings {
    pub(super) streams: u32,
    /// For HTTP/2: one stream's, and the connection's.
    pub(super) windows: (u32, u32),
    pub(super) idle_timeout: Duration,
    pub(super) header_timeout: Duration,
    pub(super) stall_timeout: Duration,
    pub(super) proxy_protocol: bool,
    pub(super) quic: quic::Settings,
    trusted_proxies: Vec<IpNet>,
}

impl Settings {
    /// The defaults, which each method names.
    pub fn new() -> Self {
        Self {
            // The least that RFC 9113, 6.5.2 recommends.
            streams: 100,
            windows: HTTP2_WINDOWS,
            idle_timeout: TIMEOUT,
            header_timeout: TIMEOUT,
            stall_timeout: TIMEOUT,
            proxy_protocol: false,
            quic: quic::Settings::new().with_max_uni_streams(super::limits::ONE_WAY_STREAMS),
            trusted_proxies: Vec::new(),
        }
    }

    /// Sets how many requests an HTTP/2 or HTTP/3 client may have under way, from 1 to 65,536. The
    /// default is 100.
    pub fn with_max_streams(mut self, streams: u32) -> Self {
        self.streams = streams.clamp(1, 1 << 16);
        self.quic = self.quic.with_max_bidi_streams(self.streams);
        self
    }

    /// Sets how many unread bytes one request may hold, and all those of a connection, from 64 KiB
    /// to 1 GiB. The defaults are 8 and 12 MB in HTTP/2, and 6 and 8 MB in HTTP/3.
    pub fn with_windows(mut self, stream: u32, connection: u32) -> Self {
        let [stream, connection] = [stream, connection].map(|it| it.clamp(1 << 16, 1 << 30));
        self.windows = (stream, connection);
        self.quic = (self.quic.with_stream_window(stream)).with_connection_window(connection);
        self
    }

    /// Sets how long a connection without requests is kept. The default is 60 s.
    pub fn with_idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = quic::clamp_timeout(timeout);
        self
    }

    /// Sets how long a client may take over a request's head. The default is 60 s. In HTTP/2 a
    /// connection counts as idle until a head is whole.
    pub fn with_header_timeout(mut self, timeout: Duration) -> Self {
        self.header_timeout = quic::clamp_timeout(timeout);
        self
    }

    /// Sets how long a client may take none of a response, or send none of a request's body. The
    /// default is 60 s, and 30 s for an HTTP/3 client that is wholly silent.
    ///
    /// A body of unknown length in HTTP/2 or HTTP/3, such as a gRPC stream, may stay quiet for ever
    /// once its response has begun, or while its client pings.
    pub fn with_stall_timeout(mut self, timeout: Duration) -> Self {
        self.stall_timeout = quic::clamp_timeout(timeout);
        self.quic = self.quic.with_stall_timeout(timeout);
        self
    }

    /// Believes the `X-Forwarded-For` of peers whose addresses share `prefix_len` bits with
    /// `network`. [`Peer::address`](super::Peer::address) and the policy then go by the client that
    /// it names. Call it once for each network.
    pub fn with_trusted_proxy(mut self, network: IpAddr, prefix_len: u8) -> Self {
        let network = IpNet::new(network, prefix_len).unwrap_or(network.into());
        self.trusted_proxies.push(network);
        self
    }

    /// Sets whether TCP connections from [trusted proxies](Self::with_trusted_proxy) begin with a
    /// PROXY header, of version 1 or 2. Other peers' never do.
    pub fn with_proxy_protocol(mut self, enabled: bool) -> Self {
        self.proxy_protocol = enabled;
        self
    }

    pub(super) fn trusts(&self, peer: IpAddr) -> bool {
        let peer = peer.to_canonical();
        self.trusted_proxies.iter().any(|it| it.contains(&peer))
    }

    /// How often a connection is looked at, and so how late a timeout can fire.
    pub(super) fn tick(&self) -> Duration {
        let shortest = self.idle_timeout.min(self.header_timeout);
        shortest.min(self.stall_timeout).min(TIMEOUT) / 6
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::new()
    }
}

/// A window is renewed when half of it has been read, so 300 Mbit/s at 100 ms takes twice its
/// 3.75 MB in flight. The connection's leaves room beside a stream that nobody reads.
pub(super) const HTTP2_WINDOWS: (u32, u32) = (8_000_000, 12_000_000);

const TIMEOUT: Duration = Duration::from_secs(60);
