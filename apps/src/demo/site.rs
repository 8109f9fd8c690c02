//! The demo's routes: the page, the media, the measurements and the controls.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use carousel_net::http::{Body, Peer};
use futures_util::future::BoxFuture;
use http::uri::Authority;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, Version, header};
use serde_json::json;

use super::controls::{Cap, CapSource, MAX_VIEWERS};
use super::media::{PAGE, embedded};
use super::reply::{self, refusal};
use super::{DemoState, bottleneck, lock};
use crate::cmcd::{self, Advice};

#[derive(Clone)]
pub(super) struct DemoService {
    pub(super) shared: Arc<DemoState>,
    /// It is what the background viewers connect to.
    pub(super) for_viewers: bool,
}

impl DemoService {
    async fn respond(&self, request: Request<Body>) -> Response<Body> {
        let uri = request.uri().clone();
        let (allowed, methods) = match uri.path() {
            "/api/settings" => (request.method() == Method::PUT, "PUT"),
            _ => (
                matches!(*request.method(), Method::GET | Method::HEAD),
                "GET, HEAD",
            ),
        };
        if !allowed {
            let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, &format!("use {methods}"));
            let headers = response.headers_mut();
            headers.insert(header::ALLOW, HeaderValue::from_static(methods));
            return response;
        }
        match uri.path() {
            path if path.starts_with("/media/") => {
                let advice = self.pace(&request);
                let path = &path["/media".len()..];
                let mut response = self.shared.media.respond(path, request).await;
                if let Some(advice) = advice {
                    advice.apply(&mut response);
                }
                response
            }
            "/api/setup" => self.setup(),
            "/api/samples" => self.samples(&uri),
            "/api/settings" => match self.change(request).await {
                Ok(()) => reply::json(&lock(&self.shared.controls).settings()),
                Err((status, cause)) => refusal(status, &cause),
            },
            "/" => embedded(&PAGE, "index.html"),
            path => embedded(&PAGE, path),
        }
    }

    /// Paces the request's connection. Returns the player's advice, if that asks for less.
    fn pace(&self, request: &Request<Body>) -> Option<Advice> {
        let peer = request.extensions().get::<Peer>()?;
        let advice = Advice::read(request);
        let name = (peer.address(), request.version() == Version::HTTP_3);
        let mut controls = lock(&self.shared.controls);
        controls.admit(name, peer.clone(), advice.clone(), self.for_viewers);
        let cap = controls.settings().target(advice.hint)?;
        (cap.by == CapSource::Player).then_some(advice)
    }

    /// What does not change while the demo runs.
    fn setup(&self) -> Response<Body> {
        reply::json(&json!({
            "stream": self.shared.media.stream,
            "settings": lock(&self.shared.controls).settings(),
            "maxViewers": MAX_VIEWERS,
            "link": {
                "kbit": bottleneck::RATE.bits_per_second() / 1000,
                "lineKbit": bottleneck::line_rate(self.shared.media.stream.top_kbit()).bits_per_second() / 1000,
                "bufferBytes": bottleneck::BUFFER_BYTES,
                "rttMs": 2 * bottleneck::DELAY.as_millis() as u64,
                "binMs": bottleneck::BIN.as_millis() as u64,
            },
        }))
    }

    /// The samples past number `after`, and the cap on the player whose session is `sid`.
    fn samples(&self, uri: &Uri) -> Response<Body> {
        let parameter = |name| {
            let mut pairs = uri.query()?.split('&').filter_map(|it| it.split_once('='));
            Some(pairs.find(|(key, _)| *key == name)?.1)
        };
        let after = parameter("after").and_then(|it| it.parse().ok());
        let (settings, target) = {
            let controls = lock(&self.shared.controls);
            let session = parameter("sid").unwrap_or_default();
            (controls.settings(), controls.target(session))
        };
        let history = lock(&self.shared.history);
        let by = CapSource::Operator;
        let ceiling = history.ceiling_kbit.map(|kbit| Cap { kbit, by });
        reply::json(&json!({
            "settings": settings,
            "target": target.into_iter().chain(ceiling).min_by_key(|it| it.kbit),
            "malformedCmcd": cmcd::malformed_in_process(),
            "samples": history.after(after.unwrap_or(0)),
        }))
    }

    async fn change(&self, mut request: Request<Body>) -> Result<(), (StatusCode, String)> {
        check_origin(&request).map_err(|cause| (StatusCode::FORBIDDEN, cause.into()))?;
        let bad = |cause: String| (StatusCode::BAD_REQUEST, cause);
        let (body, mut text) = (request.body_mut(), Vec::new());
        while let Some(chunk) = body.chunk().await.map_err(|it| bad(it.to_string()))? {
            if text.len() + chunk.len() > MAX_CHANGE_BYTES {
                return Err((StatusCode::PAYLOAD_TOO_LARGE, "send at most 1 KiB".into()));
            }
            text.extend(chunk);
        }
        let change = serde_json::from_slice(&text).map_err(|it| bad(it.to_string()))?;
        lock(&self.shared.controls).change(&change).map_err(bad)
    }
}

impl tower_service::Service<Request<Body>> for DemoService {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let site = self.clone();
        Box::pin(async move { Ok(reply::finish(site.respond(request).await)) })
    }
}

/// Refuses a page that is not the demo's own. Browsers name the page's origin with every PUT.
fn check_origin<B>(request: &Request<B>) -> Result<(), &'static str> {
    let Some(origin) = request.headers().get(header::ORIGIN) else {
        return Ok(());
    };
    let host = request.headers().get(header::HOST);
    let host = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let host = request.uri().authority().or(host.as_ref());
    let origin = Uri::try_from(origin.as_bytes()).unwrap_or_default();
    let Some(host) = host.filter(|host| origin.authority() == Some(host)) else {
        return Err("only the demo's own page may work the controls");
    };
    // Any site can point a name of its own at this address, but cannot certify it.
    let name = host.host().trim_matches(['[', ']']);
    let is_fixed = name.parse::<IpAddr>().is_ok() || name.eq_ignore_ascii_case("localhost");
    match is_fixed || origin.scheme_str() == Some("https") {
        true => Ok(()),
        false => Err("to work the controls, open the demo by its IP address or over HTTPS"),
    }
}

const MAX_CHANGE_BYTES: usize = 1024;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_demos_own_page_passes() {
        for (host, origin, passes) in [
            ("127.0.0.1:8080", "http://127.0.0.1:8080", true),
            ("localhost:8080", "http://localhost:8080", true),
            ("[::1]:8080", "http://[::1]:8080", true),
            ("demo.test", "https://demo.test", true),
            ("127.0.0.1:8080", "http://127.0.0.1:3000", false),
            ("127.0.0.1:8080", "https://other.test", false),
            ("127.0.0.1:8080", "null", false),
            ("rebound.test:8080", "http://rebound.test:8080", false),
        ] {
            let in_field = Request::put("/").header(header::HOST, host);
            for request in [in_field, Request::put(format!("https://{host}/"))] {
                let request = request.header(header::ORIGIN, origin).body(()).unwrap();
                assert_eq!(check_origin(&request).is_ok(), passes, "{origin} to {host}");
            }
        }
    }
}
