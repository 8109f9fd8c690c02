//! Clients that write HTTP/1.1 and HTTP/2 by hand, and not always well.

use super::*;
use crate::tcp::Stream;

/// What the plain port answers to `bytes` before it closes.
fn exchange(bed: &mut Bed, bytes: impl Into<Bytes>, half_close: bool) -> io::Result<String> {
    let (core, bytes) = (bed.core.clone(), bytes.into());
    bed.run(async move {
        let mut stream = core.connect_tcp(PLAIN).await?;
        stream.write(bytes).await?;
        if half_close {
            stream.finish().await?;
        }
        read_text(stream).await
    })
}

async fn read_text(mut stream: Stream) -> io::Result<String> {
    let mut all = Vec::new();
    while let Some(bytes) = stream.read().await? {
        all.extend_from_slice(&bytes);
    }
    Ok(String::from_utf8_lossy(&all).into())
}

#[test]
fn a_malformed_request_costs_only_its_connection() {
    let mut bed = Bed::new();
    let bystander = bed.open(Via::Plain, "/bytes/1000000?8");
    let bystander = bed.core.spawn(read(bystander));
    let with = |fields: &str| format!("GET /bytes/1 HTTP/1.1\r\nhost: a\r\n{fields}\r\n");
    let cases = [
        ("\x16\x03\x01 not HTTP\r\n\r\n".to_owned(), 400),
        (with("no colon\r\n"), 400),
        (with("host: b\r\nconnection: close\r\n"), 400),
        (
            "GET /who HTTP/1.1\r\nconnection: close\r\n\r\n".to_owned(),
            400,
        ),
        (with("content-length: 1\r\ncontent-length: 2\r\n"), 400),
        (with(&"a: b\r\n".repeat(100)), 431),
        (with(&format!("a: {}\r\n", "b".repeat(33 << 10))), 431),
        (with(&format!("a: {}\r\n", "b".repeat(500 << 10))), 431),
    ];
    for (request, status) in cases {
        let answer = exchange(&mut bed, request, false).unwrap();
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status} ")),
            "{answer}"
        );
    }
    assert_eq!(bed.seen.requests.get(), 1);
    assert!(bed.run(bystander).unwrap() == content(1_000_000));
}

#[test]
fn a_header_section_has_one_limit_in_every_version() {
    for_each(ALL, async |mut client, _| {
        let padded = |length| Request::get("/bytes/1").header("padding", "x".repeat(length));
        let mut send =
            async |length| fetch(&mut client, padded(length).body(Body::empty()).unwrap()).await;
        assert_eq!(send(31 << 10).await.unwrap(), content(1));
        assert_ne!(send(33 << 10).await.ok(), Some(content(1)));
    });
}

#[test]
fn pipelined_requests_are_answered_after_a_half_close() {
    let requests =
        "GET /sleep/1 HTTP/1.1\r\nhost: a\r\n\r\nGET /status/404 HTTP/1.1\r\nhost: a\r\n\r\n";
    let answer = exchange(&mut Bed::new(), requests, true).unwrap();
    assert!(
        answer.contains("awakeHTTP/1.1 404") && answer.ends_with("text"),
        "{answer}"
    );
}

#[test]
fn a_broken_response_that_runs_to_the_close_ends_in_a_reset() {
    let error = exchange(
        &mut Bed::new(),
        "GET /broken/500000 HTTP/1.0\r\n\r\n",
        false,
    )
    .unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
}

#[test]
fn a_head_that_trickles_in_gets_no_more_time() {
    for start in ["", "PRI * HT", "GET / HTTP/1.1\r\n", PREFACE] {
        let mut bed = Bed::new();
        let core = bed.core.clone();
        bed.run(async move {
            let mut stream = core.connect_tcp(PLAIN).await.unwrap();
            stream.write(start).await.unwrap();
            loop {
                match core.timeout(7 * SECOND, stream.read()).await {
                    Ok(Ok(Some(_))) => {}
                    Ok(_) => break,
                    Err(_) if start.starts_with("GET") => stream.write("a: b\r\n").await.unwrap(),
                    Err(_) => {}
                }
            }
        });
        let seconds = bed.simulation.now().as_nanos() / 1_000_000_000;
        assert!((60..=70).contains(&seconds), "{seconds} s after {start:?}");
    }
}

#[test]
fn the_plain_port_takes_http2_from_a_client_that_begins_with_it() {
    let mut bed = Bed::new();
    let core = bed.core.clone();
    let frames = bed.core.spawn(async move {
        let mut stream = core.connect_tcp(PLAIN).await.unwrap();
        for piece in [&PREFACE[..5], &PREFACE[5..]] {
            stream.write(piece).await.unwrap();
            core.sleep(SECOND).await;
        }
        // HEADERS that end stream 1: GET, http, and literals for the path and the authority.
        stream
            .write(&b"\0\0\x0f\x01\x05\0\0\0\x01\x82\x86\x04\x08/sleep/0\x01\x01a"[..])
            .await
            .unwrap();
        read_text(stream).await.unwrap()
    });
    let frames = bed.run(frames);
    assert!(
        frames.contains("\0\0\x05\0\x01\0\0\0\x01awake"),
        "{frames:?}"
    );
}

#[test]
fn the_client_names_what_is_wrong_with_a_response() {
    let cases = [
        (
            "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nshort",
            io::ErrorKind::UnexpectedEof,
        ),
        (
            "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n",
            io::ErrorKind::UnexpectedEof,
        ),
        ("", io::ErrorKind::UnexpectedEof),
        ("SSH-2.0\r\n\r\n", io::ErrorKind::InvalidData),
    ];
    for (response, kind) in cases {
        let (mut simulation, server, core) = Simulation::pair(1, &Stack::builder(), MILLISECOND);
        let listener = server.listen_tcp(PLAIN).unwrap();
        server.spawn(async move {
            let mut stream = listener.accept().await?;
            stream.read().await?;
            stream.write(response).await
        });
        let result = simulation.block_on(&server, async move {
            fetch(
                &mut Client::connect(&core, PLAIN, Transport::Plain).await?,
                get("/"),
            )
            .await
        });
        assert_eq!(result.unwrap_err().kind(), kind, "{response:?}");
    }
}

/// HTTP/2's preface, with an empty SETTINGS frame.
const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
