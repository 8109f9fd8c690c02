//! Congestion control, for any transport.

/// How a connection finds the rate that its path can carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CongestionControl {
    /// CUBIC (RFC 9438), which takes loss as the sign of congestion.
    #[default]
    Cubic,
    /// A controller after BBR, which measures the path's rate and delay and so keeps its speed
    /// under random loss.
    Bbr,
}
