//! Carousel at both ends, paced at a rate that the exchanges stay under.

use std::net::SocketAddr;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use carousel_net::{BoxError, Builder, ClientTls, Core, Policy, Rate, ServerTls, Stack};
use futures_util::{AsyncReadExt, AsyncWriteExt};

use crate::{Identity, LOOPBACK, MESSAGE, time};

fn stack() -> Builder {
    Stack::builder().policy(Policy::new().with_pace(Rate::from_mbit(200)))
}

pub(crate) fn tcp_server(_: &Identity, tell: Sender<SocketAddr>) -> Result<(), BoxError> {
    Ok(stack().run(|core| async move {
        let listener = core.listen_tcp(LOOPBACK)?;
        tell.send(listener.local_addr())?;
        let (mut stream, mut message) = (listener.accept().await?, [0; MESSAGE]);
        while stream.read_exact(&mut message).await.is_ok() {
            stream.write_all(&message).await?;
        }
        Ok(())
    })?)
}

pub(crate) fn tcp_client(_: &Identity, address: SocketAddr) -> Result<Vec<Duration>, BoxError> {
    client(move |core| async move {
        let (mut stream, mut message) = (core.connect_tcp(address).await?, [0; MESSAGE]);
        time(async || {
            stream.write_all(&message).await?;
            Ok(stream.read_exact(&mut message).await?)
        })
        .await
    })
}

pub(crate) fn quic_server(identity: &Identity, tell: Sender<SocketAddr>) -> Result<(), BoxError> {
    let (cert, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
    let tls = ServerTls::from_pem(cert.as_bytes(), key.as_bytes())?;
    Ok(stack().run(|core| async move {
        let listener = core.listen_quic(LOOPBACK, &tls)?;
        tell.send(listener.local_addr())?;
        let (mut send, mut receive) = listener.accept().await?.accept_bi().await?;
        let mut message = [0; MESSAGE];
        while receive.read_exact(&mut message).await.is_ok() {
            send.write_all(&message).await?;
        }
        Ok(())
    })?)
}

pub(crate) fn quic_client(
    identity: &Identity,
    address: SocketAddr,
) -> Result<Vec<Duration>, BoxError> {
    let tls = ClientTls::from_pem(identity.cert.pem().as_bytes())?;
    client(move |core| async move {
        let connection = core.connect_quic(address, "localhost", &tls).await?;
        let ((mut send, mut receive), mut message) = (connection.open_bi().await?, [0; MESSAGE]);
        time(async || {
            send.write_all(&message).await?;
            Ok(receive.read_exact(&mut message).await?)
        })
        .await
    })
}

fn client<F: Future<Output = Result<Vec<Duration>, BoxError>> + 'static>(
    main: impl FnOnce(Core) -> F + Clone + Send + 'static,
) -> Result<Vec<Duration>, BoxError> {
    let (sender, times) = mpsc::channel();
    stack().run(|core| async move { Ok(sender.send(main(core).await?)?) })?;
    Ok(times.recv()?)
}
