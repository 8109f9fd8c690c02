//! Certificates, keys and trust, for TLS over TCP and for QUIC.
//!
//! Both sides append their secrets to the file that `SSLKEYLOGFILE` names, if it is set.

mod algorithms;
mod client;
mod error;
mod pem;
mod server;
#[cfg(test)]
mod tests;
pub(crate) mod ticket_age;
mod verify;

pub use algorithms::Cipher;
use algorithms::provider;
pub use client::ClientTls;
pub use error::TlsError;
pub use server::ServerTls;

fn alpn(protocols: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<Vec<u8>> {
    protocols
        .into_iter()
        .map(|name| name.as_ref().to_vec())
        .collect()
}
