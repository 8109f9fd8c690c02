//! Devices: what carries a core's datagrams and TCP streams to the wire.

#![allow(unsafe_code)]

#[cfg(feature = "dpdk")]
mod dpdk;
pub(crate) mod driver;
pub(crate) mod error;
pub(crate) mod frame;
pub(crate) mod name;
mod open;
mod packet;
mod pcap;
#[cfg(any(test, fuzzing))]
#[cfg_attr(
    not(test),
    expect(dead_code, unused_imports, reason = "fuzzing uses a part")
)]
pub(crate) mod sim;
mod socket;

pub(crate) use open::{Settings, open_bridged};
#[cfg(fuzzing)]
pub(crate) use packet::decode;
