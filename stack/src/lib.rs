//! A QUIC, TCP and HTTP stack with pacing built in.
//!
//! A [`Stack`] runs one thread for each [`Core`]. A core listens, connects and runs the
//! application's tasks, and every byte that its connections send leaves through one timing wheel.

#![deny(unsafe_code)]

mod bridge;
mod congestion;
mod control;
mod device;
mod error;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz;
mod host;
pub mod http;
mod queue;
pub mod quic;
mod runtime;
#[cfg(test)]
mod simulation;
mod stack;
mod stats;
pub mod tcp;
mod tls;
#[cfg(feature = "tokio")]
mod tokio_io;

pub use bridge::Bridge;
pub use bytes::Bytes;
pub use carousel_pacer::{
    Class, ClassStats, Direction, FleetMember, FleetReport, Match, Mode, ParseRateError, Policy,
    PolicyError, Protocol, Rate, Timestamp, UnknownClass,
};
pub use congestion::CongestionControl;
pub use control::Control;
pub use device::error::DeviceError;
pub use device::name::{Device, ParseDeviceError};
pub use error::{BoxError, Error};
pub use host::{Cidr, CidrError, DroppedFrames};
pub use runtime::{Core, CoreStats, Elapsed, Histogram, Task};
pub use stack::{Builder, Embedded, Stack};
pub use stats::Stats;
pub use tls::{Cipher, ClientTls, ServerTls, TlsError};

/// Compiles and runs the examples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/http.md")]
#[doc = include_str!("../../docs/library.md")]
#[doc = include_str!("../../docs/policy.md")]
struct Manual;
