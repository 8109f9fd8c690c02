//! Devices: what carries a core's datagrams and TCP streams to the wire.

#![allow(unsafe_code)]

pub(crate) mod driver;
#[allow(dead_code)]
pub(crate) mod frame;
#[cfg(test)]
#[allow(dead_code, unused_imports)]
pub(crate) mod sim;
