//! A QUIC, TCP and HTTP stack with pacing built in.

#![deny(unsafe_code)]

#[allow(dead_code)]
mod congestion;
mod device;
#[allow(dead_code, unused_imports)]
mod host;
mod tls;

pub use congestion::CongestionControl;
pub use device::name::{Device, ParseDeviceError};
pub use host::{Cidr, CidrError};
pub use tls::{ClientTls, ServerTls, TlsError};
