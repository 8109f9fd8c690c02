//! Scenarios in virtual time, through the public interface, judged by what leaves.

mod batching;
mod classes;
mod cores;
mod fleet;
mod fluid;
mod pacing;
mod senic;
mod sim;
mod stats;
