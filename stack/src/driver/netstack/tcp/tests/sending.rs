//! Windows, loss recovery and packet size.

use std::io::ErrorKind;

use super::script::Script;
use super::{ms, secs};
use crate::driver::TcpDriver;
use crate::wire::icmp::IcmpKind;

/// Ten packets are in flight, and a round trip has passed.
fn in_flight(mut s: Script) -> Script {
    assert_eq!(s.depart(20_000), 10_000);
    s.expect(&["P 1:10001 ack 1"]);
    s.wait(ms(100));
    s
}

#[test]
fn the_first_window_is_ten_packets_and_an_ack_reopens_it() {
    let mut s = in_flight(Script::established());
    assert_eq!(s.depart(1000), 0);
    s.send(". 1 ack 2001");
    assert_eq!(s.events(), ["Writable"]);
    assert_eq!(s.depart(9000), 4000);
}

#[test]
fn retransmissions_wait_for_a_departure_and_keep_to_its_budget() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 3001:10001");
    s.expect(&[]);
    assert_eq!(s.events(), ["Writable"]);
    assert_eq!(s.window(), 7000);
    // A slow pace is no reason for a timeout.
    s.wait(secs(30));
    assert_eq!((s.window(), s.depart_within(2000, 2000)), (7000, 0));
    s.expect(&["P 1:1001 ack 1", "P 1001:2001 ack 1"]);
    assert_eq!(s.depart_within(2000, 2000), 1000);
    s.expect(&["P 2001:3001 ack 1", "P 10001:11001 ack 1"]);
}

#[test]
fn a_packet_that_is_overtaken_gets_a_quarter_of_a_round_trip() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 1001:2001");
    s.wait(ms(24));
    assert!(!s.wants_retransmit());
    s.wait(ms(1));
    assert!(s.wants_retransmit());
}

#[test]
fn a_lost_retransmission_is_found_without_a_timeout() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 1001:10001");
    s.depart(2000);
    s.expect(&["P 1:1001 ack 1", "P 10001:12001 ack 1"]);
    s.wait(ms(100));
    s.send(". 1 ack 1 sack 1001:12001");
    s.depart(0);
    s.expect(&["P 1:1001 ack 1"]);
}

#[test]
fn a_lost_tail_is_probed_after_two_round_trips() {
    let mut s = in_flight(Script::established());
    s.wait(ms(99));
    assert!(!s.wants_retransmit());
    s.wait(ms(1));
    s.depart(0);
    s.expect(&["P 9001:10001 ack 1"]);
    s.wait(ms(100));
    s.send(". 1 ack 7001 sack 9001:10001");
    s.depart(0);
    s.expect(&["P 7001:8001 ack 1", "P 8001:9001 ack 1"]);
}

#[test]
fn a_probe_prefers_new_data() {
    let mut s = in_flight(Script::established());
    s.wait(ms(100));
    assert_eq!(s.depart(5000), 1000);
    s.expect(&["P 10001:11001 ack 1"]);
}

#[test]
fn timeouts_start_above_200_ms_double_and_end_the_connection() {
    let mut s = Script::established_with("mss 500");
    s.depart(500);
    s.sent();
    for timeout in [
        300, 600, 1200, 2400, 4800, 9600, 19_200, 38_400, 60_000, 60_000, 60_000, 60_000,
    ] {
        s.wait(ms(timeout - 1));
        assert!(!s.wants_retransmit());
        s.wait(ms(1));
        s.depart(0);
        s.expect(&["P 1:501 ack 1"]);
    }
    s.icmp(1, IcmpKind::Unreachable(ErrorKind::NetworkUnreachable));
    s.events();
    s.wait(secs(60));
    s.expect(&["R 501 ack 1"]);
    assert_eq!(s.events(), ["Failed NetworkUnreachable"]);
}

#[test]
fn a_duplicate_report_undoes_a_needless_recovery() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 1001:5001");
    s.depart(0);
    let reduced = s.window();
    s.send(". 1 ack 10001");
    assert_eq!(s.window(), reduced);
    s.send(". 1 ack 10001 sack 1:1001");
    assert_eq!(s.window(), 10_000);
}

#[test]
fn an_old_timestamp_undoes_a_needless_timeout() {
    let mut s = in_flight(Script::established_with("mss 1012 ts 1:0"));
    let original = s.last().timestamp.unwrap().tsval;
    s.wait(ms(200));
    s.depart(0);
    s.expect(&["P 1:1001 ack 1"]);
    assert_eq!(s.window(), 1000);
    s.send(&format!(". 1 ack 1001 ts 2:{original}"));
    assert!(s.window() >= 10_000 && !s.wants_retransmit());
}

#[test]
fn without_sack_duplicates_and_partial_acks_show_losses() {
    let mut s = in_flight(Script::established_with("mss 1000"));
    for _ in 0..3 {
        assert!(!s.wants_retransmit());
        s.send(". 1 ack 1");
    }
    s.depart(0);
    s.expect(&["P 1:1001 ack 1"]);
    s.send(". 1 ack 4001");
    s.depart(0);
    s.expect(&["P 4001:5001 ack 1"]);
}

#[test]
fn the_first_two_duplicates_each_let_a_new_packet_go() {
    for (options, duplicates) in [
        ("mss 1000", [". 1 ack 1"; 2]),
        (
            "mss 1000 sackok",
            [". 1 ack 1 sack 1001:2001", ". 1 ack 1 sack 1001:3001"],
        ),
    ] {
        let mut s = in_flight(Script::established_with(options));
        for duplicate in duplicates {
            s.send(duplicate);
            assert!(s.depart(1000) == 1000 && !s.wants_retransmit(), "{options}");
        }
    }
}

