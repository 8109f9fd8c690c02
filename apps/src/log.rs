//! Standard error: logs, which follow `RUST_LOG`, and messages for the user, which do not.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::EnvFilter;

/// Prints a line. Unlike `eprintln!`, it does not panic if standard error is closed.
pub(crate) fn say(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Sends logs to a thread of their own, so that a slow terminal or a full pipe stalls no core.
pub(crate) fn start() -> Log {
    let (entries, queue) = crossbeam_channel::bounded(QUEUED_LINES);
    let writer = thread::Builder::new().name("carousel-log".into());
    if let Err(error) = writer.spawn(move || write(&queue)) {
        say(format_args!("warning: there will be no logs: {error}"));
    }
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .from_env_lossy();
    let lines = entries.clone();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(move || Lines(lines.clone()))
        .init();
    Log(entries)
}

/// Dropping it waits, for a bounded time, until what was logged is written.
pub(crate) struct Log(Sender<Entry>);

impl Drop for Log {
    fn drop(&mut self) {
        let (done, flushed) = crossbeam_channel::bounded(1);
        if self.0.send_timeout(Entry::Flush(done), FLUSH_TIME).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_TIME);
        }
    }
}

enum Entry {
    Line(Vec<u8>),
    Flush(Sender<()>),
}

/// The subscriber writes each event whole, in one call.
struct Lines(Sender<Entry>);

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Entry::Line(line.to_vec())).is_err() {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write(queue: &Receiver<Entry>) {
    for entry in queue {
        match DROPPED.swap(0, Ordering::Relaxed) {
            0 => {}
            count => say(format_args!(
                "warning: standard error is too slow, so {count} lines of the log were dropped"
            )),
        }
        match entry {
            Entry::Line(line) => drop(io::stderr().write_all(&line)),
            Entry::Flush(done) => drop(done),
        }
    }
}

static DROPPED: AtomicUsize = AtomicUsize::new(0);

const QUEUED_LINES: usize = 4096;
const FLUSH_TIME: Duration = Duration::from_millis(500);
