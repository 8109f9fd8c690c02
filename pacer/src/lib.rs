//! Traffic pacing on a timing wheel, with no I/O and no clock.

#![forbid(unsafe_code)]

mod rate;
mod time;

pub use rate::{ParseRateError, Rate};
pub use time::Timestamp;
