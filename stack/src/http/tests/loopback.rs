//! An axum router on kernel sockets.

use std::thread;
use std::time::Instant;

use axum::routing::post;
use axum::{Extension, Router};
use futures_util::future::try_join;

use super::*;

/// Echoes at 16 Mbit/s. It reads the body and sets the pace on another thread.
async fn echo(Extension(peer): Extension<Peer>, body: axum::body::Body) -> Bytes {
    let (sender, bytes) = oneshot::channel();
    thread::spawn(move || {
        peer.set_pace(Rate::from_mbit(16));
        sender.send(
            futures_executor::block_on(body.collect())
                .unwrap()
                .to_bytes(),
        )
    });
    bytes.await.unwrap()
}

#[test]
fn a_router_is_served_at_its_pace_in_every_version() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let (server_tls, tls) = tls();
        let main = async move |core: Core| {
            let mut server = Server::new(&core);
            let plain = server.listen(address.parse()?)?;
            let secure = server.listen_tls(address.parse()?, &server_tls)?;
            let (stop, stopped) = oneshot::channel::<()>();
            let router = Router::new().route("/echo", post(echo));
            let serving = async { Ok(server.serve_until(router, stopped, GRACE).await?) };
            let fetching = async {
                for &via in ALL {
                    let address = if via == Via::Plain { plain } else { secure };
                    let mut client = Client::connect(&core, address, via.transport(&tls)).await?;
                    let start = Instant::now();
                    let response = client
                        .send(request(Method::POST, "/echo", content(400_000)))
                        .await?;
                    assert_eq!(response.version(), via.version());
                    assert!(read(response).await? == content(400_000));
                    assert!(start.elapsed() > 180 * MILLISECOND, "via {via:?}");
                }
                drop(stop);
                Ok::<_, BoxError>(())
            };
            core.timeout(60 * SECOND, try_join(serving, fetching))
                .await?
                .map(drop)
        };
        Stack::builder().run(main).unwrap();
    }
}
