//! A QUIC, TCP and HTTP stack for Linux, with pacing built in.
//!
//! A server that sends as fast as it can sends in bursts, and bursts overflow the buffers on the
//! way. Here you give a connection a rate, and it leaves a couple of packets at a time, evenly
//! spaced. Connections can also share a limit, by weights and priorities.
//!
//! | You have | Start with |
//! |---|---|
//! | An axum or tonic application on tokio | `serve`, with the `tokio` feature, and [`http::PaceLayer`] |
//! | A `tower::Service`, and no need for tokio | [`http::Server`] |
//! | A protocol of your own | [`Core::listen_tcp`], [`Core::listen_tls`] or [`Core::listen_quic`] |
//! | An event loop of your own | [`Builder::embed`] |
//! | Other hosts' traffic to limit | [`Builder::run_bridge`] |
//!
//! # A paced connection
//!
//! This program sends 100 kB to itself at 8 Mbit/s, which takes a tenth of a second.
//!
//! ```
//! use std::time::Duration;
//! use carousel_net::{Rate, Stack};
//!
//! Stack::builder().run(|core| async move {
//!     let listener = core.listen_tcp("127.0.0.1:0".parse()?)?;
//!     let mut receiver = core.connect_tcp(listener.local_addr()).await?;
//!     core.spawn(async move { while let Ok(Some(_)) = receiver.read().await {} });
//!
//!     let mut sender = listener.accept().await?;
//!     sender.set_pace(Rate::from_mbit(8));
//!     let start = core.now();
//!     sender.write(vec![0; 100_000]).await?;
//!     assert!(core.now() - start > Duration::from_millis(90));
//!     Ok(())
//! })?;
//! # Ok::<(), carousel_net::BoxError>(())
//! ```
//!
//! Three ideas are at work in it.
//!
//! **Cores.** A [`Stack`] runs one thread for each [`Core`], and calls your function once on each.
//! A core owns its connections and runs its tasks. They never leave its thread, so they need no
//! locks and need not be `Send`. In return a task must not block: while it does, no connection of
//! that core sends.
//!
//! **The timing wheel.** No connection has a timer for its pace. The core works out when each one's
//! next burst is due, and keeps all those times in one queue. Packets are built and encrypted only
//! when their time comes.
//!
//! **Completions.** [`write`](tcp::Stream::write) returns when the device has sent the last byte.
//! So a writer cannot run ahead of the wire, and no queue builds up between them.
//!
//! # Sharing a limit
//!
//! A pace caps one connection. A [`Policy`] caps many together, and divides that limit among
//! [classes](Class). Here, while both are busy, `gold` gets 75 Mbit/s and `basic` 25. When one is
//! idle, the other gets all 100.
//!
//! ```
//! use carousel_net::{Class, Policy, Rate, Stack};
//!
//! let classes = [Class::new("gold").with_weight(3), Class::new("basic")];
//! let policy = Policy::new().with_limit(Rate::from_mbit(100)).with_classes(classes)?;
//!
//! Stack::builder().policy(policy).run(|core| async move {
//!     let listener = core.listen_tcp("127.0.0.1:0".parse()?)?;
//!     let stream = core.connect_tcp(listener.local_addr()).await?;
//!     stream.set_class("gold")?;
//!
//!     // A `Control` works from any thread, and a change drops no connection.
//!     let control = core.control();
//!     control.set_policy(control.policy().with_limit(Rate::from_mbit(200)));
//!     Ok(())
//! })?;
//! # Ok::<(), carousel_net::BoxError>(())
//! ```
//!
//! A class can also [match](Match) connections by address, port or protocol, and a policy can come
//! [from a file](Policy::from_file). One policy holds over TCP and QUIC together, and over all
//! cores. A connection goes at the lowest of its own pace, what the policy gives it, and what
//! congestion control allows.
//!
//! [`Policy::with_ingress_limit`] works the other way: it slows those who send to this host.
//!
//! # Devices
//!
//! By default a stack uses the kernel's sockets, and needs no privilege. With [`Builder::device`]
//! the same program runs Carousel's own IP and TCP, on a raw socket or on DPDK. See [`Device`].
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `tokio` | `serve`, `Builder::run_in_tokio`, and tokio's I/O traits on streams |
//! | `tonic` | tonic's `Request::remote_addr` and `local_addr` under `serve` |
//! | `aws-lc-rs` | Support for rustls configurations that use aws-lc-rs |
//! | `dpdk` | The DPDK device, on the system's libdpdk |
//!
//! The repository's `docs` folder has a tutorial, a glossary, the reference and the benchmarks.

#![deny(unsafe_code)]

// Off Linux every module is left out, so that the error below is the only one.
#[cfg(target_os = "linux")]
mod bridge;
#[cfg(target_os = "linux")]
mod builder;
#[cfg(target_os = "linux")]
mod congestion;
#[cfg(target_os = "linux")]
mod device;
#[cfg(target_os = "linux")]
mod driver;
#[cfg(target_os = "linux")]
mod error;
mod footprint;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz;
#[cfg(target_os = "linux")]
pub mod http;
#[cfg(target_os = "linux")]
pub mod quic;
#[cfg(target_os = "linux")]
mod remote;
#[cfg(target_os = "linux")]
mod runtime;
#[cfg(test)]
mod simulation;
#[cfg(all(fuzzing, not(test)))]
#[expect(dead_code, unused_imports, reason = "fuzzing uses a part")]
mod simulation {
    pub(crate) mod network;
}
#[cfg(target_os = "linux")]
pub mod tcp;
#[cfg(target_os = "linux")]
mod tls;
#[cfg(target_os = "linux")]
#[cfg(feature = "tokio")]
mod tokio_io;
#[cfg(target_os = "linux")]
mod wire;

cfg_select! {
    target_os = "linux" => {
        pub use bridge::Bridge;
        #[cfg(feature = "tokio")]
        pub use builder::{App, Serve, Serving, serve};
        pub use builder::{Builder, Embedded, Stack};
        pub use bytes::Bytes;
        pub use carousel_pacer::{
            Class, ClassStats, Direction, FleetMember, FleetReport, IngressRule, Match, Mode,
            ParseRateError, Policy, PolicyError, Protocol, Rate, Timestamp, UnknownClass,
        };
        pub use congestion::CongestionControl;
        pub use device::drops::DroppedFrames;
        pub use device::error::DeviceError;
        pub use device::name::{Device, ParseDeviceError};
        pub use driver::kernel::Handover;
        pub use error::{BoxError, Error};
        pub use remote::{Connector, RemoteStream};
        pub use runtime::{Control, Core, CoreStats, Elapsed, Histogram, Stats, Task};
        pub use rustls;
        pub use tls::{Cipher, ClientTls, ServerTls, TlsError, TlsInfo};
        pub use wire::cidr::{Cidr, CidrError};
    }
    _ => {
        compile_error!("carousel-net runs only on Linux; carousel-pacer and carousel-rx-shaper run anywhere");
    }
}

/// Compiles and runs the examples in the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/http.md")]
#[doc = include_str!("../../docs/library.md")]
#[doc = include_str!("../../docs/policy.md")]
struct Manual;

/// The same, for the pages whose examples use `serve`.
#[cfg(all(doctest, feature = "tokio"))]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/embedding.md")]
#[doc = include_str!("../../docs/tutorial.md")]
struct ManualOnTokio;
