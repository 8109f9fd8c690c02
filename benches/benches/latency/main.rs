//! What pacing costs a connection that is under its rate, and what tokio costs pacing.
//!
//! The contenders take turns over loopback, with the server on one CPU and the client on another.

mod gaps;
mod ours;
mod peers;

use std::net::SocketAddr;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use carousel_net::BoxError;
use rustix::thread::{CpuSet, sched_setaffinity};

/// Echoes to one client, after telling `Sender` where it listens.
type Server = fn(&Identity, Sender<SocketAddr>) -> Result<(), BoxError>;

/// Returns the time of each round trip.
type Client = fn(&Identity, SocketAddr) -> Result<Vec<Duration>, BoxError>;

type Identity = rcgen::CertifiedKey<rcgen::KeyPair>;

fn main() -> Result<(), BoxError> {
    // `cargo test --benches` passes no such flag, and must not take a measurement's time.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let identity = rcgen::generate_simple_self_signed(["localhost".into()])?;
    let contenders: [(&str, Server, Client); 4] = [
        ("TCP, tokio", peers::tcp_server, peers::tcp_client),
        ("TCP, Carousel", ours::tcp_server, ours::tcp_client),
        ("QUIC, quinn", peers::quic_server, peers::quic_client),
        ("QUIC, Carousel", ours::quic_server, ours::quic_client),
    ];
    let mut times = contenders.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, server, client), times) in contenders.iter().zip(&mut times) {
            times.extend(apart(
                |tell| server(&identity, tell),
                |address| client(&identity, address),
            )?);
        }
    }
    println!("Round trip of {MESSAGE} bytes");
    report(contenders.map(|(name, ..)| name).into_iter().zip(times));
    gaps::run()
}

/// Runs a server and its client on a CPU each.
fn apart<T: Send>(
    server: impl FnOnce(Sender<SocketAddr>) -> Result<(), BoxError> + Send,
    client: impl FnOnce(SocketAddr) -> Result<T, BoxError> + Send,
) -> Result<T, BoxError> {
    let pin = |cpu| {
        let mut set = CpuSet::new();
        set.set(cpu);
        sched_setaffinity(None, &set).expect("this needs CPUs 0 and 1");
    };
    let (tell, address) = mpsc::channel();
    thread::scope(|scope| {
        let server = scope.spawn(move || {
            pin(0);
            server(tell)
        });
        let client = scope.spawn(move || {
            pin(1);
            client(address.recv()?)
        });
        server.join().unwrap().and(client.join().unwrap())
    })
}

/// Prints percentiles, and for every second row their ratio to the row before.
fn report<'a>(rows: impl Iterator<Item = (&'a str, Vec<Duration>)>) {
    let mut peer = None;
    for (name, mut times) in rows {
        times.sort();
        let [p50, p99] = [50, 99].map(|percent| times[times.len() * percent / 100]);
        print!("  {name:<16} p50 {p50:>8.1?}  p99 {p99:>8.1?}");
        match peer.take() {
            None => peer = Some((p50, p99)),
            Some((a, b)) => print!(
                "  {:.2}x, {:.2}x",
                p50.div_duration_f64(a),
                p99.div_duration_f64(b)
            ),
        }
        println!();
    }
}

async fn time(
    mut exchange: impl AsyncFnMut() -> Result<(), BoxError>,
) -> Result<Vec<Duration>, BoxError> {
    let mut times = Vec::with_capacity(WARM_UP + EXCHANGES);
    for _ in 0..WARM_UP + EXCHANGES {
        let start = Instant::now();
        exchange().await?;
        times.push(start.elapsed());
    }
    Ok(times.split_off(WARM_UP))
}

const LOOPBACK: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);
const MESSAGE: usize = 64;
const ROUNDS: usize = 10;
const WARM_UP: usize = 500;
const EXCHANGES: usize = 4000;
