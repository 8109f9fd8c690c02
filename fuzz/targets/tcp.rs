//! Sequences of segments, calls and pauses, into our TCP.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| carousel_net::fuzz::segments(input));
