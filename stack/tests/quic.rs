//! QUIC on kernel sockets, in real time.

use std::io::ErrorKind;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use carousel_net::{ClientTls, Rate, ServerTls, Stack};

#[test]
fn a_paced_download_survives_moves_between_cores() {
    for host in ["127.0.0.1:0", "[::1]:0"] {
        let server = ServerTls::self_signed(["localhost"]).unwrap();
        let client = ClientTls::from_pem(server.certificate_pem().as_bytes()).unwrap();
        let run = Stack::builder().cores(2).run(move |core| async move {
            let listener = core.listen_quic(host.parse()?, &server)?;
            let address = listener.local_addr();
            core.spawn(async move {
                let connection = listener.accept().await.unwrap();
                connection.set_pace(Rate::from_mbit(40));
                let mut stream = connection.open_uni().await.unwrap();
                stream.write(vec![7; 3_000_000]).await.unwrap();
                stream.finish().await
            });
            if core.index() == 1 {
                return std::future::pending().await;
            }
            // A core that binds late changes where the kernel sends a handshake's packets.
            core.sleep(Duration::from_millis(300)).await;
            let start = Instant::now();
            let connection = core.connect_quic(address, "localhost", &client).await?;
            let (mut stream, mut received) = (connection.accept_uni().await?, Vec::new());
            while let Some(bytes) = stream.read().await? {
                if (received.len() + bytes.len()) >> 19 != received.len() >> 19 {
                    connection.migrate()?;
                }
                received.extend_from_slice(&bytes);
            }
            assert!(received == vec![7; 3_000_000]);
            assert!(start.elapsed() > Duration::from_millis(500));
            // An error is what stops the other core.
            Err("done".into())
        });
        assert_eq!(run.unwrap_err().to_string(), "done");
    }
}

#[test]
fn a_closed_port_is_refused_at_once() {
    let address = UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let run = Stack::builder().run(move |core| async move {
        let refused = core
            .connect_quic(address, "localhost", &ClientTls::insecure())
            .await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        Ok(())
    });
    run.unwrap();
}
