//! The rows of the matrix.

use std::time::Duration;

use carousel_net::Rate;
use clap::ValueEnum;

/// The names are the quic-interop-runner's, where it has the case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
#[value(rename_all = "lower")]
pub(crate) enum Case {
    Handshake,
    Transfer,
    Multiplexing,
    Http3,
    ChaCha20,
    Retry,
    Resumption,
    ZeroRtt,
    KeyUpdate,
    Ecn,
    VersionNegotiation,
    AmplificationLimit,
    #[value(name = "rebind-port")]
    RebindPort,
    #[value(name = "rebind-addr")]
    RebindAddress,
    #[value(name = "rebind-2-cores")]
    RebindTwoCores,
    Migration,
    #[value(name = "migration-2-cores")]
    MigrationTwoCores,
    Ipv6,
    LongRtt,
    Blackhole,
    HandshakeLoss,
    TransferLoss,
    HandshakeCorruption,
    TransferCorruption,
}

/// What a server of ours sends at, and what a client of ours holds its server to.
pub(crate) const PACE: Rate = Rate::from_mbit(4);

impl Case {
    /// The lengths of the files to fetch.
    pub(crate) fn files(self) -> Vec<usize> {
        match self {
            Self::Handshake => vec![100_000],
            Self::Transfer | Self::Http3 => vec![200_000, 0, 1, 150_000],
            // More than the 100 streams that most servers allow at first.
            Self::Multiplexing => [200_000].into_iter().chain(900..1020).collect(),
            Self::Resumption | Self::ZeroRtt => vec![50_000, 100_000, 50_000],
            Self::HandshakeLoss | Self::HandshakeCorruption => vec![50_000, 50_000],
            Self::LongRtt => vec![40_000],
            Self::RebindTwoCores => vec![700_000],
            _ => vec![400_000],
        }
    }

    pub(crate) fn round_trip(self) -> Duration {
        Duration::from_millis(if self == Self::LongRtt { 1500 } else { 20 })
    }

    pub(crate) fn cores(self) -> usize {
        match self {
            Self::RebindTwoCores | Self::MigrationTwoCores => 2,
            _ => 1,
        }
    }

    /// How often the path gives the client another address or port.
    pub(crate) fn rebindings(self) -> usize {
        match self {
            Self::RebindPort | Self::RebindAddress => 1,
            // Each leads to the other core half the time.
            Self::RebindTwoCores => 3,
            _ => 0,
        }
    }

    pub(crate) fn migrates(self) -> bool {
        matches!(self, Self::Migration | Self::MigrationTwoCores)
    }

    pub(crate) fn moves(self) -> bool {
        self.migrates() || self.rebindings() > 0
    }

    /// Whether the first file has a connection to itself, which the next one resumes.
    pub(crate) fn resumes(self) -> bool {
        matches!(self, Self::Resumption | Self::ZeroRtt)
    }

    pub(crate) fn is_for_tcp(self) -> bool {
        use Case::*;
        matches!(
            self,
            Handshake
                | Transfer
                | Multiplexing
                | Ipv6
                | LongRtt
                | Blackhole
                | HandshakeLoss
                | TransferLoss
                | HandshakeCorruption
                | TransferCorruption
        )
    }
}
