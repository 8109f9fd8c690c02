//! `carousel serve` and `carousel get` on DPDK's memif, with no kernel between them.
//!
//! Each has a processor, and the paces add up to more than a core can send. So the result is what
//! one core can do. The client is always this build, whichever server it fetches from.

pub(crate) mod reader;

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};
use std::{env, io};

use carousel_lab::{Host, Port, Process, SERVER_V4, Site, carousel};
use serde_json::Value;

use crate::Options;
use crate::machine::Processor;
use crate::scenarios::ratio;
use crate::table::{Metric, Table, Target};

#[derive(Clone, Copy)]
struct Downloads {
    client: Client,
    connections: u32,
    mbit: u32,
}

#[derive(Clone, Copy)]
enum Client {
    Reader,
    Get,
    GetHttp3,
}

pub(crate) fn tcp(options: &Options, table: &mut Table) {
    let [by_reader, by_get] = [Client::Reader, Client::Get].map(|it| Downloads::new(it, 1000, 20));
    against_baseline(options, table, by_reader, 2.0);
    let site = site();
    for _ in 0..options.runs {
        let figures = by_get.measure(options, &site, carousel());
        table.record("Carousel, to `get`", &figures);
    }
}

pub(crate) fn http3(options: &Options, table: &mut Table) {
    against_baseline(
        options,
        table,
        Downloads::new(Client::GetHttp3, 1000, 6),
        1.4,
    );
}

pub(crate) fn overload(options: &Options, table: &mut Table) {
    let (site, paces) = (site(), [15, 25, 50, 100]);
    let label = |mbit| format!("{mbit} Mbit/s each");
    for mbit in (0..options.runs).flat_map(|_| paces) {
        let downloads = Downloads::new(Client::GetHttp3, 200, mbit);
        table.record(&label(mbit), &downloads.measure(options, &site, carousel()));
    }
    let rate = |mbit: &u32| table.median(&label(*mbit), RATE).unwrap_or_default();
    let peak = paces.iter().max_by(|a, b| rate(a).total_cmp(&rate(b)));
    let peak = label(*peak.expect("there are paces"));
    ratio(table, &label(100), &peak, RATE, Target::AtLeast(0.9));
}

fn against_baseline(options: &Options, table: &mut Table, downloads: Downloads, target: f64) {
    let site = site();
    for _ in 0..options.runs {
        table.record("Carousel", &downloads.measure(options, &site, carousel()));
        if let Some(baseline) = &options.baseline {
            table.record("Baseline", &downloads.measure(options, &site, baseline));
        }
    }
    ratio(
        table,
        "Carousel",
        "Baseline",
        SPEED,
        Target::AtLeast(target),
    );
}

impl Downloads {
    fn new(client: Client, connections: u32, mbit: u32) -> Self {
        Self {
            client,
            connections,
            mbit,
        }
    }

    /// The whole run counts, handshakes too, so it lasts four times as long as other measurements.
    fn measure(self, options: &Options, site: &Site, server: &Path) -> Vec<(Metric, f64)> {
        let (host, span) = (Host::new(), (4 * options.seconds).min(LONGEST));
        let mut serve = host.command(server);
        serve.arg("serve").arg(site.folder());
        serve.arg("--cert").arg(site.cert());
        serve.arg("--key").arg(site.key());
        serve
            .arg(format!("--listen={SERVER_V4}:8080"))
            .arg(format!("--pace={}Mbit", self.mbit))
            .arg(format!("--burst={}", options.burst))
            .arg("--device=dpdk:net_memif0,role=server")
            .args(["--address=192.0.2.1/24", "--dpdk-eal", Port::EAL]);
        let mut server = Processor::Server.run(|| Process::spawn(&mut serve));
        server.wait_for("Ready");

        let mut get = self.command(&host, span);
        let mut client = Processor::Clients.run(|| Process::spawn(&mut get));

        // How busy the two are is taken well inside the run.
        sleep(Duration::from_millis(500).max(span / 3));
        let times = || [&server, &client].map(Process::cpu_time);
        let (before, start) = (times(), Instant::now());
        sleep(span / 2);
        let (after, elapsed) = (times(), start.elapsed());
        let cores = |index: usize| (after[index] - before[index]).div_duration_f64(elapsed);
        let memory = server.resident_bytes() as f64;

        let output = client.succeed();
        let json = &output[output.find('{').expect("no report")..];
        let mut reports = serde_json::Deserializer::from_str(json).into_iter::<Value>();
        let report = reports.next().expect("no report").expect("a bad report");
        let figure = |name: &str| report[name].as_f64().expect("a figure is missing");
        let gbits = figure("bits_per_second") / 1e9;
        vec![
            (RATE, gbits),
            (SPEED, gbits / cores(0)),
            ("Server cores", cores(0)),
            ("Client cores", cores(1)),
            ("Jain index", figure("fairness")),
            ("Memory, MB", memory / 1e6),
        ]
    }

    fn command(self, host: &Host, span: Duration) -> Command {
        let url = match self.client {
            Client::Reader => {
                let mut reader = host.command(env::current_exe().unwrap());
                reader.arg(format!("--memif-reader={}", self.connections));
                reader.arg(format!("--seconds={}", span.as_secs_f64()));
                return reader;
            }
            Client::Get => format!("http://{SERVER_V4}:8080/large"),
            Client::GetHttp3 => format!("--http3 https://{SERVER_V4}:8443/large"),
        };
        let mut get = host.command(carousel());
        get.args(["get", "--json", "--insecure"])
            .args(url.split(' '))
            .arg(format!("--connections={}", self.connections))
            .arg(format!("--duration={}ms", span.as_millis()))
            .args(["--device", CLIENT_DEVICE, "--address", CLIENT_ADDRESS])
            .args(["--dpdk-eal", Port::EAL]);
        get
    }
}

/// One file, in the page cache.
fn site() -> Site {
    let site = Site::new();
    site.add_sparse("large", 1 << 28);
    let mut file = File::open(site.folder().join("large")).unwrap();
    io::copy(&mut file, &mut io::sink()).unwrap();
    site
}

/// A ring of 4,096 frames, since the client too is short of time.
const CLIENT_DEVICE: &str = "dpdk:net_memif0,role=client,rsize=12";
const CLIENT_ADDRESS: &str = "192.0.2.2/24";
/// No download gets to the end of the file in this time.
const LONGEST: Duration = Duration::from_secs(20);

const RATE: Metric = "Gbit/s";
const SPEED: Metric = crate::wire::SPEED;
