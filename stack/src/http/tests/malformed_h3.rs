//! Peers that write HTTP/3 by hand, and not always well.

use h3::error::Code;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::quic::{self, Connection, RecvStream};

const DATA: u8 = 0;
const HEADERS: u8 = 1;

fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u32 | 0x8000_0000;
    [&[kind][..], &length.to_be_bytes(), payload].concat()
}

/// A HEADERS frame of literal fields (RFC 9204, 4.5.6).
fn fields(fields: &[(&str, &str)]) -> Vec<u8> {
    let mut block = vec![0, 0];
    for (name, value) in fields {
        match name.len() as u8 {
            short @ ..7 => block.push(0x20 | short),
            long => block.extend([0x27, long - 7]),
        }
        block.extend([name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat());
    }
    frame(HEADERS, &block)
}

fn head(method: &str, path: &str, more: &[(&str, &str)]) -> Vec<u8> {
    let start = [
        (":method", method),
        (":scheme", "https"),
        (":authority", NAME),
        (":path", path),
    ];
    fields(&[&start, more].concat())
}

impl Bed {
    fn connect_raw(&mut self) -> Connection {
        let (core, tls) = (self.core.clone(), self.tls.clone().with_protocols(["h3"]));
        self.run(async move { core.connect_quic(SERVER, NAME, &tls).await.unwrap() })
    }

    /// Sends a whole request stream, and returns the response's.
    fn exchange(
        &mut self,
        connection: &Connection,
        bytes: Vec<u8>,
    ) -> Result<Vec<u8>, quic::Error> {
        let connection = connection.clone();
        self.run(async move { read_raw(start(&connection, bytes).await?).await })
    }
}

async fn start(connection: &Connection, bytes: Vec<u8>) -> Result<RecvStream, quic::Error> {
    let (mut send, recv) = connection.open_bi().await?;
    match send.write(bytes).await {
        Ok(()) | Err(quic::Error::Stopped { .. }) => Ok(recv),
        Err(error) => Err(error),
    }
}

async fn read_raw(mut stream: RecvStream) -> Result<Vec<u8>, quic::Error> {
    let mut all = Vec::new();
    while let Some(bytes) = stream.read().await? {
        all.extend_from_slice(&bytes);
    }
    Ok(all)
}

#[track_caller]
fn assert_closed(error: quic::Error, expected: Code) {
    assert!(
        matches!(error, quic::Error::Closed { code, .. } if code == expected.value()),
        "{error}, not {expected}"
    );
}

fn reset(code: Code) -> Result<Vec<u8>, quic::Error> {
    Err(quic::Error::Reset { code: code.value() })
}

#[test]
fn empty_and_unknown_frames_do_not_end_a_body() {
    let mut bed = Bed::new();
    let connection = bed.connect_raw();
    let request = [
        frame(0x21, b"before"),
        head("POST", "/count", &[]),
        frame(DATA, b"abc"),
        frame(DATA, b""),
        b"\x40\x41\x02xy".to_vec(),
        frame(0x21, &[0; 3_000_000]),
        b"\0\x01z".repeat(20_000),
    ];
    assert!(
        bed.exchange(&connection, request.concat())
            .unwrap()
            .ends_with(b"\0\x0520003")
    );
}

#[test]
fn a_broken_frame_costs_only_its_connection() {
    let mut bed = Bed::new();
    let bystander = bed.open(Via::Http3, "/bytes/1000000?8");
    let bystander = bed.core.spawn(read(bystander));
    let post = |rest: &[u8]| [&head("POST", "/count", &[]), rest].concat();
    let cases = [
        (post(b"\0\x05"), Code::H3_FRAME_ERROR),
        (post(b"\0\x05abc"), Code::H3_FRAME_ERROR),
        (b"\x01\x05abc".to_vec(), Code::H3_FRAME_ERROR),
        (b"\x01\xbf\xff\xff\xff".to_vec(), Code::H3_EXCESSIVE_LOAD),
        (post(b"\x01\xbf\xff\xff\xff"), Code::H3_EXCESSIVE_LOAD),
        (frame(DATA, b"first"), Code::H3_FRAME_UNEXPECTED),
        (post(b"\x04\0"), Code::H3_FRAME_UNEXPECTED),
        (post(b"\x05\x01\0"), Code::H3_FRAME_UNEXPECTED),
        (post(b"\x09\0"), Code::H3_FRAME_UNEXPECTED),
        (
            post(&[fields(&[("a", "b")]), frame(DATA, b"late")].concat()),
            Code::H3_FRAME_UNEXPECTED,
        ),
        (
            frame(HEADERS, b"\0\0\xff\xff\x01"),
            Code::QPACK_DECOMPRESSION_FAILED,
        ),
    ];
    for (request, code) in cases {
        let connection = bed.connect_raw();
        _ = bed.exchange(&connection, request);
        assert_closed(bed.run(async move { connection.closed().await }), code);
    }
    assert!(bed.run(bystander).unwrap() == content(1_000_000));
}

#[test]
fn a_broken_control_stream_closes_the_connection() {
    let cases: [(&[u8], _); 6] = [
        (b"\0\x07\x01\0", Code::H3_MISSING_SETTINGS),
        (b"\0\x04\xbf\xff\xff\xff", Code::H3_EXCESSIVE_LOAD),
        (b"\0\x04\0\x07\0", Code::H3_FRAME_ERROR),
        (b"\0\x04\0\x0d\x03\0\x04\0", Code::H3_FRAME_ERROR),
        (b"\0\x04\0\0\x01x", Code::H3_FRAME_UNEXPECTED),
        (b"\0\x04\0", Code::H3_CLOSED_CRITICAL_STREAM),
    ];
    let mut bed = Bed::new();
    for (bytes, code) in cases {
        let connection = bed.connect_raw();
        let error = bed.run(async move {
            connection
                .open_uni()
                .await
                .unwrap()
                .write(bytes)
                .await
                .unwrap();
            connection.closed().await
        });
        assert_closed(error, code);
    }
}

#[test]
fn a_malformed_request_costs_only_its_stream() {
    let mut bed = Bed::new();
    let connection = bed.connect_raw();
    let malformed = [
        fields(&[(":method", "GET")]),
        fields(&[(":method", "GET"), (":authority", NAME)]),
        head("GET", "/who", &[("Upper", "case")]),
        head("GET", "/who", &[("a", "line\r\nbreak")]),
        head("GET", "/who", &[("transfer-encoding", "chunked")]),
        head("GET", "/who", &[("content-length", "many")]),
    ];
    for request in malformed {
        assert_eq!(
            bed.exchange(&connection, request),
            reset(Code::H3_MESSAGE_ERROR)
        );
    }
    assert_eq!(
        bed.exchange(&connection, Vec::new()),
        reset(Code::H3_REQUEST_INCOMPLETE)
    );
    assert_eq!(bed.seen.requests.get(), 0);

    for (length, whole) in [("2", false), ("4", false), ("3", true)] {
        let request = [
            head("POST", "/count", &[("content-length", length)]),
            frame(DATA, b"abc"),
        ];
        let response = bed.exchange(&connection, request.concat()).unwrap();
        assert_eq!(response.ends_with(b"\0\x013"), whole, "{length}");
    }
}

#[test]
fn a_header_section_that_expands_past_the_limit_gets_a_431() {
    let mut bed = Bed::new();
    let connection = bed.connect_raw();
    // Each byte is a field of the static table.
    let block = [&[0, 0][..], &[0xdd; 2000]].concat();
    let response = bed.exchange(&connection, frame(HEADERS, &block)).unwrap();
    // `:status` by reference, and "431" in Huffman code.
    assert!(response.ends_with(b"\x83\x69\x90\xff"), "{response:x?}");
    assert_eq!(bed.seen.requests.get(), 0);
}

#[test]
fn no_mangled_request_reaches_a_panic() {
    // A task's panic ends only the task, so it has to be looked for.
    thread_local!(static PANICKED: Cell<bool> = const { Cell::new(false) });
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICKED.set(true);
        report(panic);
    }));
    let mut rng = StdRng::seed_from_u64(3);
    let mut bed = Bed::new();
    let mut connection = bed.connect_raw();
    let valid = [
        head("POST", "/count", &[]),
        frame(DATA, b"abc"),
        fields(&[("a", "b")]),
    ]
    .concat();
    let mut answered = 0;
    for _ in 0..400 {
        let mut request = valid.clone();
        for _ in 0..rng.random_range(1..4) {
            request[rng.random_range(0..valid.len())] = rng.random();
        }
        match bed.exchange(&connection, request) {
            Ok(_) => answered += 1,
            Err(quic::Error::Reset { .. }) => {}
            Err(_) => connection = bed.connect_raw(),
        }
    }
    assert!(!PANICKED.get());
    assert!((10..390).contains(&answered), "{answered}");
}

