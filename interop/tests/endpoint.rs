//! The exit codes that the quic-interop-runner tells results by. The matrix runs the cases.

use std::process::Command;

#[test]
fn a_case_that_is_lacking_exits_127_and_a_failure_1() {
    for (role, case, code) in [
        ("server", "v2", 127),
        ("client", "versionnegotiation", 127),
        // It has no REQUESTS.
        ("client", "transfer", 1),
    ] {
        let mut endpoint = Command::new(env!("CARGO_BIN_EXE_endpoint"));
        endpoint.env_clear().env("ROLE", role).env("TESTCASE", case);
        assert_eq!(endpoint.output().unwrap().status.code(), Some(code));
    }
}
