//! A transparent bridge that applies a policy to other hosts' traffic.

mod enforcer;
mod flows;
mod forwarder;
mod line;
mod packet;
mod queues;
#[cfg(test)]
mod tests;

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use carousel_pacer::{Allocator, Policy, ShaperConfig};

use crate::device::frame::{AttachFrames, TransmitQueue};
use crate::runtime::{Clock, EventLoop, Signal};
use crate::stack::check_cores;
use crate::{BoxError, Device, Error, device};
use enforcer::Enforcer;
use forwarder::Forwarder;
use line::Line;

/// A running bridge between two frame devices. A clone is another handle to it, for any thread.
///
/// It has no address and forwards every frame to the other port. What goes from the inside to the
/// outside is the policy's egress, and the reverse is its ingress.
///
/// ```no_run
/// use carousel_net::{Bridge, Policy, Rate};
///
/// Bridge::builder("packet:eth1".parse()?, "packet:eth0".parse()?)
///     .policy(Policy::new().with_ingress_limit(Rate::from_mbit(200)))
///     .run(|_bridge| Ok(()))?;
/// # Ok::<(), carousel_net::BoxError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Bridge(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// The policy to follow, or `None` to stop.
    orders: Mutex<Option<Policy>>,
    /// Tell each core that the orders have changed.
    signals: Vec<Arc<Signal>>,
    first_policy: Policy,
}

impl Bridge {
    /// A bridge of one core that limits nothing.
    pub fn builder(inside: Device, outside: Device) -> BridgeBuilder {
        BridgeBuilder {
            ports: [inside, outside],
            dpdk_eal: Vec::new(),
            cores: 1,
            busy_poll: false,
            shaper: ShaperConfig::new(),
            policy: Policy::new(),
            delay: Duration::ZERO,
            loss: 0.0,
        }
    }

    /// Replaces the rates and classes, also for the flows under way.
    ///
    /// Fails, and changes nothing, if a mode differs or only the new policy has an ingress.
    pub fn set_policy(&self, mut policy: Policy) -> Result<(), Error> {
        let modes = |policy: &Policy| (policy.mode(), policy.ingress().map(Policy::mode));
        let first = modes(&self.0.first_policy);
        if let (None, Some(mode)) = (policy.ingress(), first.1) {
            policy = policy.with_ingress(Policy::new().with_mode(mode));
        }
        if modes(&policy) != first {
            let message = "a running bridge cannot change a mode or add an ingress; restart it";
            return Err(Error::Settings(message.into()));
        }
        if let Some(orders) = &mut *self.orders() {
            *orders = policy;
        }
        self.0.signals.iter().for_each(|signal| signal.raise());
        Ok(())
    }

    /// Ends [`BridgeBuilder::run`]. Frames that wait in the bridge are dropped.
    pub fn stop(&self) {
        *self.orders() = None;
        self.0.signals.iter().for_each(|signal| signal.raise());
    }

    fn orders(&self) -> MutexGuard<'_, Option<Policy>> {
        self.0.orders.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A [`Bridge`]'s settings.
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until it is run"]
pub struct BridgeBuilder {
    /// By [`Side`].
    ports: [Device; 2],
    dpdk_eal: Vec<String>,
    cores: usize,
    busy_poll: bool,
    shaper: ShaperConfig,
    policy: Policy,
    delay: Duration,
    loss: f64,
}

/// Where a frame came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Side {
    Inside,
    Outside,
}

