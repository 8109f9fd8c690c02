//! The environment.

use std::env;
use std::fs::{self, File};
use std::io::{self, LineWriter};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http::Uri;

use crate::{H3, HQ};

/// What this run is to do.
pub struct Settings {
    pub role: Role,
    pub case: Case,
    pub port: u16,
    pub www: PathBuf,
    pub downloads: PathBuf,
    pub certs: PathBuf,
    /// For benchmarks: how the server paces each response.
    pub pace: Option<Pace>,
    requests: Vec<Request>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Client,
    Server,
}

/// The cases that differ for an endpoint. The others differ only in the network or the files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Case {
    Transfer,
    MultiConnect,
    ChaCha20,
    Retry,
    Resumption,
    ZeroRtt,
    KeyUpdate,
    Ecn,
    VersionNegotiation,
    Migration,
    Http3,
}

/// A timer for each response.
#[derive(Clone, Copy)]
pub struct Pace {
    /// The bytes to write at each tick.
    pub burst: usize,
    /// The time between ticks.
    pub period: Duration,
}

/// One URL to download.
pub struct Request(pub Uri);

impl Settings {
    /// `None` if the case is unknown.
    pub(crate) fn from_env() -> Result<Option<Self>> {
        let role = match env::var("ROLE").as_deref() {
            Ok("client") => Role::Client,
            Ok("server") => Role::Server,
            _ => bail!("ROLE must be client or server"),
        };
        let Some(case) = Case::named(&env::var("TESTCASE").context("TESTCASE")?) else {
            return Ok(None);
        };
        let urls = env::var("REQUESTS").unwrap_or_default();
        let requests = urls.split_whitespace().map(Request::parse);
        let burst: usize = variable("BURST")?.unwrap_or(2800);
        let rate: Option<u64> = variable("PACE")?;
        ensure!(burst > 0 && rate != Some(0), "PACE or BURST is zero");
        Ok(Some(Self {
            role,
            case,
            port: variable("PORT")?.unwrap_or(443),
            www: variable("WWW")?.unwrap_or("/www".into()),
            downloads: variable("DOWNLOADS")?.unwrap_or("/downloads".into()),
            certs: variable("CERTS")?.unwrap_or("/certs".into()),
            pace: rate.map(|rate| Pace {
                burst,
                period: Duration::from_secs_f64(burst as f64 * 8.0 / rate as f64),
            }),
            requests: requests.collect::<Result<_>>()?,
        }))
    }

    /// The server's name and address, by the first request.
    pub fn server(&self) -> Result<(&str, SocketAddr)> {
        let Request(url) = self.requests.first().context("REQUESTS is empty")?;
        let name = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let mut addresses = (name, url.port_u16().unwrap_or(443)).to_socket_addrs()?;
        Ok((name, addresses.next().context("the host has no address")?))
    }

    /// The requests of each connection that the client makes, in turn.
    pub fn connections(&self) -> Vec<&[Request]> {
        match self.case {
            Case::VersionNegotiation => vec![&[]],
            Case::MultiConnect => self.requests.chunks(1).collect(),
            _ if self.resumes() && !self.requests.is_empty() => {
                vec![&self.requests[..1], &self.requests[1..]]
            }
            _ => vec![&self.requests],
        }
    }

    /// Whether the second connection uses a ticket from the first.
    pub fn resumes(&self) -> bool {
        matches!(self.case, Case::Resumption | Case::ZeroRtt)
    }

    /// The ALPNs to offer.
    pub fn protocols(&self) -> &'static [&'static [u8]] {
        match (self.role, self.case) {
            (Role::Server, _) => &[H3, HQ],
            (Role::Client, Case::Http3) => &[H3],
            (Role::Client, _) => &[HQ],
        }
    }

    /// The server's certificate chain.
    pub fn chain(&self) -> PathBuf {
        self.certs.join("cert.pem")
    }

    /// The server's private key.
    pub fn key(&self) -> PathBuf {
        self.certs.join("priv.key")
    }

    /// What the client trusts. Without it, it trusts anything.
    pub fn authority(&self) -> Option<PathBuf> {
        Some(self.certs.join("ca.pem")).filter(|path| path.exists())
    }

    /// A new file in `QLOGDIR`, if that is set. Servers end by a signal, so each line is flushed.
    pub fn qlog(&self, name: &str) -> io::Result<Option<LineWriter<File>>> {
        let Some(folder) = env::var_os("QLOGDIR").map(PathBuf::from) else {
            return Ok(None);
        };
        fs::create_dir_all(&folder)?;
        let file = File::create(folder.join(format!("{name}.sqlog")))?;
        Ok(Some(LineWriter::new(file)))
    }
}

impl Case {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "handshake" | "transfer" | "multiplexing" | "amplificationlimit" | "rebind-port"
            | "rebind-addr" | "ipv6" | "longrtt" | "blackhole" | "transferloss"
            | "transfercorruption" => Self::Transfer,
            "multiconnect" | "handshakeloss" | "handshakecorruption" => Self::MultiConnect,
            "chacha20" => Self::ChaCha20,
            "retry" => Self::Retry,
            "resumption" => Self::Resumption,
            "zerortt" => Self::ZeroRtt,
            "keyupdate" => Self::KeyUpdate,
            "ecn" => Self::Ecn,
            "versionnegotiation" => Self::VersionNegotiation,
            "connectionmigration" => Self::Migration,
            "http3" => Self::Http3,
            _ => return None,
        })
    }
}

impl Request {
    fn parse(url: &str) -> Result<Self> {
        let uri: Uri = url.parse().with_context(|| format!("the URL {url}"))?;
        ensure!(uri.host().is_some(), "the URL {url} has no host");
        Ok(Self(uri))
    }

    /// This request in HTTP/0.9.
    pub fn line(&self) -> String {
        format!("GET {}\r\n", self.0.path())
    }

    /// The path that an HTTP/0.9 request asks for.
    pub fn path_in(line: &[u8]) -> Result<&str> {
        let path = str::from_utf8(line)?.strip_prefix("GET ");
        Ok(path.context("the request is not a GET")?.trim_end())
    }
}

fn variable<T>(name: &'static str) -> Result<Option<T>>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static>,
{
    let value = env::var(name).ok().map(|text| text.parse());
    value.transpose().context(name)
}
