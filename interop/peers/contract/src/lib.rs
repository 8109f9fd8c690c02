//! What the peer programs share: the contract of the quic-interop-runner, and the files that it
//! moves. `../README.md` lists the environment.

mod files;
pub mod http;
mod settings;
pub mod tls;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::process::ExitCode;

use socket2::{Domain, Socket, Type};

pub use files::{Body, Download};
pub use settings::{Case, Pace, Request, Role, Settings};

/// The ALPN of HTTP/3.
pub const H3: &[u8] = b"h3";
/// The ALPN of HTTP/0.9: a line with `GET` and a path, and the file in answer.
pub const HQ: &[u8] = b"hq-interop";
/// What a client downloads before it updates its keys or migrates.
pub const MIDWAY: usize = 100_000;
/// A version that no server has (RFC 9000, section 15).
pub const RESERVED_VERSION: u32 = 0x1a2a_3a4a;

/// Runs `work` with the environment's settings, unless the library `lacks` the case.
pub fn main(
    lacks: impl FnOnce(Role, Case) -> bool,
    work: impl FnOnce(&'static Settings) -> anyhow::Result<()>,
) -> ExitCode {
    let outcome = Settings::from_env().and_then(|settings| match settings {
        Some(settings) if !lacks(settings.role, settings.case) => {
            work(Box::leak(Box::new(settings))).map(|()| ExitCode::SUCCESS)
        }
        _ => {
            eprintln!("this test case is unsupported");
            Ok(ExitCode::from(127))
        }
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

/// The server's socket, for both IP versions. Tells whoever waits that it is open.
pub fn listen(settings: &Settings) -> io::Result<UdpSocket> {
    let socket = bind((Ipv6Addr::UNSPECIFIED, settings.port).into())?;
    println!("listening");
    Ok(socket)
}

/// A socket on a new port, from which to reach `server`.
pub fn socket_towards(server: SocketAddr) -> io::Result<UdpSocket> {
    bind(match server {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    })
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    socket.set_send_buffer_size(SOCKET_BUFFER)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Room for the ACKs of a thousand connections. The kernel may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