impl BridgeBuilder {
    /// Sets the rates and classes. A class's `peer` is the outside host, and its `port` the inside
    /// host's.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.policy = policy;
        self
    }

    /// Runs this many threads, from 1 (the default) to 256. More than one needs two `packet` devices.
    pub fn cores(mut self, cores: usize) -> Self {
        self.cores = cores;
        self
    }

    /// As [`Builder::busy_poll`](crate::Builder::busy_poll).
    pub fn busy_poll(mut self, enabled: bool) -> Self {
        self.busy_poll = enabled;
        self
    }

    /// As [`Builder::burst`](crate::Builder::burst).
    pub fn burst(mut self, packets: NonZeroU32) -> Self {
        self.shaper = self.shaper.with_burst(packets);
        self
    }

    /// As [`Builder::dpdk_eal`](crate::Builder::dpdk_eal).
    pub fn dpdk_eal(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.dpdk_eal.extend(arguments.into_iter().map(Into::into));
        self
    }

    /// For test beds: delays each frame on the outside link, each way, by up to 10 s.
    pub fn delay(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    /// For test beds: loses each frame on the outside link with this chance, from 0 to 1.
    pub fn loss(mut self, chance: f64) -> Self {
        self.loss = chance;
        self
    }

    /// Opens the ports, calls `started` on this thread, and forwards until [`Bridge::stop`].
    ///
    /// If `started` or a core fails, the bridge stops and this call fails in the same way.
    pub fn run(self, started: impl FnOnce(Bridge) -> Result<(), BoxError>) -> Result<(), Error> {
        self.check()?;
        let [inside, outside] = device::open_bridged(&self.ports, &self.dpdk_eal, self.cores)?;
        let loops = (0..self.cores).map(|_| EventLoop::new(self.busy_poll));
        let loops = loops
            .collect::<Result<Vec<_>, _>>()
            .map_err(Error::System)?;
        let bridge = Bridge(Arc::new(Shared {
            orders: Mutex::new(Some(self.policy.clone())),
            signals: loops.iter().map(|it| Signal::new(&it.bell())).collect(),
            first_policy: self.policy.clone(),
        }));
        let seats = || Allocator::for_cores(self.cores).into_iter();
        let cores = loops
            .into_iter()
            .zip(inside.into_iter().zip(outside))
            .zip(seats().zip(seats()));

        thread::scope(|scope| {
            let (builder, bridge, _stop) = (&self, &bridge, StopOnDrop(&bridge));
            let mut threads = Vec::new();
            for (index, ((event_loop, ports), seats)) in cores.enumerate() {
                let run = move || {
                    let _stop = StopOnDrop(bridge);
                    let forwarder = builder.forwarder(&event_loop, ports.into(), seats.into())?;
                    forward(forwarder, event_loop, bridge, &bridge.0.signals[index])
                };
                let thread = thread::Builder::new().name(format!("carousel-{index}"));
                threads.push(thread.spawn_scoped(scope, run).map_err(Error::System)?);
            }
            started(bridge.clone()).map_err(Error::from_application)?;
            let mut outcomes = threads.into_iter().map(|thread| thread.join());
            outcomes.try_for_each(|outcome| {
                outcome
                    .unwrap_or_else(|p| panic::resume_unwind(p))
                    .map_err(Error::System)
            })
        })
    }

    fn check(&self) -> Result<(), Error> {
        check_cores(self.cores)?;
        let [inside, outside] = &self.ports;
        let fault = if !inside.carries_frames() || !outside.carries_frames() {
            "a bridge joins two frame devices: give packet:IFACE or dpdk:DEVARGS for each side"
        } else if inside == outside {
            "the inside and the outside are the same device; a bridge needs two"
        } else if self.delay > MAX_DELAY {
            "a bridge's delay is at most 10 s"
        } else if !(0.0..=1.0).contains(&self.loss) {
            "a bridge's loss is from 0 to 100%"
        } else {
            return Ok(());
        };
        Err(Error::Settings(fault.into()))
    }

    fn forwarder(
        &self,
        event_loop: &EventLoop,
        ports: [AttachFrames; 2],
        seats: [Allocator; 2],
    ) -> io::Result<Forwarder> {
        let registry = event_loop.registry()?;
        let [inside, outside] = ports.map(|attach| attach(&registry).map(TransmitQueue::new));
        let line = || Line::new(self.delay, self.loss, rand::make_rng());
        Ok(Forwarder {
            inside: inside?,
            outside: outside?,
            enforcer: Enforcer::new(self.shaper, &self.policy, seats),
            line_out: line(),
            line_in: line(),
        })
    }
}

/// Runs one core until it is told to stop.
fn forward(
    mut forwarder: Forwarder,
    mut event_loop: EventLoop,
    bridge: &Bridge,
    signal: &Signal,
) -> io::Result<()> {
    let clock = Clock::system(Instant::now());
    loop {
        if signal.take() {
            let Some(policy) = bridge.orders().clone() else {
                return Ok(());
            };
            forwarder.enforcer.set_policy(clock.now(), &policy);
        }
        forwarder.turn(clock.now());
        let sleep = event_loop.set_alarm(clock.now(), forwarder.deadline())? && !signal.is_raised();
        // A port's descriptor only ends the sleep.
        event_loop.poll(sleep, |_| {})?;
    }
}

/// However one thread of a bridge ends, the others end too.
struct StopOnDrop<'a>(&'a Bridge);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

const MAX_DELAY: Duration = Duration::from_secs(10);
