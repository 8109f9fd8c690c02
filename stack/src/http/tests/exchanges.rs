//! Requests and responses mean the same in every version.

use http::HeaderMap;

use super::*;
use crate::simulation::B;

#[test]
fn responses_arrive_whole_with_their_fields() {
    for_each(ALL, async |mut client, via| {
        for length in [0, 1, 1023, 1024, 70_000, 3_000_000] {
            let response = client.send(get(&format!("/bytes/{length}"))).await.unwrap();
            assert_eq!(
                (response.status(), response.version()),
                (StatusCode::OK, via.version())
            );
            let field = |name| {
                response
                    .headers()
                    .get(name)
                    .map(|value| value.to_str().unwrap())
            };
            assert_eq!(field("content-length"), Some(&*length.to_string()));
            assert!(httpdate::parse_http_date(field("date").unwrap()).is_ok());
            let alt_svc = format!("h3=\":{}\"; ma=86400", SERVER.port());
            assert_eq!(
                field("alt-svc"),
                matches!(via, Via::Http1 | Via::Http2).then_some(&*alt_svc)
            );
            assert!(read(response).await.unwrap() == content(length));
        }
    });
}

#[test]
fn a_body_streams_both_ways_at_once() {
    for_each(ALL, async |mut client, _| {
        let large = content(6_000_000);
        let echoed = fetch(&mut client, request(Method::POST, "/echo", large.clone())).await;
        assert!(echoed.unwrap() == large);
        let pieces = chunks(["a", "", "bc"].map(|text| Ok(text.into())));
        assert_eq!(
            fetch(&mut client, request(Method::PUT, "/echo", pieces))
                .await
                .unwrap(),
            "abc"
        );
    });
}

#[test]
fn a_body_of_unknown_length_is_sent_whatever_the_method() {
    for_each(ALL, async |mut client, _| {
        let upload = request(Method::GET, "/count", chunks([Ok(content(5000))]));
        assert_eq!(fetch(&mut client, upload).await.unwrap(), "5000");
    });
}

#[test]
fn trailers_pass_both_ways() {
    for_each(ALL, async |mut client, _| {
        let trailers = HeaderMap::from_iter([("digest".parse().unwrap(), "7".parse().unwrap())]);
        let body = chunks([Ok("text".into())])
            .with_trailers(std::future::ready(Some(Ok(trailers.clone()))));
        let request = Request::post("/echo")
            .header("te", "trailers")
            .header("trailer", "digest");
        let response = client
            .send(request.body(Body::new(body)).unwrap())
            .await
            .unwrap();
        let echoed = response.into_body().collect().await.unwrap();
        assert_eq!(echoed.trailers(), Some(&trailers));
        assert_eq!(echoed.to_bytes(), "text");
    });
}

#[test]
fn head_204_and_304_have_no_body() {
    for_each(ALL, async |mut client, _| {
        let head = client
            .send(request(Method::HEAD, "/bytes/5000", ""))
            .await
            .unwrap();
        assert_eq!(head.headers()["content-length"], "5000");
        assert_eq!(read(head).await.unwrap(), "");
        for status in [204, 304] {
            let response = client
                .send(get(&format!("/status/{status}")))
                .await
                .unwrap();
            assert_eq!(response.status(), status);
            assert_eq!(response.headers().get("content-length"), None);
            assert_eq!(read(response).await.unwrap(), "");
        }
        assert_eq!(
            fetch(&mut client, get("/status/404")).await.unwrap(),
            "text"
        );
    });
}

#[test]
fn a_handler_learns_the_client_and_the_host() {
    for_each(ALL, async |mut client, via| {
        let connected = match via {
            Via::Plain => PLAIN.to_string(),
            _ => format!("{NAME}:{}", SERVER.port()),
        };
        let mut named = get("https://other.example/who");
        named
            .headers_mut()
            .insert("host", "field.example".parse().unwrap());
        let cases = [
            (get("/who"), &*connected),
            (
                get("https://user:secret@other.example/who"),
                "other.example",
            ),
            (named, "field.example"),
        ];
        for (request, host) in cases {
            assert_eq!(
                fetch(&mut client, request).await.unwrap(),
                format!("{} {host}", B[0])
            );
        }
    });
}

#[test]
fn a_failed_service_is_a_500_and_the_connection_goes_on() {
    for_each(ALL, async |mut client, _| {
        for path in ["/nowhere", "/status/103"] {
            let response = client.send(get(path)).await.unwrap();
            assert_eq!(response.status(), StatusCode::INTERNAL_SERVER_ERROR);
            assert_eq!(read(response).await.unwrap(), "");
        }
        assert_eq!(fetch(&mut client, get("/close")).await.unwrap(), "bye");
    });
}

#[test]
fn a_response_that_goes_wrong_never_passes_for_whole() {
    for &via in ALL {
        let mut bed = Bed::new();
        for path in [
            "/broken/10",
            "/broken/900000",
            "/claim/5001",
            "/claim/4999",
            "/panic",
        ] {
            let mut client = bed.connect(via);
            bed.run(async move {
                assert!(
                    fetch(&mut client, get(path)).await.is_err(),
                    "{path} via {via:?}"
                );
                let next = fetch(&mut client, get("/claim/5000")).await;
                assert_eq!(next.is_ok(), matches!(via, Via::Http2 | Via::Http3));
            });
        }
        bed.assert_serves(via);
    }
}

#[test]
fn an_upload_that_goes_wrong_fails_its_request() {
    for_each(ALL, async |mut client, _| {
        let body = chunks([Ok(content(200_000)), Err(io::Error::other("bad disk"))]);
        let error = client
            .send(request(Method::POST, "/count", body))
            .await
            .unwrap_err();
        assert!(error.to_string().contains("bad disk"), "{error}");
    });
}

#[test]
fn a_server_may_answer_without_reading_the_request() {
    for_each(&[Via::Http2, Via::Http3], async |mut client, _| {
        for _ in 0..3 {
            let upload = request(Method::POST, "/status/413", vec![0; 20_000_000]);
            assert_eq!(fetch(&mut client, upload).await.unwrap(), "text");
        }
    });
}

#[test]
fn responses_overlap_and_streams_are_reused() {
    for_each(&[Via::Http2, Via::Http3], async |mut client, _| {
        for _ in 0..5 {
            let mut responses = Vec::new();
            for _ in 0..50 {
                responses.push(read(client.send(get("/bytes/5000")).await.unwrap()));
            }
            for body in futures_util::future::join_all(responses).await {
                assert!(body.unwrap() == content(5000));
            }
        }
    });
}

#[test]
fn a_dropped_response_stops_its_body() {
    for &via in ALL {
        let mut bed = Bed::new();
        let mut client = bed.connect(via);
        let (response, _client) =
            bed.run(async { (client.send(get("/endless/10000?10")).await, client) });
        assert_eq!(bed.alive(), 1);
        drop(response);
        bed.simulation.run(3 * SECOND);
        assert_eq!(bed.alive(), 0, "via {via:?}");
    }
}

#[test]
fn a_server_with_no_address_says_so() {
    let mut bed = Bed::new();
    let error = bed
        .run(Server::new(&bed.core).serve(axum::Router::new()))
        .unwrap_err();
    assert!(error.to_string().contains("no address"), "{error}");
}
