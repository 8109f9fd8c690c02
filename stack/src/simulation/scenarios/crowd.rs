//! A core with many connections: how often it wakes.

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
