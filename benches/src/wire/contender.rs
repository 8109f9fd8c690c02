//! The servers, each set up as its own users would for even pacing.

use std::process::Command;
use std::{env, fs};

use carousel_lab::{Bed, Host, Port, Process, SERVER_V4, Site, carousel, nginx};
use carousel_pacer::Rate;

use super::{LARGE, Work, linux};
use crate::htb;
use crate::machine::peer;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contender {
    /// `carousel serve`, on kernel sockets or a frame device.
    Carousel(Option<Port>),
    /// The same on kernel sockets, left to choose its bursts.
    OwnBursts,
    /// A program of `interop/peers`.
    Quic(&'static str),
    /// With QUIC's ACK frequency extension.
    QuinnWithFewerAcks,
    /// A copy, the cipher and the system calls, with no protocol.
    Floor,
    LinuxPacing,
    Htb,
    Nginx,
    /// `carousel proxy` in front of nginx.
    Proxy,
    /// nginx in front of nginx, with buffers of so many kB.
    NginxProxy(usize),
}

impl Contender {
    pub(crate) fn label(&self) -> String {
        let label = match self {
            Self::Carousel(None) => "Carousel socket",
            Self::Carousel(Some(Port::Packet)) => "Carousel packet",
            Self::Carousel(Some(Port::Dpdk)) => "Carousel dpdk",
            Self::OwnBursts => "Carousel, own bursts",
            Self::Quic(name) => name,
            Self::QuinnWithFewerAcks => "quinn, fewer ACKs",
            Self::Floor => "Floor",
            Self::LinuxPacing => "Linux pacing",
            Self::Htb => "Linux HTB",
            Self::Nginx => "nginx",
            Self::Proxy => "Carousel proxy",
            Self::NginxProxy(kilobytes) => &format!("nginx proxy_pass, {kilobytes} kB"),
        };
        label.into()
    }

    pub(super) fn bed(self) -> Bed {
        match self {
            Self::Carousel(Some(port)) => port.bed(),
            _ => Bed::new(),
        }
    }

    /// Starts the server behind a proxy.
    pub(super) fn upstream(self, host: &Host, site: &Site) -> Option<Process> {
        matches!(self, Self::Proxy | Self::NginxProxy(_)).then(|| {
            let http = format!("sendfile on; server {{ listen {UPSTREAM} backlog=4096; }}");
            let process = Process::spawn(&mut nginx(host, peer("nginx"), site, &http));
            host.wait_for_port(9000);
            process
        })
    }

    /// Prepares `host`, and returns the server's command. It is to send `packets` at once.
    pub(super) fn command(self, host: &Host, site: &Site, work: &Work, packets: usize) -> Command {
        let pace = || work.pace.expect("this contender is always paced");
        match self {
            Self::Carousel(_) | Self::OwnBursts | Self::Proxy => {
                let mut command = host.command(carousel());
                match self {
                    Self::Proxy => command.args(["proxy", UPSTREAM]),
                    _ => command.arg("serve").arg(site.folder()),
                };
                command.arg(format!("--listen={SERVER_V4}:8080"));
                command
                    .arg("--cert")
                    .arg(site.cert())
                    .arg("--key")
                    .arg(site.key());
                command.args(work.pace.map(|pace| format!("--pace={pace}")));
                if self != Self::OwnBursts && work.pace.is_some() {
                    command.arg(format!("--burst={packets}"));
                }
                if let Self::Carousel(Some(port)) = self {
                    command.args(port.flags());
                }
                command
            }
            Self::Quic(name) => quic(host, site, name, work, packets),
            Self::QuinnWithFewerAcks => {
                let mut command = quic(host, site, "quinn", work, packets);
                command.env("ACK_THRESHOLD", "10");
                command
            }
            Self::Floor => {
                let mut command = host.command(env::current_exe().unwrap());
                command.arg("--floor-sender").arg(site.folder().join(LARGE));
                command.arg(work.connections.to_string());
                command.args([pace().to_string(), packets.to_string()]);
                command
            }
            Self::LinuxPacing => {
                let bytes = pace().bits_per_second() / 8;
                linux_server(host, site, &bytes.to_string(), packets)
            }
            Self::Htb => {
                // One more for the latency probe.
                add_classes(host, site, work.connections + 1, pace(), packets);
                linux_server(host, site, linux::BY_CLASS, packets)
            }
            Self::Nginx if work.is_http3() => nginx_http3(host, site, work, packets),
            // Without `sendfile`, `limit_rate` works a buffer at a time, so small ones are smoothest.
            Self::Nginx => limited_nginx(host, site, pace(), "output_buffers 1 4k;"),
            Self::NginxProxy(size) => {
                // `limit_rate` needs `proxy_buffering`. It need not spool to the disk.
                let location = format!(
                    "proxy_pass http://pool; proxy_http_version 1.1; proxy_set_header Connection '';
                     proxy_max_temp_file_size 0; proxy_buffer_size {size}k; proxy_buffers 8 {size}k;"
                );
                limited_nginx(host, site, pace(), &location)
            }
        }
    }
}

fn quic(host: &Host, site: &Site, name: &str, work: &Work, packets: usize) -> Command {
    let mut command = host.command(peer(name));
    command.envs([("ROLE", "server"), ("TESTCASE", "http3"), ("PORT", "8443")]);
    command
        .env("WWW", site.folder())
        .env("CERTS", site.beside(""));
    if let Some(pace) = work.pace {
        command.env("PACE", body_rate(pace).to_string());
        command.env("BURST", (packets as u64 * BODY).to_string());
    }
    command
}

fn linux_server(host: &Host, site: &Site, pacing: &str, packets: usize) -> Command {
    // By default Linux sends 64 kB at once to a peer this near, whatever the rate.
    host.sysctl("net.ipv4.tcp_tso_rtt_log", "0");
    host.sysctl("net.ipv4.tcp_min_tso_segs", &packets.to_string());
    let mut command = host.command(env::current_exe().unwrap());
    command.arg("--linux-server").arg(site.folder()).arg(pacing);
    command
}

/// A class for each connection.
fn add_classes(host: &Host, site: &Site, count: usize, pace: Rate, packets: usize) {
    let rates = htb::class(pace, pace, packets);
    let class = |minor| format!("class add dev eth0 parent 1: classid 1:{minor:x} {rates}\n");
    let batch = site.beside("classes");
    fs::write(&batch, (1..=count).map(class).collect::<String>()).unwrap();
    htb::add_root(host, packets, "");
    host.run(&format!("tc -batch {}", batch.display()));
}

fn nginx_http3(host: &Host, site: &Site, work: &Work, packets: usize) -> Command {
    let limit = work.pace.map(|pace| {
        let (bytes, buffer) = (body_rate(pace) / 8, packets as u64 * BODY / 2);
        format!("limit_rate {bytes}; output_buffers 2 {buffer};")
    });
    let http = format!(
        "server {{ listen {SERVER_V4}:8443 quic rcvbuf=4m sndbuf=4m; quic_gso on; {}
         ssl_certificate {:?}; ssl_certificate_key {:?}; }}",
        limit.unwrap_or("http3_stream_buffer_size 4m; output_buffers 8 256k;".into()),
        site.cert(),
        site.key()
    );
    nginx(host, peer("nginx-http3"), site, &http)
}

/// Our pace counts QUIC's and HTTP/3's headers, and the peers' timers do not.
fn body_rate(pace: Rate) -> u64 {
    pace.bits_per_second() * BODY / (BODY + OVERHEAD)
}

fn limited_nginx(host: &Host, site: &Site, pace: Rate, location: &str) -> Command {
    let bytes = pace.bits_per_second() / 8;
    let http = format!(
        "upstream pool {{ server {UPSTREAM}; keepalive 256; }}
         server {{ listen {SERVER_V4}:8080 backlog=4096; limit_rate {bytes}; location / {{ {location} }} }}"
    );
    nginx(host, peer("nginx"), site, &http)
}

const UPSTREAM: &str = "127.0.0.1:9000";

/// The body that surely fits a full QUIC packet, and what QUIC and HTTP/3 add to it.
const BODY: u64 = 1400;
const OVERHEAD: u64 = 34;
