//! Rates as people write them.

use std::str::FromStr;

use super::{MAX_BITS, MIN_BITS, Rate};

/// Reads bits (`5Mbit`, `5 Mbit/s`, `5Mbps`, `1.5Gbit`) or bytes (`625kB/s`, `2MiB/s`).
///
/// The arithmetic is decimal and exact; a fraction of a bit per second is rounded to the nearest.
impl FromStr for Rate {
    type Err = ParseRateError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        parse(text).map_err(|cause| ParseRateError {
            text: text.chars().take(MAX_LEN).collect(),
            cause,
        })
    }
}

/// Text that is not a supported rate. Its message names the cause and a form that works.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("rate {text:?} {cause}")]
pub struct ParseRateError {
    text: String,
    cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error("is not a number followed by a unit, such as 5Mbit or 625kB/s")]
    Malformed,
    #[error("is longer than {MAX_LEN} bytes")]
    TooLong,
    #[error(
        "has a comma, which could be a decimal comma or group thousands: \
         use a decimal point and no grouping, as in 1.5Mbit or 1500kbit"
    )]
    Comma,
    #[error(
        "is ambiguous: write {number}{prefix}bit for bits per second \
         or {number}{prefix}B/s for bytes per second"
    )]
    Ambiguous {
        number: String,
        prefix: &'static str,
    },
    #[error("has an unknown unit: use kbit, Mbit or Gbit, or for bytes kB/s, MB/s, MiB/s or GB/s")]
    UnknownUnit,
    #[error("is below the lowest supported rate, {}", Rate::MIN)]
    TooLow,
    #[error("is above the highest supported rate, {}", Rate::MAX)]
    TooHigh,
}

fn parse(text: &str) -> Result<Rate, Cause> {
    if text.len() > MAX_LEN {
        return Err(Cause::TooLong);
    }
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.' || c == ',');
    let number = &text[..text.len() - unit.len()];
    if !number.contains(|c: char| c.is_ascii_digit()) || number.matches('.').count() > 1 {
        return Err(Cause::Malformed);
    }
    if number.contains(',') {
        return Err(Cause::Comma);
    }

    let unit: String = unit.split_whitespace().collect();
    let (prefix, multiple, base) = split_prefix(&unit);
    let bits = bits_per_unit(&unit, base)?.ok_or_else(|| Cause::Ambiguous {
        number: number.to_owned(),
        prefix,
    })?;
    match scale(number, multiple * bits) {
        ..MIN_BITS => Err(Cause::TooLow),
        bits @ ..=MAX_BITS => Ok(Rate::from_bits_per_second(bits)),
        _ => Err(Cause::TooHigh),
    }
}

/// The prefix's usual spelling, its value, and the rest of the unit.
fn split_prefix(unit: &str) -> (&'static str, u64, &str) {
    for (prefix, multiple) in PREFIXES {
        if let Some((head, base)) = unit.split_at_checked(prefix.len())
            && head.eq_ignore_ascii_case(prefix)
        {
            return (prefix, multiple, base);
        }
    }
    ("", 1, unit)
}

/// 1 for bits, 8 for bytes, and `None` where tools or people disagree.
fn bits_per_unit(unit: &str, base: &str) -> Result<Option<u64>, Cause> {
    Ok(match base.to_ascii_lowercase().as_str() {
        "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" => Some(1),
        "byte/s" | "bytes/s" | "byte/sec" | "bytes/sec" => Some(8),
        "" | "b" | "/s" | "byte" | "bytes" => None,
        // Only the case of the B tells bits from bytes here, and it says nothing in a unit that
        // was typed all in one case against convention.
        "bps" if base == "BPS" => None,
        "b/s" | "b/sec" if base.starts_with('b') && unit.starts_with(['m', 'g', 't']) => None,
        "bps" | "b/s" | "b/sec" => Some(if base.starts_with('B') { 8 } else { 1 }),
        _ => return Err(Cause::UnknownUnit),
    })
}

/// The decimal `number` times `unit`, to the nearest integer, saturating.
fn scale(number: &str, unit: u64) -> u64 {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let value = |digit: u8| u64::from(digit - b'0');
    let whole = whole.bytes().fold(0u64, |sum, digit| {
        sum.saturating_mul(10).saturating_add(value(digit))
    });
    // Long multiplication from the last digit, in halves so that the result can be rounded.
    let halves = fraction
        .bytes()
        .rfold(0, |carry, digit| (value(digit) * 2 * unit + carry) / 10);
    whole
        .saturating_mul(unit)
        .saturating_add(halves.div_ceil(2))
}

/// Binary prefixes come first, since each starts with a decimal one.
const PREFIXES: [(&str, u64); 8] = [
    ("Ki", 1 << 10),
    ("Mi", 1 << 20),
    ("Gi", 1 << 30),
    ("Ti", 1 << 40),
    ("k", 1_000),
    ("M", 1_000_000),
    ("G", 1_000_000_000),
    ("T", 1_000_000_000_000),
];

/// Far more than any rate needs. It bounds what an error message repeats.
const MAX_LEN: usize = 64;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accepted_forms() {
        for (text, bits) in [
            ("5Mbit", 5_000_000),
            ("5mbit", 5_000_000),
            ("5MBIT", 5_000_000),
            (" 5\u{a0}Mbit/s ", 5_000_000),
            ("5Mbps", 5_000_000),
            ("5mbps", 5_000_000),
            ("5Mb/s", 5_000_000),
            ("1.5Gbit", 1_500_000_000),
            (".5Mbit", 500_000),
            ("800kbit", 800_000),
            ("625kB/s", 5_000_000),
            ("2MB/s", 16_000_000),
            ("2MBps", 16_000_000),
            ("2MiB/s", 16_777_216),
            ("1000bit", 1_000),
            ("0.4Tbit", 400_000_000_000),
            ("4.35Mbit", 4_350_000),
            ("1.0005kbit", 1_001),
            ("1.00049999999999999999999999kbit", 1_000),
        ] {
            assert_eq!(text.parse().map(Rate::bits_per_second), Ok(bits), "{text}");
        }
    }

    #[test]
    fn refusals_name_the_cause() {
        for (text, cause) in [
            ("5M", "5Mbit for bits per second or 5MB/s for bytes"),
            ("5mb", "5Mbit for bits per second or 5MB/s for bytes"),
            ("5000", "5000bit for bits per second or 5000B/s for bytes"),
            ("5mb/s", "ambiguous"),
            ("5MBPS", "ambiguous"),
            ("1,5Mbit", "decimal comma"),
            ("", "not a number"),
            ("-5Mbit", "not a number"),
            ("1.2.3Mbit", "not a number"),
            ("5 furlongs", "unknown unit"),
            ("5é", "unknown unit"),
            ("1 000kbit", "unknown unit"),
            ("0Mbit", "below the lowest supported rate, 1 kbit/s"),
            (
                "400.000000001Gbit",
                "above the highest supported rate, 400 Gbit/s",
            ),
            ("99999999999999999999999999TiB/s", "above the highest"),
            (&"9".repeat(65), "longer than 64"),
        ] {
            let message = text.parse::<Rate>().unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
