//! One server under load between two network namespaces, and what it costs.
//!
//! A [`Contender`] is Carousel or a peer, and [`Work`] is the downloads asked of it. [`measure`] starts
//! both, reads the processor time while a `probe` times small requests, and then judges a capture.
//! `linux` is the server that leaves pacing to the kernel, `floor` a sender with no protocol at all,
//! and `viewers` a load that fetches segments on and off.

mod contender;
pub(crate) mod floor;
mod hosts;
pub(crate) mod lateness;
pub(crate) mod linux;
mod probe;
pub(crate) mod profile;
mod viewers;

use std::any::Any;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{fmt, io};

use carousel_lab::{
    Bed, CLIENT_V4, Capture, Load, Pacing, Packet, Process, SERVER_V4, Site, carousel,
};
use carousel_pacer::Rate;

use crate::Options;
use crate::machine::{self, Processor};
use crate::table::{Metric, Table, quantile};
pub(crate) use contender::Contender;
pub(crate) use viewers::Catalogue;
use viewers::Viewers;

pub(crate) const BURST: Metric = "Burst, kB";
pub(crate) const SERVER_COST: Metric = "Server cores per Gbit/s";
pub(crate) const MACHINE_COST: Metric = "Machine cores per Gbit/s";
pub(crate) const SPEED: Metric = "Gbit/s per server core";

/// Endless downloads, or the segments of a video.
pub(crate) struct Work {
    http3: bool,
    connections: usize,
    pace: Option<Rate>,
    /// Whether each connection comes from an address of its own.
    is_spread: bool,
    video: Option<Catalogue>,
}

/// Runs the contenders in turn. All are set to the same burst.
pub(crate) fn compare(options: &Options, table: &mut Table, work: &Work, all: &[Contender]) {
    let site = work.site(options.seconds);
    let wanted = |it: &&Contender| {
        options.only.is_empty() || options.only.iter().any(|text| it.label().contains(text))
    };
    for _ in 0..options.runs {
        for &contender in all.iter().filter(wanted) {
            let figures = measure(
                options.seconds,
                &site,
                work,
                contender,
                options.burst.into(),
            );
            table.record(&contender.label(), &figures);
        }
    }
}

/// Takes the processor time first and the capture after it, since capturing costs time too.
pub(crate) fn measure(
    span: Duration,
    site: &Site,
    work: &Work,
    contender: Contender,
    packets: usize,
) -> Vec<(Metric, f64)> {
    let run = Run::start(site, work, contender, packets, &[]);
    let probe = (contender != Contender::Floor).then(|| run.probe());
    let (before, start) = (run.counters(), Instant::now());
    sleep(span);
    let (after, seconds) = (run.counters(), start.elapsed().as_secs_f64());
    let mut latencies = probe.map(probe::Probe::finish).unwrap_or_default();
    let memory = run.server.resident_bytes() as f64;

    let gbits = (after.payload - before.payload) * 8.0 / seconds / 1e9;
    let server = (after.server - before.server).as_secs_f64() / seconds;
    let machine = after.processors as f64 - (after.idle - before.idle).as_secs_f64() / seconds;
    let mut figures = vec![("Mbit/s", gbits * 1e3)];
    if let Some(target) = work.total_rate() {
        let pacing = Pacing::measure(&run.capture(span), MARGIN);
        figures.extend([
            ("Deviation, %", pacing.deviation(target) * 100.0),
            (BURST, pacing.burst() as f64 / 1e3),
            ("To a host in 250 µs, kB", pacing.host_burst() as f64 / 1e3),
        ]);
    } else {
        figures.push((SPEED, gbits / server));
    }
    figures.extend([
        (SERVER_COST, server / gbits),
        (MACHINE_COST, machine / gbits),
        ("Memory, MB", memory / 1e6),
    ]);
    if !latencies.is_empty() {
        figures.push(("Latency p50, ms", quantile(&mut latencies, 0.5)));
        figures.push(("Latency p99, ms", quantile(&mut latencies, 0.99)));
    }
    let viewers = run.load.downcast_ref::<Viewers>();
    let late = viewers.and_then(Viewers::late_percent);
    figures.extend(late.map(|percent| ("Late segments, %", percent)));
    figures
}

