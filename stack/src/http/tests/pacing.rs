//! Responses leave at their pace.

use super::*;
use crate::simulation::Wire;

#[test]
fn a_handler_sets_the_pace_on_the_wire() {
    for &via in ALL {
        for path in ["/endless/300?5", "/endless/65536?5", "/bytes/5000000?5"] {
            println!("{path} via {via:?}");
            let mut bed = Bed::new();
            let response = bed.open(via, path);
            bed.core.spawn(discard(response));
            bed.simulation.run(SECOND);
            let wire = Wire::record(&mut bed.simulation, A[0], 4 * SECOND);
            wire.assert_rate(Rate::from_mbit(5), 0.003);
            assert!(wire.peak(MILLISECOND) <= 3100, "{}", wire.peak(MILLISECOND));
        }
    }
}

#[test]
fn what_waits_for_its_turn_is_the_services_own_memory() {
    for &via in ALL {
        let mut bed = Bed::new();
        // The send queue takes it all at once, so a copy would have freed it by now.
        let response = bed.open(via, "/owned/15000?1");
        assert_eq!(bed.alive(), 1, "via {via:?}");
        assert!(bed.run(read(response)).unwrap() == content(15_000));
        bed.simulation.run(SECOND);
        assert_eq!(bed.alive(), 0, "via {via:?}");
    }
}

#[test]
fn a_request_under_its_rate_takes_one_round_trip() {
    for &via in ALL {
        let mut bed = Bed::new();
        let mut client = bed.connect(via);
        bed.simulation.run(SECOND);
        let start = bed.simulation.now();
        bed.run(async move { fetch(&mut client, get("/bytes/100?100")).await.unwrap() });
        let took = bed.simulation.now().duration_since(start);
        assert!(took < 21 * MILLISECOND, "{took:?} via {via:?}");
    }
}

#[test]
fn a_peer_gives_its_connections_measurements_until_it_ends() {
    for &via in ALL {
        let (mut simulation, home, core) = Simulation::pair(1, &Stack::builder(), 20 * MILLISECOND);
        let (server_tls, tls) = tls();
        let mut server = Server::new(&home);
        server.listen(PLAIN).unwrap();
        server.listen_tls(SERVER, &server_tls).unwrap();
        let (sender, mut peers) = futures_channel::mpsc::unbounded();
        home.spawn(
            server.serve(tower::service_fn(move |mut request: Request<Body>| {
                let peer = request.extensions_mut().remove::<Peer>().unwrap();
                peer.set_pace(Rate::from_mbit(1));
                sender.unbounded_send(peer).unwrap();
                async { io::Result::Ok(Response::new(Body::from(content(50_000)))) }
            })),
        );
        let address = if via == Via::Plain { PLAIN } else { SERVER };
        simulation.block_on(&home, async move {
            let client = Client::connect(&core, address, via.transport(&tls)).await;
            let mut client = client.unwrap();
            fetch(&mut client, get("/")).await.unwrap();
            let peer = futures_util::StreamExt::next(&mut peers).await.unwrap();
            let stats = peer.stats().await.unwrap();
            assert_eq!(stats.rate, Some(Rate::from_mbit(1)), "via {via:?}");
            assert!((50_000..60_000).contains(&stats.sent_bytes), "{stats:?}");
            assert!((20..25).contains(&stats.rtt.as_millis()), "{stats:?}");
            drop(client);
            core.sleep(10 * SECOND).await;
            assert!(peer.stats().await.is_none(), "via {via:?}");
        });
    }
}

#[test]
fn a_slow_pace_is_not_a_stall() {
    for &via in ALL {
        let (mut simulation, home, core) = Simulation::pair(1, &Stack::builder(), 20 * MILLISECOND);
        let (server_tls, tls) = tls();
        let mut server = Server::new(&home);
        let address = match via {
            Via::Plain => server.listen(PLAIN),
            _ => server.listen_tls(SERVER, &server_tls),
        };
        home.spawn(
            server.serve(tower::service_fn(async |request: Request<Body>| {
                request
                    .extensions()
                    .get::<Peer>()
                    .unwrap()
                    .set_pace(Rate::from_kbit(4));
                io::Result::Ok(Response::new(Body::from(content(200_000))))
            })),
        );
        let body = simulation.block_on(&home, async move {
            let mut client = Client::connect(&core, address.unwrap(), via.transport(&tls)).await?;
            fetch(&mut client, get("/")).await
        });
        assert!(body.unwrap() == content(200_000), "via {via:?}");
    }
}

#[test]
fn a_handler_sets_the_class_on_the_wire() {
    let rate = Rate::from_mbit(6);
    let policy = crate::Policy::new().with_classes([crate::Class::new("gold").with_rate(rate)]);
    let builder = Stack::builder().policy(policy.unwrap());
    for &via in ALL {
        let (mut simulation, home, core) = Simulation::pair(1, &builder, 20 * MILLISECOND);
        let (server_tls, tls) = tls();
        let mut server = Server::new(&home);
        let address = match via {
            Via::Plain => server.listen(PLAIN),
            _ => server.listen_tls(SERVER, &server_tls),
        };
        let service = tower::service_fn(async |request: Request<Body>| {
            let peer = request.extensions().get::<Peer>().unwrap();
            assert!(peer.set_class("lead").is_err());
            let body = Body::from(content(3_000_000));
            peer.set_class("gold").map(|()| Response::new(body))
        });
        home.spawn(server.serve(service));
        home.spawn(async move {
            let mut client = Client::connect(&core, address.unwrap(), via.transport(&tls)).await?;
            fetch(&mut client, get("/")).await
        });
        simulation.run(SECOND);
        Wire::record(&mut simulation, SERVER.ip(), 2 * SECOND).assert_rate(rate, 0.01);
    }
}
