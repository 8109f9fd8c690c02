//! The machine's processors, and the other programs on it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The two processors of a run.
#[derive(Clone, Copy)]
pub(crate) enum Processor {
    Server,
    Clients,
}

impl Processor {
    /// Calls `work` on a thread that is confined here, with all that it starts.
    pub(crate) fn run<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let allowed = sched_getaffinity(None).unwrap();
        let allowed = (0..CpuSet::MAX_CPU).filter(|&index| allowed.is_set(index));
        let mut set = CpuSet::new();
        set.set(allowed.cycle().nth(self as usize).unwrap());
        let confined = || {
            sched_setaffinity(None, &set).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(confined).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// The number of processors, and their idle time in all.
///
/// The kernel times idleness exactly, while it only samples the kinds of work at its tick.
pub(crate) fn idle_time() -> (usize, Duration) {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let idle_and_waiting = stat.split_whitespace().skip(4).take(2);
    let ticks: f64 = idle_and_waiting.map(|it| it.parse::<f64>().unwrap()).sum();
    let processors = stat.lines().filter(|line| line.starts_with("cpu")).count() - 1;
    let seconds = ticks / rustix::param::clock_ticks_per_second() as f64;
    (processors, Duration::from_secs_f64(seconds))
}

/// A program of `scripts/install-peers`, which is run if it is missing.
pub(crate) fn peer(name: &str) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let folder = env::var_os("CAROUSEL_PEERS").map_or(root.join("target/peers"), PathBuf::from);
    let program = folder.join("bin").join(name);
    if !program.exists() {
        let status = Command::new(root.join("scripts/install-peers"))
            .arg(name)
            .status();
        assert!(status.is_ok_and(|it| it.success()), "cannot install {name}");
    }
    program
}