#[test]
fn goaway_names_the_first_request_that_is_refused() {
    let mut bed = Bed::new();
    let connection = bed.connect_raw();
    let (core, stop) = (bed.core.clone(), bed.stop.take());
    bed.run(async move {
        let accepted = start(&connection, head("GET", "/sleep/1", &[]))
            .await
            .unwrap();
        core.sleep(100 * MILLISECOND).await;
        drop(stop);
        core.sleep(100 * MILLISECOND).await;
        let refused = start(&connection, head("GET", "/who", &[])).await.unwrap();
        assert_eq!(read_raw(refused).await, reset(Code::H3_REQUEST_REJECTED));
        assert!(read_raw(accepted).await.unwrap().ends_with(b"awake"));
        assert_closed(connection.closed().await, Code::H3_NO_ERROR);

        let (mut control, mut bytes) = (connection.accept_uni().await.unwrap(), Vec::new());
        while let Ok(chunk) = control.read().await {
            bytes.extend_from_slice(&chunk.expect("a control stream never ends"));
        }
        assert!(bytes.ends_with(b"\x07\x01\x04"), "{bytes:x?}");
    });
}

#[test]
fn in_early_data_only_safe_methods_run_before_the_handshake_ends() {
    let mut bed = Bed::with_early_data(true);
    bed.assert_serves(Via::Http3);
    let connection = bed.connect_raw();
    assert!(!connection.is_established());
    let responses = ["GET", "POST"].map(|method| {
        let connection = connection.clone();
        bed.core.spawn(async move {
            read_raw(start(&connection, head(method, "/sleep/0", &[])).await?).await
        })
    });
    bed.simulation.run(25 * MILLISECOND);
    assert_eq!(bed.seen.requests.get(), 2);
    for response in responses {
        assert!(bed.run(response).unwrap().ends_with(b"awake"));
    }
}

