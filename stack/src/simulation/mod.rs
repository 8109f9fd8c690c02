//! The real cores on a simulated network, in virtual time. This is where timing is tested.
//!
//! `network` is the wire and the switch, [`Simulation`] puts whole stacks on it, `wire` judges pacing
//! from the frames, `scenarios` holds the tests, and `sweep` tries every rate mechanism on random
//! paths. It may use every layer, and any layer's tests may use it.

pub(crate) mod network;
mod quic_pair;
mod scenarios;
mod sweep;
mod wire;

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use carousel_pacer::Timestamp;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub(crate) use self::network::bed::{A, B, MILLISECOND, PORT, SECOND};
use self::network::{HostSetup, Link, Network};
pub(crate) use self::quic_pair::{QuicPair, flood, read_to_end};
pub(crate) use self::wire::Wire;
use crate::bridge::SimulatedBridge;
use crate::runtime::{Clock, Runtime};
use crate::{Builder, ClientTls, Core, Policy, Rate, ServerTls, Stack};

pub(crate) struct Simulation {
    pub(crate) network: Network,
    time: Rc<Cell<Timestamp>>,
    runtimes: Vec<Runtime>,
    bridges: Vec<SimulatedBridge>,
    seed: u64,
}

impl Simulation {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            network: Network::new(seed),
            time: Rc::new(Cell::new(Timestamp::ZERO)),
            runtimes: Vec::new(),
            bridges: Vec::new(),
            seed,
        }
    }

    /// A server at [`A`] and a client at [`B`], each of one core, `round_trip` apart.
    pub(crate) fn pair(seed: u64, server: &Builder, round_trip: Duration) -> (Self, Core, Core) {
        let mut simulation = Self::new(seed);
        let server = simulation.add_host(server, &HostSetup::new(&A, 1));
        let client = simulation.add_host(&Stack::builder(), &HostSetup::new(&B, 1));
        simulation.network.set_links(path(round_trip));
        (simulation, server[0].clone(), client[0].clone())
    }

    /// Adds a host, and returns its cores. The builder's device and core count are ignored.
    pub(crate) fn add_host(&mut self, builder: &Builder, setup: &HostSetup) -> Vec<Core> {
        let first = self.runtimes.len();
        let bells = (0..setup.cores).map(|_| Arc::default()).collect();
        let parts = builder.parts(bells, Some(self.seed << 8 | first as u64));
        let clock = Clock::simulated(self.time.clone());
        for (parts, driver) in parts.into_iter().zip(self.network.add_host_with(setup)) {
            self.runtimes.push(parts.assemble(driver, clock.clone()));
        }
        let added = self.runtimes[first..].iter();
        added.map(|runtime| runtime.core().clone()).collect()
    }

    /// Puts a bridge of one core in front of `host`, which is then its inside.
    pub(crate) fn add_bridge(&mut self, host: IpAddr, policy: &Policy) {
        let ports = self.network.add_bridge(host);
        self.bridges.push(SimulatedBridge::new(ports, policy));
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.time.get()
    }

    pub(crate) fn run(&mut self, duration: Duration) {
        self.run_until(self.now() + duration, || false);
    }

    /// Runs `future` on `core` to its end, which must come within ten minutes.
    #[track_caller]
    pub(crate) fn block_on<T: 'static>(
        &mut self,
        core: &Core,
        future: impl Future<Output = T> + 'static,
    ) -> T {
        let output = Rc::new(Cell::new(None));
        let slot = output.clone();
        core.spawn(async move { slot.set(Some(future.await)) });
        self.run_until(self.now() + 600 * SECOND, || Rc::strong_count(&output) == 1);
        output.take().expect("the future hung or panicked")
    }

    fn run_until(&mut self, end: Timestamp, done: impl Fn() -> bool) {
        let (mut turns, mut is_first) = (0, true);
        loop {
            let now = self.now();
            self.network.advance(now);
            // As in real time, a core sleeps until its deadline, which a frame or a task brings on.
            let is_due = |deadline: Option<Timestamp>| deadline.is_some_and(|at| at <= now);
            for runtime in &mut self.runtimes {
                if is_first || is_due(runtime.deadline()) {
                    runtime.turn();
                }
            }
            for bridge in &mut self.bridges {
                if is_due(bridge.deadline()) {
                    bridge.turn(now);
                }
            }
            is_first = false;
            if done() {
                return;
            }
            let deadlines = self.runtimes.iter().filter_map(Runtime::deadline);
            let deadlines =
                deadlines.chain(self.bridges.iter().filter_map(SimulatedBridge::deadline));
            match deadlines.chain(self.network.next_event()).min() {
                Some(next) if next <= now => {
                    turns += 1;
                    assert!(turns < 100_000, "a core spins at {now:?}");
                }
                Some(next) if next <= end => {
                    turns = 0;
                    self.time.set(next);
                }
                _ => return self.time.set(end),
            }
        }
    }
}

/// A stack that holds each connection to `pace`.
pub(crate) fn paced(pace: Rate) -> Builder {
    Stack::builder().policy(Policy::new().with_pace(pace))
}

/// One way of a perfect path.
pub(crate) fn path(round_trip: Duration) -> Link {
    Link {
        delay: round_trip / 2,
        ..Link::default()
    }
}

/// Where the server of a [`Simulation::pair`] listens.
pub(crate) const SERVER: SocketAddr = SocketAddr::new(A[0], PORT);

/// The name in the certificate of [`tls`].
pub(crate) const NAME: &str = "server.example";

/// A server's certificate, and a client that trusts it.
pub(crate) fn tls() -> (ServerTls, ClientTls) {
    let server = ServerTls::self_signed([NAME]).unwrap();
    let client = ClientTls::from_pem(server.certificate_pem().as_bytes()).unwrap();
    (server, client)
}

/// Bytes in which any misplaced piece shows.
pub(crate) fn content(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
    bytes.into()
}