impl Work {
    pub(crate) fn http3(connections: usize, pace: Option<Rate>) -> Self {
        Self {
            http3: true,
            connections,
            pace,
            is_spread: false,
            video: None,
        }
    }

    pub(crate) fn tcp(connections: usize, pace: Rate) -> Self {
        Self {
            http3: false,
            connections,
            pace: Some(pace),
            is_spread: false,
            video: None,
        }
    }

    pub(crate) fn spread(self) -> Self {
        Self {
            is_spread: true,
            ..self
        }
    }

    pub(crate) fn video(self, catalogue: Catalogue) -> Self {
        Self {
            video: Some(catalogue),
            ..self
        }
    }

    pub(crate) fn is_http3(&self) -> bool {
        self.http3
    }

    /// The bits a second that all connections should get together.
    fn total_rate(&self) -> Option<f64> {
        let each = self.video.map(|_| viewers::BIT_RATE).or(self.pace)?;
        Some(each.bits_per_second() as f64 * self.connections as f64)
    }

    /// A small file, and in the page cache the video's segments, or else a large file that a paced
    /// run does not get to the end of.
    pub(crate) fn site(&self, span: Duration) -> Site {
        let site = Site::new();
        let add = |name: &str, bytes| {
            site.add_sparse(name, bytes);
            let mut file = File::open(site.folder().join(name)).unwrap();
            io::copy(&mut file, &mut io::sink()).unwrap();
        };
        let longest = 2 * (span + MAX_WARM_UP + Duration::from_secs(5));
        match self.video {
            Some(catalogue) => {
                (catalogue.files(self.connections)).for_each(|it| add(&it, viewers::SEGMENT_BYTES));
            }
            None => add(
                LARGE,
                self.pace.map_or(1 << 29, |pace| pace.bytes_in(longest)),
            ),
        }
        site.add_random(SMALL, 100);
        // The name that the QUIC peers look for.
        fs::copy(site.key(), site.beside("priv.key")).unwrap();
        site
    }

    fn address(&self) -> SocketAddr {
        SocketAddr::new(SERVER_V4, if self.http3 { 8443 } else { 8080 })
    }
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = if self.http3 { "HTTP/3" } else { "TCP" };
        write!(f, "{protocol} × {}", self.connections)
    }
}

/// A server and its load, each on its processor, past their start.
struct Run<'a> {
    work: &'a Work,
    server: Process,
    load: Box<dyn Any + Send + Sync>,
    _upstream: Option<Process>,
    bed: Bed,
}

struct Counters {
    /// The transport payload that has reached the client.
    payload: f64,
    server: Duration,
    idle: Duration,
    processors: usize,
}

