//! The progress bar.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on standard error, if that is a terminal and the content is not going to one as well.
///
/// Dropped unfinished, it stays where the download stopped.
pub(super) fn bar(length: Option<u64>, content_on_terminal: bool) -> ProgressBar {
    if content_on_terminal {
        return ProgressBar::hidden();
    }
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), KNOWN_LENGTH),
        None => (ProgressBar::no_length(), UNKNOWN_LENGTH),
    };
    let style = ProgressStyle::with_template(template).expect("a valid template");
    bar.with_style(style.progress_chars("=> "))
        .with_finish(ProgressFinish::Abandon)
}

const KNOWN_LENGTH: &str = "{percent:>3}% [{wide_bar}] {decimal_bytes} of {decimal_total_bytes}, \
                            {decimal_bytes_per_sec}, {eta} left";
const UNKNOWN_LENGTH: &str = "{decimal_bytes}, {decimal_bytes_per_sec}";
