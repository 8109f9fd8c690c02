//! The server's processor time by function, from `perf`.

use std::fs;
use std::process::Command;

use carousel_lab::{Port, run};
use carousel_pacer::Rate;

use super::{Contender, Run, Work};
use crate::Options;
use crate::machine::Processor;
use crate::table::{Metric, Table, Target};

/// Also leaves each work's last profile in the output folder.
pub(crate) fn shares(options: &Options, table: &mut Table) {
    let (socket, packet) = (
        Contender::Carousel(None),
        Contender::Carousel(Some(Port::Packet)),
    );
    let cases = [
        (
            "http3-200",
            socket,
            Work::http3(200, Some(Rate::from_mbit(5))),
        ),
        (
            "http3-1000",
            socket,
            Work::http3(1000, Some(Rate::from_kbit(500))),
        ),
        ("http3-unpaced", socket, Work::http3(1, None)),
        ("tcp-2000", packet, Work::tcp(2000, Rate::from_mbit(1))),
    ];
    let mut highest = 0.0_f64;
    for (name, contender, work) in cases {
        let (site, label) = (work.site(options.seconds), format!("Carousel, {name}"));
        for _ in 0..options.runs {
            let (data, seconds) = (site.beside("perf.data"), options.seconds.as_secs_f64());
            let running = Run::start(&site, &work, contender, options.burst.into(), &[]);
            let mut record = Command::new("perf");
            record.args([
                "record",
                "--no-buildid",
                "--event=cpu-clock",
                "--freq=4999",
                "--output",
            ]);
            record
                .arg(&data)
                .arg(format!("--pid={}", running.server.id()));
            Processor::Clients.run(|| run(record.args(["sleep", &seconds.to_string()])));
            drop(running);

            let mut report = Command::new("perf");
            report.args([
                "report",
                "--stdio",
                "--quiet",
                "--fields=overhead,symbol",
                "--input",
            ]);
            let report = run(report.arg(&data));
            table.record(&label, &divide(&report));
            fs::write(options.out.join(format!("profile-{name}.txt")), report).unwrap();
        }
        highest = highest.max(table.median(&label, PACING).unwrap());
    }
    table.judge(
        "The highest share of pacing, %",
        highest,
        Target::AtMost(5.0),
    );
}

const PACING: Metric = "Pacing, %";

/// The first part whose mark is in a function's name gets its time.
const PARTS: [(Metric, &[&str]); 5] = [
    ("Kernel, %", &["[k]"]),
    // The shaper's entry points are never inlined. The engine hands it completions in `dispatch`.
    (PACING, &["carousel_pacer", "Engine::dispatch"]),
    ("Cipher, %", &["ring_core", "ring::", "aes", "gcm"]),
    ("quinn-proto, %", &["quinn_proto"]),
    ("The rest, %", &[""]),
];

/// Sums the lines of `perf report` by part.
fn divide(report: &str) -> [(Metric, f64); PARTS.len()] {
    let mut shares = PARTS.map(|(metric, _)| (metric, 0.0));
    for (share, function) in report.lines().filter_map(|line| line.split_once('%')) {
        let has_mark = |(_, marks): &(_, &[&str])| marks.iter().any(|it| function.contains(it));
        if let (Ok(share), Some(part)) =
            (share.trim().parse::<f64>(), PARTS.iter().position(has_mark))
        {
            shares[part].1 += share;
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_function_counts_once() {
        let report = "  50.00%  [k] aes_in_the_kernel\n 1.50%  [.] carousel_pacer::tree::select\n\
                      2.00%  [.] carousel_pacer::wheel::pop\n\n 46.50%  [.] memcpy\n";
        assert_eq!(
            divide(report).map(|(_, share)| share),
            [50.0, 3.5, 0.0, 0.0, 46.5]
        );
    }
}
