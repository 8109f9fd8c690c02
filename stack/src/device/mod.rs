//! Devices: what carries a core's datagrams and TCP streams to the wire.

#![allow(unsafe_code)]

pub(crate) mod driver;
