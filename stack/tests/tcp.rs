//! TCP and TLS on kernel sockets, in real time.

use std::io::{Read, Write};
use std::net::{self, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use carousel_net::{ClientTls, Error, Rate, ServerTls, Stack};

fn loopback() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

#[test]
fn a_kernel_client_gets_its_echo_no_faster_than_the_pace() {
    let run = Stack::builder().run(|core| async move {
        let listener = core.listen_tcp(loopback())?;
        let mut client = net::TcpStream::connect(listener.local_addr())?;
        let client = thread::spawn(move || {
            let (start, mut echo) = (Instant::now(), Vec::new());
            client.write_all(b"ping").unwrap();
            client.read_to_end(&mut echo).unwrap();
            (echo, start.elapsed())
        });
        let mut stream = listener.accept().await?;
        stream.set_pace(Rate::from_mbit(16));
        let request = stream.read().await?.unwrap();
        stream.write(request.repeat(250_000)).await?;
        stream.finish().await?;
        let (echo, took) = client.join().unwrap();
        assert!(echo == b"ping".repeat(250_000));
        assert!(took > Duration::from_millis(400), "{took:?}");
        Ok(())
    });
    run.unwrap();
}

#[test]
fn tls_carries_bytes_and_agrees_a_protocol() {
    let run = Stack::builder().run(|core| async move {
        let server = ServerTls::self_signed(["localhost"])?.with_protocols(["b"]);
        let client =
            ClientTls::from_pem(server.certificate_pem().as_bytes())?.with_protocols(["a", "b"]);
        let listener = core.listen_tls(loopback(), &server)?;
        let address = listener.local_addr();
        core.spawn(async move { listener.accept().await?.write(vec![7; 5_000_000]).await });
        let mut stream = core.connect_tls(address, "localhost", &client).await?;
        assert_eq!(stream.protocol().await?.unwrap(), b"b");
        let mut received = Vec::new();
        while let Some(bytes) = stream.read().await? {
            received.extend_from_slice(&bytes);
        }
        assert!(received == vec![7; 5_000_000]);
        Ok(())
    });
    run.unwrap();
}

#[test]
fn a_busy_port_stops_every_core_and_names_the_cause() {
    let taken = net::TcpListener::bind(loopback()).unwrap();
    let address = taken.local_addr().unwrap();
    let run = Stack::builder().cores(2).run(move |core| async move {
        if core.index() == 1 {
            core.listen_tcp(address)?;
        }
        std::future::pending().await
    });
    let error = run.unwrap_err();
    assert!(matches!(error, Error::Listen { .. }), "{error}");
    assert!(error.to_string().contains("in use"), "{error}");
}
