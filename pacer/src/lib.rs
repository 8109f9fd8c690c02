//! Traffic pacing on a timing wheel, with no I/O and no clock.

#![forbid(unsafe_code)]

mod time;

pub use time::Timestamp;
