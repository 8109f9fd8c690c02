//! HTTP/3 on a QUIC connection that the application has in hand.

use super::*;
use crate::Cipher;

#[test]
fn a_connection_is_served_through_a_migration_until_its_future_is_dropped() {
    let (mut simulation, home, core) = Simulation::pair(1, &Stack::builder(), 20 * MILLISECOND);
    let (server_tls, tls) = tls();
    let server_tls = server_tls.with_protocols(["other", "h3"]);
    let listener = home
        .listen_quic(SERVER, &server_tls.with_preferred_cipher(Cipher::ChaCha20))
        .unwrap();
    let state = home.clone();
    let service = tower::service_fn(move |request| answer(state.clone(), Rc::default(), request));
    let served = home.clone().spawn(async move {
        let connection = listener.accept().await.unwrap();
        let serving = serve_quic(connection.clone(), service);
        home.timeout(2 * SECOND, serving).await.unwrap_err();
        connection.peer_addr()
    });

    simulation.block_on(&core.clone(), async move {
        let transport = Via::Http3.transport(&tls.with_preferred_cipher(Cipher::ChaCha20));
        let mut client = Client::connect(&core, SERVER, transport).await.unwrap();
        let response = client.send(get("/bytes/200000")).await.unwrap();
        let moved = client.quic().unwrap().migrate().unwrap();
        assert!(read(response).await.unwrap() == content(200_000));
        client.send(get("/hang")).await.unwrap_err();
        assert_eq!(served.await, moved);
        let end = client.quic().unwrap().closed().await;
        assert!(matches!(end, crate::quic::Error::Closed { .. }), "{end}");
    });
}
