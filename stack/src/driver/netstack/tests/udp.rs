//! Ports, datagrams and completions.

use std::io::ErrorKind;
use std::net::SocketAddr;

use carousel_pacer::{Rate, Timestamp};
use quinn_proto::EcnCodepoint;

use crate::device::drops::Loss;
use crate::driver::{Event, Ticket};
use crate::simulation::network::HostSetup;
use crate::simulation::network::bed::{A, B, Bed, C, MILLISECOND, PORT, SECOND};

#[test]
fn a_burst_is_cut_into_datagrams_over_both_versions() {
    for peer in B {
        let mut bed = Bed::pair();
        let mut sender = bed.connect(0, peer);
        sender.header.stride = 1001;
        sender.header.ecn = Some(EcnCodepoint::Ect1);
        let payload: Vec<u8> = (0..64_000u32).map(|i| (i % 251) as u8).collect();
        bed.send(&sender, &payload);
        bed.run(MILLISECOND);

        let datagrams = bed.datagrams();
        let received = datagrams.iter().map(|(_, it)| &it.payload[..]);
        assert!(received.eq(payload.chunks(1001)));
        for (_, it) in datagrams {
            let expected = (sender.local, Some(peer), sender.header.ecn);
            assert_eq!((it.peer, it.local, it.ecn), expected);
        }
        assert_eq!(bed.completions().len(), 1);
    }
}

#[test]
fn a_slow_device_stops_the_sender_and_completes_as_frames_leave() {
    let mut bed = Bed::pair();
    let mut sender = bed.connect(0, B[0]);
    bed.send(&sender, b"finds the neighbour");
    bed.run(MILLISECOND);
    bed.events.clear();

    // A frame of 1,000 bytes takes a millisecond.
    bed.network
        .set_transmit_rate(A[0], Some(Rate::from_mbit(8)));
    sender.header.stride = 958;
    for ticket in 1..=3 {
        sender.header.ticket = Some(Ticket(ticket));
        bed.send(&sender, &[0; 50 * 958]);
    }
    assert!(!bed.cores[0].has_room());
    let start = bed.now;
    bed.run(SECOND);

    let expected = [1, 2, 3].map(|n| (start + 50 * MILLISECOND * n, Ticket(n.into())));
    assert_eq!(bed.completions(), expected);
    assert_eq!(bed.datagrams().len(), 150);
    assert!(bed.cores[0].has_room());
}

#[test]
fn a_stalled_device_drops_only_what_has_no_ticket() {
    let mut bed = Bed::pair();
    let paced = bed.connect(0, B[0]);
    let mut unpaced = paced;
    unpaced.header.ticket = None;
    bed.send(&unpaced, b"u");
    bed.run(MILLISECOND);

    bed.network
        .set_transmit_rate(A[0], Some(Rate::from_mbit(8)));
    (0..5000).for_each(|_| bed.send(&unpaced, b"u"));
    bed.send(&paced, b"paced");
    bed.run(SECOND);

    let dropped = bed.network.dropped(A[0], Loss::Overrun) as usize;
    assert!(dropped > 0);
    assert_eq!(bed.datagrams().len(), 5002 - dropped);
    assert_eq!(bed.datagrams().last().unwrap().1.payload, "paced");
}

#[test]
fn a_datagram_past_the_mtu_completes_without_leaving() {
    let mut bed = Bed::pair();
    let mut sender = bed.connect(0, B[1]);
    for size in [1453, 1452] {
        sender.header.stride = size;
        bed.send(&sender, &vec![0; size]);
    }
    bed.run(MILLISECOND);
    assert_eq!(bed.datagrams().len(), 1);
    assert_eq!(bed.completions().len(), 2);
    assert_eq!(bed.network.dropped(A[0], Loss::Undeliverable), 1);
}

#[test]
fn a_closed_port_refuses_at_a_bounded_rate() {
    for peer in A {
        let mut bed = Bed::pair();
        let sender = bed.connect(1, peer);
        (0..200).for_each(|_| bed.send(&sender, b"anyone?"));
        bed.run(SECOND);
        let refusals = bed.events.iter().filter(|seen| {
            matches!(&seen.event, Event::Unreachable(socket, error)
                if *socket == sender.header.socket && error.kind() == ErrorKind::ConnectionRefused)
        });
        assert_eq!(refusals.count(), 50);
    }
}

#[test]
fn an_absent_neighbour_is_unreachable_after_three_seconds() {
    for peer in C {
        let mut bed = Bed::pair();
        let (tap, sender) = (bed.network.tap(), bed.connect(0, peer));
        bed.send(&sender, b"anyone?");
        bed.run(10 * SECOND);

        assert_eq!(tap.take().len(), 3);
        assert_eq!(
            bed.completions(),
            [(Timestamp::ZERO + 3 * SECOND, Ticket(0))]
        );
        assert!(matches!(&bed.events[0].event,
            Event::Unreachable(_, error) if error.kind() == ErrorKind::HostUnreachable));
    }
}

#[test]
fn binding_needs_an_address_of_ours_and_a_free_port() {
    let mut bed = Bed::pair();
    let mut bind = |ip| bed.cores[0].bind_udp(SocketAddr::new(ip, PORT));
    let foreign = bind(B[0]).unwrap_err();
    assert!(
        foreign
            .to_string()
            .ends_with("use 192.0.2.1 or 2001:db8::1")
    );

    let (socket, _) = bind(A[0]).unwrap();
    bind(A[1]).unwrap();
    assert_eq!(
        bind([0; 4].into()).unwrap_err().kind(),
        ErrorKind::AddrInUse
    );
    bed.cores[0].close_udp(socket);
    bed.cores[0].bind_udp(([0; 4], PORT).into()).unwrap();
}

#[test]
fn clients_run_out_of_ports_for_each_peer_apart() {
    // With this many cores, each has 256 ports.
    let mut bed = Bed::new(&[HostSetup::new(&A, 128)]);
    let core = &mut bed.cores[5];
    for peer in [B[0], C[0]] {
        let opened = std::iter::from_fn(|| core.connect_udp((peer, PORT).into()).ok());
        assert_eq!(opened.count(), 256);
    }
}

#[test]
fn datagrams_that_share_a_buffer_keep_their_bounds_and_their_senders() {
    let mut bed = Bed::pair();
    let mut senders = [0, 1].map(|_| bed.connect(0, B[0]));
    let lengths = [
        1300, 1300, 40, 1300, 1400, 1400, 1400, 1400, 1400, 1200, 1200,
    ];
    let sent = Vec::from_iter(lengths.iter().zip(0..).map(|(&length, number)| {
        let sender = &mut senders[usize::from(number == 10)];
        sender.header.stride = length;
        bed.send(sender, &vec![number; length]);
        (sender.local, vec![number; length])
    }));
    bed.run(MILLISECOND);

    let events = bed.datagrams();
    assert_eq!(events.len(), 5);
    let received = events.iter().flat_map(|(_, it)| {
        let datagrams = it.payload.chunks(it.stride);
        datagrams.map(|bytes| (it.peer, bytes.to_vec()))
    });
    assert!(received.eq(sent));
}
