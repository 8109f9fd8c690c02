//! The `Range` header (RFC 9110 section 14).

use std::ops::Range;

use http::HeaderValue;

/// What to send of a file. No range is empty.
#[derive(Debug, PartialEq)]
pub(super) enum Selection {
    Whole,
    One(Range<u64>),
    Several(Vec<Range<u64>>),
    Unsatisfiable,
}

/// Section 14.2 lets a server ignore a header that is malformed or abusive, and any range of an
/// empty file.
pub(super) fn select(header: &HeaderValue, length: u64) -> Selection {
    let Some(mut ranges) = parse(header, length).filter(|_| length > 0) else {
        return Selection::Whole;
    };
    let asked = ranges.len();
    ranges.retain(|range| !range.is_empty());
    let total: u128 = ranges.iter().map(|r| u128::from(r.end - r.start)).sum();
    match &ranges[..] {
        _ if asked == 0 || total > u128::from(length) => Selection::Whole,
        [] => Selection::Unsatisfiable,
        [range] => Selection::One(range.clone()),
        _ => Selection::Several(ranges),
    }
}

pub(super) fn content_range(range: &Range<u64>, length: u64) -> String {
    format!("bytes {}-{}/{length}", range.start, range.end - 1)
}

/// The ranges, cut to the file. One that misses the file comes out empty.
fn parse(header: &HeaderValue, length: u64) -> Option<Vec<Range<u64>>> {
    let (unit, set) = header.to_str().ok()?.split_once('=')?;
    if !unit.trim().eq_ignore_ascii_case("bytes") {
        return None;
    }
    let specs = set.split(',').map(str::trim).filter(|s| !s.is_empty());
    let ranges: Vec<_> = specs
        .take(MAX_RANGES + 1)
        .map(|spec| parse_one(spec, length))
        .collect::<Option<_>>()?;
    (ranges.len() <= MAX_RANGES).then_some(ranges)
}

fn parse_one(spec: &str, length: u64) -> Option<Range<u64>> {
    Some(match spec.split_once('-')? {
        ("", suffix) => length.saturating_sub(number(suffix)?)..length,
        (first, "") => number(first)?..length,
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(first..last.saturating_add(1).min(length))?
        }
    })
}

/// Saturates, since section 14.1.2 expects numerals of any size.
fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

/// Players ask for one, and PDF readers for a few dozen.
const MAX_RANGES: usize = 128;

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    fn of_1000(header: &str) -> Selection {
        select(&header.parse().unwrap(), 1000)
    }

    #[test]
    fn ranges_are_cut_to_the_file() {
        for (header, expected) in [
            ("bytes=0-0", One(0..1)),
            ("bytes=0-", One(0..1000)),
            ("Bytes=990-2000", One(990..1000)),
            ("bytes=-10", One(990..1000)),
            ("bytes=-2000", One(0..1000)),
            ("bytes=5-99999999999999999999999", One(5..1000)),
            ("bytes=2000-, 1-2", One(1..3)),
            ("bytes=500-599, ,0-9", Several(vec![500..600, 0..10])),
            ("bytes=1000-", Unsatisfiable),
            ("bytes=1000-1001", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=99999999999999999999999-", Unsatisfiable),
        ] {
            assert_eq!(of_1000(header), expected, "{header}");
        }
    }

    #[test]
    fn a_malformed_header_is_ignored() {
        for header in [
            "",
            "bytes",
            "bytes=",
            "bytes=-",
            "bytes=5",
            "bytes=9-5",
            "bytes=+1-2",
            "bytes=1-2-3",
            "bytes=0-1,x",
            "seconds=0-1",
        ] {
            assert_eq!(of_1000(header), Whole, "{header}");
        }
    }

    #[test]
    fn ranges_cannot_multiply_a_file() {
        assert_eq!(of_1000("bytes=0-,0-"), Whole);
        let many = |count| of_1000(&format!("bytes={}", "0-0,".repeat(count)));
        assert!(matches!(many(MAX_RANGES), Several(_)));
        assert_eq!(many(MAX_RANGES + 1), Whole);
    }

    #[test]
    fn an_empty_file_is_sent_whole() {
        assert_eq!(select(&HeaderValue::from_static("bytes=0-"), 0), Whole);
    }
}
