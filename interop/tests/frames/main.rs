//! The frame devices on real interfaces, against Linux's TCP/IP and ngtcp2.

mod ingress;
mod library;
mod support;
mod tcp;
