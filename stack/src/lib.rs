//! A QUIC, TCP and HTTP stack with pacing built in.

#![deny(unsafe_code)]

mod device;
mod tls;

pub use tls::{ClientTls, ServerTls, TlsError};
