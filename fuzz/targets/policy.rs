//! The policy file, which is also the body of `PUT /policy`.

#![no_main]

use std::time::Duration;

use carousel_pacer::{FlowKey, Policy, Protocol, Shaper, ShaperConfig, Timestamp, Usage};

libfuzzer_sys::fuzz_target!(|input: &[u8]| match Policy::from_bytes(input) {
    Ok(policy) => {
        assert_eq!(policy.to_toml().parse::<Policy>().unwrap(), policy);
        assert_plain(&policy.to_string());
        send_under(&policy);
    }
    Err(error) => assert_plain(&error.to_string()),
});

/// The file's text cannot steer the terminal that shows it.
fn assert_plain(text: &str) {
    assert!(
        !text.contains(|c: char| c.is_control() && c != '\n'),
        "{text:?}"
    );
}

/// No policy that was accepted stops all traffic.
fn send_under(policy: &Policy) {
    let (mut shaper, mut now) = (Shaper::new(ShaperConfig::new(), policy), Timestamp::ZERO);
    for (protocol, port) in [(Protocol::Tcp, 80), (Protocol::Udp, 443)] {
        let flow = shaper.add_flow(now, (), FlowKey::new(protocol, [192, 0, 2, 1].into(), port));
        shaper.set_backlogged(now, flow, true);
    }
    for _ in 0..20 {
        now = shaper
            .next_departure()
            .unwrap()
            .max(now + Duration::from_micros(1));
        shaper.begin_batch();
        if let Some(departure) = shaper.next(now) {
            shaper.sealed(now, departure.flow, Usage::new(departure.budget, 1), true);
            shaper.complete(now, departure.flow);
        }
    }
}