impl<'a> Run<'a> {
    fn start(
        site: &Site,
        work: &'a Work,
        contender: Contender,
        packets: usize,
        flags: &[&str],
    ) -> Self {
        let bed = contender.bed();
        let has_frames = matches!(contender, Contender::Carousel(Some(_)));
        if !has_frames {
            // Kernel sockets get the congestion control of our own TCP and of the QUIC peers.
            (bed.server).run("ip route replace 192.0.2.0/24 dev eth0 congctl cubic");
        }
        let mut command = contender.command(&bed.server, site, work, packets);
        // The command asks for huge pages by itself, and any program can be given them.
        command.env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1");
        if work.is_spread {
            hosts::spread(&bed, site, !has_frames);
            command.args(has_frames.then(|| format!("--gateway={CLIENT_V4}")));
        }
        let upstream = Processor::Clients.run(|| contender.upstream(&bed.server, site));
        let mut server = Processor::Server.run(|| Process::spawn(command.args(flags)));
        match contender {
            Contender::Carousel(_) | Contender::OwnBursts | Contender::Proxy | Contender::Floor => {
                server.wait_for("Ready")
            }
            _ => bed.server.wait_for_port(work.address().port()),
        }
        let (address, count) = (work.address(), work.connections);
        let mut get = bed.client.command(carousel());
        get.args(["get", "--http3", "--insecure", "--duration=1h"])
            .arg(format!("--connections={count}"))
            .arg(format!("https://{address}/{LARGE}"));
        let load = Processor::Clients.run(|| -> Box<dyn Any + Send + Sync> {
            match work.video {
                Some(catalogue) => {
                    let start = || Viewers::start(address, work.http3, count, catalogue);
                    Box::new(bed.client.enter(start))
                }
                None if contender == Contender::Floor => {
                    Box::new(floor::Receivers::start(&bed.client, count))
                }
                None if work.http3 => Box::new(Process::spawn(&mut get)),
                None => Box::new(Load::plain(&bed.client, address, LARGE, count)),
            }
        });
        let run = Self {
            work,
            server,
            load,
            _upstream: upstream,
            bed,
        };
        run.warm_up();
        run
    }

    /// Waits until the rate is near its target, or has had the time to be.
    fn warm_up(&self) {
        const STEP: Duration = Duration::from_millis(250);
        let wanted = 0.97 * self.work.total_rate().unwrap_or(0.0) / 8.0 * STEP.as_secs_f64();
        let start = Instant::now();
        while start.elapsed() < MAX_WARM_UP {
            let before = self.counters().payload;
            sleep(STEP);
            if self.counters().payload - before > wanted {
                break;
            }
        }
        sleep(2 * STEP);
    }

    fn probe(&self) -> probe::Probe {
        let (client, work) = (&self.bed.client, self.work);
        Processor::Clients.run(|| client.enter(|| probe::Probe::start(work.address(), work.http3)))
    }

    fn counters(&self) -> Counters {
        let read = || fs::read_to_string("/proc/thread-self/net/dev").unwrap();
        let devices = self.bed.client.enter(read);
        let (_, received) = devices.split_once("eth0:").unwrap();
        let mut numbers = received
            .split_whitespace()
            .map(|it| it.parse::<f64>().unwrap());
        let (bytes, frames) = (numbers.next().unwrap(), numbers.next().unwrap());
        // veth counts an offloaded burst as one frame. TCP's header has timestamps.
        let headers = 14.0 + 20.0 + if self.work.http3 { 8.0 } else { 32.0 };
        let (processors, idle) = machine::idle_time();
        Counters {
            payload: bytes - frames * headers,
            server: self.server.cpu_time(),
            idle,
            processors,
        }
    }

    fn capture(&self, span: Duration) -> Vec<Packet> {
        let filter = format!("src host {SERVER_V4}");
        let start = match self.work.connections {
            ..=10 => Capture::start,
            _ => Capture::start_buffered,
        };
        let capture = Processor::Clients.run(|| start(&self.bed.client, "eth0", &filter));
        sleep(span + 2 * MARGIN);
        capture.finish()
    }
}

fn set_option(socket: &impl AsRawFd, level: libc::c_int, option: libc::c_int, value: u32) {
    let (socket, value) = (socket.as_raw_fd(), (&raw const value).cast());
    // SAFETY: the socket is open, and `value` points to as many bytes as the call is told.
    let status = unsafe { libc::setsockopt(socket, level, option, value, 4) };
    assert_eq!(status, 0, "{}", io::Error::last_os_error());
}

const LARGE: &str = "large";
const SMALL: &str = "small";
const MAX_WARM_UP: Duration = Duration::from_secs(3);
/// Left out at each end of a capture, where tcpdump's start and stop take the processor.
const MARGIN: Duration = Duration::from_millis(150);
