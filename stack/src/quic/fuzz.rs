//! Fuzzes the one part of a QUIC packet that we read ourselves.

use super::ids::Cipher;

/// Only the header, which ends within 14 bytes for an ID of ours, decides the core.
pub(crate) fn datagram(datagram: &[u8]) {
    let cipher = Cipher::new([1; 16]);
    let header = &datagram[..datagram.len().min(14)];
    assert_eq!(cipher.core_of(datagram), cipher.core_of(header));
}
