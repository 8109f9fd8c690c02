//! Soaks `carousel serve`, and fails if a byte is wrong or memory or descriptors grow.

use std::time::Duration;

use carousel_lab::{Port, Soak};
use clap::{Parser, value_parser};

/// Runs `carousel serve` under connection churn, 2% loss and policy reloads. Needs root.
///
/// CAROUSEL_BIN names a binary to run; without it, one is built.
#[derive(Parser)]
pub(crate) struct Options {
    /// How long to run. The first third is the warm-up
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=10_000))]
    minutes: u64,
    /// Serve on this frame device, not on kernel sockets
    #[arg(long)]
    device: Option<Port>,
}

pub(super) fn main(options: Options) {
    let soak = Soak::run(Duration::from_secs(60 * options.minutes), options.device);
    for (minute, sample) in (1..).zip(soak.samples.iter().skip(59).step_by(60)) {
        println!("Minute {minute}: {sample:?}");
    }
    println!("{soak}");
    // The heap grows by huge pages of 2 MiB.
    soak.assert_sound(3 << 20);
}
