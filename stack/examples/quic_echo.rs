//! A QUIC echo server paced at 8 Mbit/s, and a client that times one megabyte through it.

use carousel_net::quic::{Connection, Error};
use carousel_net::{BoxError, ClientTls, Rate, ServerTls, Stack};

fn main() -> Result<(), BoxError> {
    let server = ServerTls::self_signed(["localhost"])?.with_protocols(["echo"]);
    let client = ClientTls::from_pem(server.certificate_pem().as_bytes())?.with_protocols(["echo"]);
    Ok(Stack::builder().run(|core| async move {
        let listener = core.listen_quic("127.0.0.1:0".parse()?, &server)?;
        let (address, spawner) = (listener.local_addr(), core.clone());
        core.spawn(async move {
            while let Ok(connection) = listener.accept().await {
                connection.set_pace(Rate::from_mbit(8));
                spawner.spawn(echo(connection));
            }
        });

        let connection = core.connect_quic(address, "localhost", &client).await?;
        let (mut send, mut receive) = connection.open_bi().await?;
        core.spawn(async move { send.write(vec![7; 1_000_000]).await });
        let (start, mut length) = (core.now(), 0);
        while let Some(bytes) = receive.read().await? {
            length += bytes.len();
        }
        println!("{length} bytes came back in {:.2?}", core.now() - start);
        Ok(())
    })?)
}

async fn echo(connection: Connection) -> Result<(), Error> {
    let (mut send, mut receive) = connection.accept_bi().await?;
    while let Some(bytes) = receive.read().await? {
        send.write(bytes).await?;
    }
    send.finish().await
}
