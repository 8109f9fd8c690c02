//! What one more paced download adds to the server's resident memory.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::thread::sleep;

use carousel_lab::{Host, Process, Server, Site, carousel};

use crate::Options;
use crate::table::{Metric, Table, Target};

pub(crate) fn per_download(options: &Options, table: &mut Table) {
    let site = Site::new();
    for index in 0..MANY {
        site.add_sparse(&index.to_string(), 2_000_000);
        let mut file = File::open(site.folder().join(index.to_string())).unwrap();
        io::copy(&mut file, &mut io::sink()).unwrap();
    }
    for (protocol, http3, target) in [("TCP", false, 32.0), ("HTTP/3", true, 60.0)] {
        for (content, files) in [("one file", 1), ("different files", MANY)] {
            let label = format!("{protocol}, {content}");
            for _ in 0..options.runs {
                let [few, many] = [FEW, MANY].map(|it| resident(options, &site, http3, it, files));
                table.record(&label, &[(EACH, (many - few) / (MANY - FEW) as f64 / 1e3)]);
            }
            let each = table.median(&label, EACH).expect("it was just recorded");
            table.judge(&format!("{EACH}, {label}"), each, Target::AtMost(target));
        }
    }
}

/// The server's bytes of memory while so many `downloads` of so many `files` run.
fn resident(options: &Options, site: &Site, http3: bool, downloads: usize, files: usize) -> f64 {
    let host = Host::new();
    let server = Server::start(&host, site, Ipv4Addr::LOCALHOST.into(), &["--pace=500kbit"]);
    let mut get = host.command(carousel());
    get.args(["get", "--insecure", "--duration=1h"])
        .arg(format!("--connections={downloads}"))
        .args(http3.then_some("--http3"));
    let origin = match http3 {
        true => "https://127.0.0.1:8443".into(),
        false => format!("http://{}", server.plain()),
    };
    get.args((0..files).map(|index| format!("{origin}/{index}")));
    let _load = Process::spawn(&mut get);
    sleep(options.seconds.max(START_UP));
    server.process.resident_bytes() as f64
}

const EACH: Metric = "kB a download";
const FEW: usize = 100;
const MANY: usize = 1000;
/// Enough for the handshakes.
const START_UP: std::time::Duration = std::time::Duration::from_secs(3);