/// What our client makes of a response stream.
fn fetch_from(response: Vec<u8>) -> io::Result<Bytes> {
    let (mut simulation, server, core) = Simulation::pair(1, &Stack::builder(), MILLISECOND);
    let (server_tls, tls) = tls();
    let listener = server
        .listen_quic(SERVER, &server_tls.with_protocols(["h3"]))
        .unwrap();
    server.spawn(async move {
        let connection = listener.accept().await.unwrap();
        let (mut send, _request) = connection.accept_bi().await.unwrap();
        _ = send.write(response).await;
        drop(send);
        connection.closed().await
    });
    simulation.block_on(&server, async move {
        fetch(
            &mut Client::connect(&core, SERVER, Via::Http3.transport(&tls)).await?,
            get("/"),
        )
        .await
    })
}

#[test]
fn the_client_skips_interim_responses_and_empty_frames() {
    let response = [
        fields(&[(":status", "103")]),
        fields(&[(":status", "200")]),
        frame(DATA, b""),
        frame(DATA, b"whole"),
    ];
    assert_eq!(fetch_from(response.concat()).unwrap(), "whole");
}

#[test]
fn the_client_names_what_is_wrong_with_a_response() {
    let ok = |length| fields(&[(":status", "200"), ("content-length", length)]);
    let cases = [
        ([ok("9"), frame(DATA, b"short")].concat(), "4 bytes short"),
        ([ok("1"), frame(DATA, b"long")].concat(), "longer than"),
        (
            [ok("3"), b"\0\x05abc".to_vec()].concat(),
            "in the middle of",
        ),
        (ok("many"), "not one number"),
        (b"\x01\xbf\xff\xff\xff".to_vec(), "over 65536 bytes"),
        (frame(DATA, b"first"), "not headers"),
    ];
    for (response, cause) in cases {
        let error = fetch_from(response).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
