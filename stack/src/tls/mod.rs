//! Certificates, keys and trust, for TLS over TCP and for QUIC.
//!
//! Both sides append their secrets to the file that `SSLKEYLOGFILE` names, if it is set.

mod client;
mod error;
mod pem;
mod server;
#[cfg(test)]
mod tests;
mod verify;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub use client::ClientTls;
pub use error::TlsError;
pub use server::ServerTls;

/// Named outright, so that an application which links a second provider changes nothing here.
///
/// rustls deprecates ring because it has no post-quantum key exchange, which the README lists as
/// missing.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn alpn(protocols: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Vec<u8>> {
    protocols
        .into_iter()
        .map(|name| name.as_ref().to_vec())
        .collect()
}
