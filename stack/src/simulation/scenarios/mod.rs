//! One file for each scenario, driven through the public API.

mod congestion;
mod control;
mod crowd;
mod handles;
mod hostile;
mod ingress;
mod policy;
mod quic_handshakes;
mod quic_loss;
mod quic_pacing;
mod quic_paths;
mod quic_streams;
mod tcp_streams;
