//! Fuzzes what the HTTP layer reads itself.

use http::HeaderMap;
use http::header::CONTENT_LENGTH;

pub use super::over_quic::fuzz::h3_stream;

/// A length that is accepted is spelt in digits alone, so no other reader can differ on it.
pub fn content_length(headers: &HeaderMap) {
    if let Ok(Some(_)) = super::length::declared(headers) {
        let mut text = headers
            .get_all(CONTENT_LENGTH)
            .into_iter()
            .flat_map(|it| it.as_bytes());
        assert!(text.all(|byte| b"0123456789, \t".contains(byte)));
    }
}
