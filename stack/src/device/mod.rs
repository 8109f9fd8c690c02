//! Devices: what carries a core's datagrams and TCP streams to the wire.

#![allow(unsafe_code)]

pub(crate) mod driver;
#[allow(dead_code)]
pub(crate) mod frame;
#[cfg(test)]
#[allow(dead_code, unused_imports)]
pub(crate) mod sim;

#[cfg(feature = "dpdk")]
#[allow(dead_code)]
mod dpdk;
#[allow(dead_code, unreachable_pub)]
mod error;
pub(crate) mod name;
#[allow(dead_code)]
mod packet;
#[allow(dead_code)]
mod pcap;
pub(crate) mod socket;
