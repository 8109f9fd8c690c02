//! Runs Carousel and its peers in turn on the same work. `docs/benchmarks.md` has the methods.

mod experiments;
mod htb;
mod machine;
#[cfg(feature = "dpdk")]
mod memif;
mod memory;
mod pacer;
mod plot;
mod scenarios;
mod table;
mod wire;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use clap::{Parser, value_parser};

use experiments::Experiment;
use scenarios::SCENARIOS;
use table::Table;

/// Runs Carousel and its peers in turn, and writes tables, JSON and plots. Needs root.
///
/// CAROUSEL_BIN names a binary to measure; without it, one is built. Peers that are missing from
/// CAROUSEL_PEERS (default target/peers) are installed there.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Options {
    #[command(subcommand)]
    experiment: Option<Experiment>,
    /// What to run [default: all but smoke]
    #[arg(value_parser = PossibleValuesParser::new(scenarios::names()))]
    scenarios: Vec<String>,
    /// How often to run each contender
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// The seconds of each measurement, from 0.5 to 60
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// The packets that every contender on the wire sends to a connection at once
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u8).range(1..=40))]
    burst: u8,
    /// Another `carousel` binary, such as an earlier release, to measure too in the memif scenarios
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Run only the contenders on the wire whose names contain this; repeatable
    #[arg(long, value_name = "TEXT")]
    only: Vec<String>,
    /// The folder for each scenario's .md, .json and .svg
    #[arg(long, value_name = "DIR", default_value = "target/compare")]
    out: PathBuf,
    /// Be the server that leaves pacing to Linux
    #[arg(long, hide = true, num_args = 2)]
    linux_server: Vec<String>,
    /// Be the TCP client on memif, with so many connections
    #[cfg(feature = "dpdk")]
    #[arg(long, hide = true)]
    memif_reader: Option<usize>,
    /// Be the floor's sender
    #[arg(long, hide = true, num_args = 4)]
    floor_sender: Vec<String>,
}

fn main() {
    let options = Options::parse();
    carousel_lab::raise_file_limit();
    if let Some(experiment) = options.experiment {
        return experiment.run();
    }
    if let [folder, pacing] = &options.linux_server[..] {
        wire::linux::serve(folder.as_ref(), pacing);
    }
    if let [file, flows, pace, burst] = &options.floor_sender[..] {
        let (flows, burst) = (flows.parse().unwrap(), burst.parse().unwrap());
        wire::floor::send(file.as_ref(), flows, pace.parse().unwrap(), burst);
    }
    #[cfg(feature = "dpdk")]
    if let Some(connections) = options.memif_reader {
        return memif::reader::run(connections, options.seconds);
    }
    fs::create_dir_all(&options.out).expect("cannot make the folder of --out");
    for scenario in SCENARIOS {
        let wanted = match &options.scenarios[..] {
            [] => scenario.name != "smoke",
            names => names.iter().any(|name| name == scenario.name),
        };
        if !wanted {
            continue;
        }
        let mut table = Table::new(scenario.name, scenario.title);
        (scenario.run)(&options, &mut table);
        println!("{table}");
        let json = format!("{:#}\n", table.to_json());
        for (kind, text) in [
            ("md", table.to_string()),
            ("json", json),
            ("svg", plot::svg(&table)),
        ] {
            let path = options.out.join(scenario.name).with_extension(kind);
            fs::write(path, text).expect("cannot write to the folder of --out");
        }
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|it| (0.5..=60.0).contains(it));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("give a number from 0.5 to 60")
}
