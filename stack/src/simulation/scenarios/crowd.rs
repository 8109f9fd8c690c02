//! A core with many connections: how often it wakes, and what it reads when it cannot keep up.

use crate::simulation::*;

/// Each acknowledgement moves a connection's loss timer on, and leaves its old time in the wheel.
#[test]
fn a_crowds_timers_add_few_wake_ups_to_its_departures() {
    let (mut simulation, server, client) =
        Simulation::pair(1, &paced(Rate::from_kbit(500)), Duration::ZERO);
    let (server_tls, client_tls) = tls();
    let listener = server.listen_quic(SERVER, &server_tls).unwrap();
    let home = server.clone();
    simulation.block_on(&server, async move {
        for _ in 0..100 {
            let connecting = client.connect_quic(SERVER, NAME, &client_tls);
            let (far, near) = (connecting.await.unwrap(), listener.accept().await.unwrap());
            flood(&home, &near, &far);
            home.sleep(Duration::from_micros(460)).await;
        }
    });
    simulation.run(2 * SECOND);

    let (end, mut by_departure, mut by_timer) = (simulation.now() + SECOND, 0, 0);
    while simulation.now() < end {
        let next = simulation.runtimes[0].deadline().unwrap();
        let departure = server.engine().shaper.next_departure();
        by_departure += u32::from(departure == Some(next));
        by_timer += u32::from(departure != Some(next));
        simulation.run(next.duration_since(simulation.now()));
    }
    assert!(by_timer * 10 < by_departure, "{by_timer}, {by_departure}");
}

#[test]
fn after_many_departures_a_turn_reads_more_than_one_batch() {
    let (mut simulation, server, client) =
        Simulation::pair(1, &paced(Rate::from_mbit(100)), Duration::ZERO);
    let listener = server.listen_tcp(SERVER).unwrap();
    let (home, away) = (server.clone(), client.clone());
    let askers = simulation.block_on(&server, async move {
        let mut askers = Vec::new();
        for _ in 0..300 {
            let (mut far, piece) = (away.connect_tcp(SERVER).await.unwrap(), content(20_000));
            let mut near = listener.accept().await.unwrap();
            home.spawn(async move { while near.write(piece.clone()).await.is_ok() {} });
            away.spawn(async move { while far.read().await.is_ok() {} });
        }
        for _ in 0..80 {
            let asker = away.connect_tcp(SERVER).await.unwrap();
            askers.push((asker, listener.accept().await.unwrap()));
        }
        askers
    });

    let (mut askers, _asked): (Vec<_>, Vec<_>) = askers.into_iter().unzip();

    // Each turn of the server's takes 50 µs, in which the client answers all that it got. Before
    // the last one it also sends more requests than a batch holds.
    for turn in 0..300 {
        let now = simulation.now() + Duration::from_micros(50);
        simulation.time.set(now);
        for mut asker in askers.extract_if(.., |_| turn == 299) {
            client.spawn(async move { asker.write("a request").await });
        }
        let is_due = |deadline: Option<Timestamp>| deadline.is_some_and(|at| at <= now);
        while is_due(simulation.runtimes[1].deadline()) {
            simulation.runtimes[1].turn();
        }
        simulation.runtimes[0].turn();
        assert!(!is_due(server.engine().driver.deadline()), "turn {turn}");
    }
}
