//! Ethernet, ARP, IP, NDP, ICMP, UDP and TCP headers into two hosts and the bridge's parser.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| carousel_net::fuzz::frames(input));
