//! The demo's kinds of response.

use bytes::Bytes;
use carousel_net::http::Body;
use http::{HeaderValue, Response, StatusCode, header};
use serde::Serialize;

pub(super) fn content(media_type: &'static str, bytes: Bytes) -> Response<Body> {
    let mut response = Response::new(Body::from(bytes));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

pub(super) fn json(value: &impl Serialize) -> Response<Body> {
    let text = serde_json::to_vec(value).expect("plain data");
    content("application/json", text.into())
}

pub(super) fn refusal(status: StatusCode, cause: &str) -> Response<Body> {
    let mut response = content("text/plain; charset=utf-8", format!("{cause}\n").into());
    *response.status_mut() = status;
    response
}

/// Nothing is cached, or the looping clip would stop crossing the wire. No other site may frame the
/// page or embed its files, and it runs only its own scripts.
pub(super) fn finish(mut response: Response<Body>) -> Response<Body> {
    let policy = "default-src 'self'; media-src 'self' blob:; frame-ancestors 'none'";
    for (name, value) in [
        ("cache-control", "no-store"),
        ("content-security-policy", policy),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        let headers = response.headers_mut();
        headers.insert(name, HeaderValue::from_static(value));
    }
    response
}
