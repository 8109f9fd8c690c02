//! The proxy in front of nginx.

use std::io::Read;
use std::thread::sleep;
use std::time::{Duration, Instant};

use carousel_lab::{Bed, Client, Protocol, SERVER_V4, Server, Site};

use crate::support::{TIMED, UPSTREAM, curl, seconds, send, start_curl, start_nginx};

#[test]
fn files_and_ranges_arrive_whole_over_every_version_on_pooled_connections() {
    let (bed, site) = (Bed::new(), Site::new());
    let content = site.add_random("file", 700_000);
    let _nginx = start_nginx(&bed.server, &site, "add_header Line $connection;");
    let proxy = Server::proxy(&bed.server, &site, SERVER_V4, UPSTREAM, &[]);
    for protocol in Protocol::ALL {
        assert!(Client::new(&bed.client, &proxy, protocol).fetch("file") == content);
    }
    let client = Client::new(&bed.client, &proxy, Protocol::Http2);
    assert!(client.flag("-r1000-1999").fetch("file") == content[1000..2000]);
    let head = curl(&bed.client, "-I http://192.0.2.1:8080/file");
    assert!(head.contains("content-length: 700000\r\n"), "{head}");
    assert!(head.contains("line: 1\r\n"), "{head}");
}

#[test]
fn the_upstream_can_lower_the_pace_and_choose_a_class_unseen() {
    let (bed, site) = (Bed::new(), Site::new());
    site.add_random("file", 250_000);
    let policy = site.beside("policy.toml");
    std::fs::write(&policy, "egress.class = { name = 'slow', pace = '1Mbit' }").unwrap();
    let fields = "add_header Carousel-Pace $arg_pace; add_header X-Accel-Limit-Rate $arg_rate;
                  add_header Carousel-Class $arg_class;";
    let _nginx = start_nginx(&bed.server, &site, fields);
    let flags = [
        "--response-pace=4Mbit",
        "--policy",
        policy.to_str().unwrap(),
    ];
    let _proxy = Server::proxy(&bed.server, &site, SERVER_V4, UPSTREAM, &flags);
    let url = "http://192.0.2.1:8080/file";
    let cases = [
        ("pace=1Mbit", 2.0),
        ("rate=125000", 2.0),
        ("class=slow", 2.0),
        ("pace=1Gbit", 0.5),
        ("rate=off", 0.5),
    ];
    let start = |(query, time)| {
        (
            start_curl(&bed.client, &format!("{TIMED} {url}?{query}")),
            query,
            time,
        )
    };
    for (curl, query, expected) in cases.map(start) {
        let took = seconds(curl);
        assert!(
            (0.9 * expected..expected + 1.2).contains(&took),
            "{query}: {took}"
        );
    }
    let head = curl(
        &bed.client,
        &format!("-I {url}?pace=1Mbit&rate=5&class=slow"),
    );
    assert!(
        !head.contains("carousel-") && !head.contains("x-accel"),
        "{head}"
    );
}

#[test]
fn memory_is_flat_under_a_body_of_10_gb_and_a_slow_reader() {
    let (bed, site) = (Bed::new(), Site::new());
    site.add_sparse("huge", 10_000_000_000);
    let _nginx = start_nginx(&bed.server, &site, "");
    let proxy = Server::proxy(&bed.server, &site, SERVER_V4, UPSTREAM, &[]);
    let mut stream = send(
        &bed.client,
        proxy.plain(),
        "GET /huge HTTP/1.1\r\nHost: a\r\n\r\n",
    );
    let mut buffer = vec![0; 1 << 20];
    stream.read_exact(&mut buffer).unwrap();
    let (before, start) = (proxy.process.resident_bytes(), Instant::now());
    while start.elapsed() < Duration::from_secs(3) {
        stream.read_exact(&mut buffer).unwrap();
        sleep(Duration::from_millis(100));
    }
    let growth = proxy.process.resident_bytes().saturating_sub(before);
    // 30 MB were read, and the heap grows by huge pages of 2 MiB.
    assert!(growth < 5 << 20, "{growth} bytes");
}

#[test]
fn an_https_upstream_is_verified() {
    let (bed, site, stranger) = (Bed::new(), Site::new(), Site::new());
    let content = site.add_random("file", 300_000);
    let tls = "listen 127.0.0.1:9443 ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;";
    let _nginx = start_nginx(&bed.server, &site, tls);
    let proxy = |trusted: &Site| {
        let flag = format!("--upstream-cacert={}", trusted.cert().display());
        Server::proxy(
            &bed.server,
            &site,
            SERVER_V4,
            "https://localhost:9443",
            &[&flag],
        )
    };
    assert!(Client::new(&bed.client, &proxy(&site), Protocol::Http3).fetch("file") == content);
    let mut doubter = proxy(&stranger);
    assert!(curl(&bed.client, "http://192.0.2.1:8080/file").starts_with("502"));
    doubter.process.wait_for("certificate");
}
