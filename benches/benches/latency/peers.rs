//! Plain tokio and quinn, each on a current-thread runtime, which is their quickest for this.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use carousel_net::BoxError;
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{ClientConfig, Endpoint, ServerConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime;

use crate::{Identity, LOOPBACK, MESSAGE, time};

pub(crate) fn in_tokio<T>(main: impl Future<Output = Result<T, BoxError>>) -> Result<T, BoxError> {
    runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(main)
}

pub(crate) fn tcp_server(_: &Identity, tell: Sender<SocketAddr>) -> Result<(), BoxError> {
    in_tokio(async {
        let listener = TcpListener::bind(LOOPBACK).await?;
        tell.send(listener.local_addr()?)?;
        let (mut stream, mut buffer) = (listener.accept().await?.0, [0; 2 * MESSAGE]);
        stream.set_nodelay(true)?;
        // A short read spares tokio the system call that would find the socket empty.
        while let length @ 1.. = stream.read(&mut buffer).await? {
            stream.write_all(&buffer[..length]).await?;
        }
        Ok(())
    })
}

pub(crate) fn tcp_client(_: &Identity, address: SocketAddr) -> Result<Vec<Duration>, BoxError> {
    in_tokio(async {
        let (mut stream, mut buffer) = (TcpStream::connect(address).await?, [0; 2 * MESSAGE]);
        stream.set_nodelay(true)?;
        time(async || {
            stream.write_all(&buffer[..MESSAGE]).await?;
            assert_eq!(stream.read(&mut buffer).await?, MESSAGE);
            Ok(())
        })
        .await
    })
}

pub(crate) fn quic_server(identity: &Identity, tell: Sender<SocketAddr>) -> Result<(), BoxError> {
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let config = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    in_tokio(async {
        let endpoint = Endpoint::server(config, LOOPBACK)?;
        tell.send(endpoint.local_addr()?)?;
        let connection = endpoint.accept().await.ok_or("no client")?.await?;
        let ((mut send, mut receive), mut message) = (connection.accept_bi().await?, [0; MESSAGE]);
        while receive.read_exact(&mut message).await.is_ok() {
            send.write_all(&message).await?;
        }
        Ok(())
    })
}

pub(crate) fn quic_client(
    identity: &Identity,
    address: SocketAddr,
) -> Result<Vec<Duration>, BoxError> {
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone())?;
    let config = ClientConfig::with_root_certificates(Arc::new(roots))?;
    in_tokio(async {
        let endpoint = Endpoint::client(LOOPBACK)?;
        let connection = endpoint.connect_with(config, address, "localhost")?.await?;
        let ((mut send, mut receive), mut message) = (connection.open_bi().await?, [0; MESSAGE]);
        let times = time(async || {
            send.write_all(&message).await?;
            Ok(receive.read_exact(&mut message).await?)
        });
        let times = times.await;
        connection.close(0u8.into(), b"");
        endpoint.wait_idle().await;
        times
    })
}
