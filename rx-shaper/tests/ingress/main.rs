//! The crate's three parts against modelled senders, in virtual time.

mod ack;
mod policer;
mod shares;

use std::time::Duration;

use carousel_pacer::{Class, FlowKey, Match, Policy, Protocol, Rate, Timestamp};

const PACKET: usize = 1_448;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn at(millis: u64) -> Timestamp {
    Timestamp::ZERO + ms(millis)
}

fn limit(mbit: u64) -> Policy {
    Policy::new().with_limit(Rate::from_mbit(mbit))
}

fn key(port: usize) -> FlowKey {
    FlowKey::new(Protocol::Tcp, [192, 0, 2, 1].into(), port as u16)
}

/// A class for the flow of [`key`]`(port)`.
fn class(port: usize) -> Class {
    Class::new(port.to_string()).with_match(Match::new().with_port(port as u16))
}

fn mbit(bytes: usize, span: Duration) -> f64 {
    bytes as f64 * 8e-6 / span.as_secs_f64()
}

#[track_caller]
fn assert_near(rates: &[f64], expected: &[f64], tolerance: f64) {
    let near = |(rate, expected): (&f64, &f64)| {
        (rate - expected).abs() <= (expected * tolerance).max(0.05)
    };
    assert!(
        rates.len() == expected.len() && rates.iter().zip(expected).all(near),
        "{rates:.2?} is not {expected:.2?}"
    );
}
