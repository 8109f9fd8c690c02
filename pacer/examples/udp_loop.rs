//! The pacer alone: two flows share a plain UDP socket for a second, at 2 and 8 Mbit/s.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{io, thread};

use carousel_pacer::{FlowKey, Policy, Protocol, Rate, Shaper, ShaperConfig, Timestamp, Usage};

const PACKET: usize = 1000;

fn main() -> io::Result<()> {
    let (socket, sink) = (
        UdpSocket::bind("127.0.0.1:0")?,
        UdpSocket::bind("127.0.0.1:0")?,
    );
    let (peer, start) = (sink.local_addr()?, Instant::now());
    let clock = || Timestamp::ZERO + start.elapsed();

    let mut shaper = Shaper::new(ShaperConfig::new(), &Policy::new());
    let key = FlowKey::new(Protocol::Udp, peer.ip(), socket.local_addr()?.port());
    for (tag, mbit) in [(0, 2), (1, 8)] {
        let flow = shaper.add_flow(clock(), tag, key);
        shaper.set_packet_size(flow, PACKET);
        shaper.set_pace(clock(), flow, Some(Rate::from_mbit(mbit)));
        shaper.set_backlogged(clock(), flow, true);
    }

    let mut sent = [0; 2];
    while start.elapsed() < Duration::from_secs(1) {
        let now = clock();
        shaper.begin_batch();
        while let Some(departure) = shaper.next(now) {
            let packets = departure.budget / PACKET;
            for _ in 0..packets {
                sent[departure.tag] += socket.send_to(&[0; PACKET], peer)?;
            }
            shaper.sealed(
                now,
                departure.flow,
                Usage::new(departure.budget, packets),
                true,
            );
            // A blocking send is its own completion.
            shaper.complete(now, departure.flow);
        }
        if let Some(next) = shaper.next_departure() {
            thread::sleep(next.duration_since(clock()));
        }
    }
    println!("Sent {} and {} bytes", sent[0], sent[1]);
    Ok(())
}