#[test]
fn duplicates_that_a_timeout_caused_start_no_recovery() {
    let mut s = in_flight(Script::established_with("mss 1000"));
    s.wait(ms(200));
    s.depart(0);
    s.send(". 1 ack 10001");
    // Small packets, since the window is small.
    (0..4).for_each(|_| assert_eq!(s.depart(100), 100));
    (0..3).for_each(|_| s.send(". 1 ack 10001"));
    assert!(!s.wants_retransmit());
}

#[test]
fn a_loss_in_the_next_window_lowers_the_window_again() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 1001:10001");
    assert_eq!((s.depart(4000), s.window()), (4000, 7000));
    s.wait(ms(100));
    s.send(". 1 ack 10001 sack 11001:14001");
    assert_eq!(s.window(), 4900);
}

#[test]
fn a_retransmission_that_times_out_lowers_the_threshold_again() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 1001:10001");
    s.depart(0);
    s.wait(ms(400));
    s.depart(0);
    let mut sent = 10_001;
    for _ in 0..4 {
        s.wait(ms(100));
        s.send(&format!(". 1 ack {sent}"));
        sent += s.depart(20_000);
    }
    // Slow start ends at 4,900 bytes, and not at 7,000.
    assert!((4900..6000).contains(&s.window()), "{}", s.window());
}

#[test]
fn the_first_window_is_one_packet_after_two_lost_syns() {
    for (seconds, window) in [(1, 10_000), (2, 1000)] {
        let mut s = Script::listening();
        s.send("S 0 mss 1000");
        s.wait(secs(seconds) + ms(100));
        s.send(". 1 ack 1");
        s.accept().unwrap();
        assert_eq!(s.depart(20_000), window);
    }
}

#[test]
fn a_peer_that_drops_what_it_reported_gets_it_again() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 1 sack 1001:10001");
    s.depart(0);
    s.send(". 1 ack 1001");
    s.sent();
    s.wait(ms(400));
    s.depart(0);
    s.expect(&["P 1001:2001 ack 1"]);
}

#[test]
fn an_ack_inside_a_packet_leaves_its_rest() {
    let mut s = in_flight(Script::established_with("mss 1000"));
    s.send(". 1 ack 1301");
    s.wait(ms(400));
    s.depart(0);
    s.expect(&["P 1301:2001 ack 1"]);
}

#[test]
fn a_closed_window_is_probed_for_as_long_as_the_peer_answers() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 10001 win 0");
    assert_eq!(s.depart(1000), 0);
    s.wait(ms(300));
    s.expect(&[". 10000 ack 1"]);
    for _ in 0..60 {
        s.send(". 1 ack 10001 win 0");
        s.wait(secs(61));
        assert!(!s.sent().is_empty());
    }
    s.send(". 1 ack 10001 win 300");
    assert_eq!(s.events(), ["Writable"]);
    assert_eq!(s.depart(1000), 300);
}

#[test]
fn data_beyond_a_window_that_shrank_is_sent_again_when_it_opens() {
    let mut s = in_flight(Script::established());
    s.send(". 1 ack 8001 win 0");
    s.wait(ms(400));
    s.expect(&[". 8000 ack 1"]);
    assert!(!s.wants_retransmit());
    s.send(". 1 ack 8001");
    s.depart(0);
    s.expect(&["P 8001:9001 ack 1", "P 9001:10001 ack 1"]);
}

#[test]
fn a_report_of_a_smaller_mtu_resends_at_once_and_is_tested_later() {
    let mut s = Script::established();
    s.depart(1500);
    s.sent();
    s.icmp(5000, IcmpKind::TooBig { mtu: 840 });
    s.icmp(1, IcmpKind::TooBig { mtu: 1400 });
    assert!(!s.wants_retransmit());
    s.icmp(1, IcmpKind::TooBig { mtu: 840 });
    s.depart(0);
    s.expect(&["P 1:801 ack 1", "P 801:1001 ack 1"]);
    assert_eq!(s.window(), 8000, "ten packets still");
    s.icmp(1, IcmpKind::TooBig { mtu: 68 });
    assert_eq!(s.tcp.sending(s.stream).packet_size, 536);

    for _ in 0..11 {
        s.send(". 1 ack 1501");
        s.wait(secs(55));
    }
    s.depart(1);
    assert_eq!(s.tcp.sending(s.stream).packet_size, 1000);
}

#[test]
fn among_many_connections_a_batch_is_still_taken_in_its_order() {
    for others in [0, 100] {
        let mut s = in_flight(Script::established());
        let own = (s.peer_port, s.local_syn);
        for port in 0..others {
            s.peer_port = 10_000 + port;
            s.send("S 0");
        }
        s.sent();
        (s.peer_port, s.local_syn) = own;

        // More acknowledgements than a batch holds. The later window is the one that counts.
        for ack in 1..=100 {
            s.send_in_batch(&format!(". 1 ack {} win 20000", 1 + 100 * ack));
        }
        s.send_in_batch("P 1:11 ack 10001 win 5000");
        s.send(". 11 ack 10001 win 3000");
        assert_eq!(s.depart(9000), 3000);

        s.send_in_batch(". 11 ack 13001 win 8000");
        s.send("P 11:21 ack 13001 win 2000");
        assert_eq!(s.depart(9000), 2000);
    }
}
