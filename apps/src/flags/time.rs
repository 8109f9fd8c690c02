//! Times, as people type them.

use std::time::Duration;

pub(crate) fn time(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim().to_lowercase();
    let units = [
        ("ms", 1e-3),
        ("us", 1e-6),
        ("µs", 1e-6),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
    ];
    let seconds = units.into_iter().find_map(|(unit, scale)| {
        Some(text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
    });
    let seconds = seconds.or((text == "0").then_some(0.0));
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("give a time with its unit, like 17.5ms, 200us or 1s")
}
