//! Setting a stack up and running it.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use carousel_pacer::{Policy, Shaper, ShaperConfig, WheelConfig};
use futures_util::FutureExt;

use crate::device::driver::{Attach, Attachment};
use crate::error::{BoxError, Error};
use crate::runtime::{Bell, Clock, Core, EventLoop, Mailbox, Parts, Remote, Runtime};
use crate::{Cidr, CongestionControl, Device, device, quic};

/// A set of cores that share a device and a policy. Start with [`Stack::builder`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Stack;

impl Stack {
    /// A stack of one core on kernel sockets, paced only by congestion control.
    pub fn builder() -> Builder {
        Builder {
            cores: 1,
            busy_poll: false,
            burst: None,
            policy: Policy::new(),
            congestion: CongestionControl::default(),
            device: device::Settings::default(),
        }
    }
}

/// A stack's settings.
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until it is run"]
pub struct Builder {
    cores: usize,
    busy_poll: bool,
    burst: Option<NonZeroU32>,
    policy: Policy,
    congestion: CongestionControl,
    device: device::Settings,
}

impl Builder {
    /// Runs this many threads, from 1 (the default) to 256. Each connection belongs to one.
    pub fn cores(mut self, cores: usize) -> Self {
        self.cores = cores;
        self
    }

    /// Spins between departures instead of sleeping, which keeps them to the microsecond and each
    /// core busy.
    pub fn busy_poll(mut self, enabled: bool) -> Self {
        self.busy_poll = enabled;
        self
    }

    /// Sets how many packets a connection sends at once. The default is 250 µs at its rate, and at
    /// least 2 packets. No burst exceeds 64 kB.
    pub fn burst(mut self, packets: NonZeroU32) -> Self {
        self.burst = Some(packets);
        self
    }

    /// Sets the rates that connections are held to.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.policy = policy;
        self
    }

    /// Sets the congestion control of QUIC, and of TCP on a frame device. Kernel sockets keep the
    /// system's.
    pub fn congestion_control(mut self, congestion: CongestionControl) -> Self {
        self.congestion = congestion;
        self
    }

    /// Sets what carries the traffic. A frame device also needs an [`address`](Self::address).
    ///
    /// ```no_run
    /// # use carousel_net::Stack;
    /// let builder = Stack::builder()
    ///     .device("packet:eth1".parse()?)
    ///     .address("192.0.2.3/24".parse()?)
    ///     .gateway("192.0.2.1".parse()?);
    /// # Ok::<(), carousel_net::BoxError>(())
    /// ```
    pub fn device(mut self, device: Device) -> Self {
        self.device.device = device;
        self
    }

    /// Adds one of a frame device's addresses, which no other host or kernel on its link may have.
    pub fn address(mut self, address: Cidr) -> Self {
        self.device.addresses.push(address);
        self
    }

    /// Adds a frame device's router for the peers off its link: at most one for each IP version.
    pub fn gateway(mut self, gateway: IpAddr) -> Self {
        self.device.gateways.push(gateway);
        self
    }

    /// Adds arguments for DPDK's EAL, such as `["--no-huge", "-m", "512"]`. The EAL starts once in
    /// a process, so all its stacks must give the same.
    pub fn dpdk_eal(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let arguments = arguments.into_iter().map(Into::into);
        self.device.dpdk_eal.extend(arguments);
        self
    }

    /// Writes every frame that a frame device sends or receives to a pcap file.
    pub fn pcap(mut self, path: impl Into<PathBuf>) -> Self {
        self.device.pcap = Some(path.into());
        self
    }

    /// Calls `main` on each core, the first of which is this thread, and runs the futures.
    ///
    /// A core ends when its future does: its other tasks are dropped, and its connections get up to
    /// 5 s to deliver what was written. If one future fails or panics all cores end, and so does
    /// this call, in the same way.
    pub fn run<F, Fut>(self, main: F) -> Result<(), Error>
    where
        F: FnOnce(Core) -> Fut + Clone + Send,
        Fut: Future<Output = Result<(), BoxError>> + 'static,
    {
        self.check()?;
        let devices = self.device.open(self.cores, self.congestion)?;
        let loops = (0..self.cores).map(|_| EventLoop::new(self.busy_poll));
        let loops = loops
            .collect::<Result<Vec<_>, _>>()
            .map_err(Error::System)?;
        let parts = self.parts(loops.iter().map(EventLoop::bell).collect(), None);
        let group = Group {
            epoch: Instant::now(),
            unfinished: AtomicUsize::new(self.cores),
            remotes: parts.iter().map(|parts| parts.mailbox.remote()).collect(),
        };
        let mut seats = loops.into_iter().zip(parts).zip(devices);
        let first = seats.next().expect("there is at least one core");

        thread::scope(|scope| {
            let group = &group;
            let mut threads = Vec::new();
            for ((event_loop, parts), attach) in seats {
                let main = main.clone();
                let thread = thread::Builder::new().name(format!("carousel-{}", parts.index));
                let run = move || group.run(event_loop, parts, attach, main);
                let spawned = thread
                    .spawn_scoped(scope, run)
                    .inspect_err(|_| group.stop());
                threads.push(spawned.map_err(Error::System)?);
            }
            let ((event_loop, parts), attach) = first;
            let mut result = group.run(event_loop, parts, attach, main);
            for thread in threads {
                result = result.and(thread.join().unwrap_or_else(|p| panic::resume_unwind(p)));
            }
            result
        })
    }

    fn check(&self) -> Result<(), Error> {
        let cores = self.cores;
        if !(1..=MAX_CORES).contains(&cores) {
            return Err(Error::Settings(format!(
                "a stack has 1 to {MAX_CORES} cores, not {cores}"
            )));
        }
        if cores > 1 && self.policy.limit().is_some() {
            return Err(Error::Settings(format!(
                "a limit cannot be shared between {cores} cores; use one core, or a pace"
            )));
        }
        Ok(())
    }

    /// The parts of one core for each bell. A seed makes the stack's own random choices repeat.
    pub(crate) fn parts(&self, bells: Vec<Arc<Bell>>, seed: Option<u64>) -> Vec<Parts> {
        let mailboxes: Vec<_> = bells.iter().map(Mailbox::new).collect();
        let remotes = mailboxes.iter().map(Mailbox::remote).collect();
        let quic = Arc::new(quic::Cluster::new(remotes, self.congestion, seed));
        let part = |(index, (bell, mailbox))| Parts {
            index,
            bell,
            mailbox,
            shaper: Shaper::new(self.shaper_config(), &self.policy),
            quic: quic.clone(),
        };
        bells
            .into_iter()
            .zip(mailboxes)
            .enumerate()
            .map(part)
            .collect()
    }

    fn shaper_config(&self) -> ShaperConfig {
        let granularity = match self.busy_poll {
            true => SPINNING_GRANULARITY,
            false => SLEEPING_GRANULARITY,
        };
        let wheel = WheelConfig::new()
            .with_granularity(granularity)
            .with_horizon(granularity * SLOTS);
        let config = ShaperConfig::new().with_wheel(wheel);
        match self.burst {
            Some(packets) => config.with_burst(packets),
            None => config,
        }
    }
}

/// The cores of a running stack.
struct Group {
    epoch: Instant,
    remotes: Vec<Remote>,
    /// The cores that the others wait for. Zero once one has failed.
    unfinished: AtomicUsize,
}

impl Group {
    /// Runs one core on this thread, and stops the others if it does not end well.
    fn run<Fut: Future<Output = Result<(), BoxError>> + 'static>(
        &self,
        mut event_loop: EventLoop,
        parts: Parts,
        attach: Attach,
        main: impl FnOnce(Core) -> Fut,
    ) -> Result<(), Error> {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
            let attachment = Attachment {
                registry: event_loop.registry().map_err(Error::System)?,
                waker: parts.mailbox.remote().waker(),
            };
            let driver = attach(attachment).map_err(Error::System)?;
            let mut runtime = Runtime::new(parts, driver, Clock::system(self.epoch));
            let result = run_main(&mut event_loop, &mut runtime, main);
            if result.is_err() {
                self.stop();
            }
            let finished = event_loop.finish(&mut runtime);
            let finished = finished.and_then(|()| self.wait(&mut event_loop, &mut runtime));
            result.and(finished.map_err(Error::System))
        }));
        if !matches!(outcome, Ok(Ok(()))) {
            self.stop();
        }
        outcome.unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// Keeps a finished core at its device until all have finished, since their packets may arrive
    /// in its queue.
    fn wait(&self, event_loop: &mut EventLoop, runtime: &mut Runtime) -> io::Result<()> {
        runtime.core().engine().abort();
        let less_one = |count: usize| count.checked_sub(1);
        if self.unfinished.fetch_update(SeqCst, SeqCst, less_one) == Ok(1) {
            self.stop();
        }
        event_loop.run(runtime, |_| self.unfinished.load(SeqCst) == 0)
    }

    fn stop(&self) {
        self.unfinished.store(0, SeqCst);
        for remote in &self.remotes {
            remote.run(|engine| engine.exiting = true);
        }
    }
}

/// Runs a core until `main` ends or the core is told to stop.
fn run_main<Fut: Future<Output = Result<(), BoxError>> + 'static>(
    event_loop: &mut EventLoop,
    runtime: &mut Runtime,
    main: impl FnOnce(Core) -> Fut,
) -> Result<(), Error> {
    let core = runtime.core().clone();
    let outcome = Rc::new(Cell::new(None));
    let (main, slot) = (AssertUnwindSafe(main(core.clone())), outcome.clone());
    core.spawn(async move {
        slot.set(Some(main.catch_unwind().await));
    });
    // The task drops its share of the slot when it ends.
    let done = |runtime: &Runtime| Rc::strong_count(&outcome) == 1 || runtime.is_exiting();
    event_loop.run(runtime, done).map_err(Error::System)?;
    match outcome.take() {
        Some(Ok(result)) => result.map_err(Error::from_application),
        Some(Err(payload)) => panic::resume_unwind(payload),
        None => Ok(()),
    }
}

/// A QUIC connection ID names its core in one byte.
const MAX_CORES: usize = 256;

/// About what a sleep overshoots by, so finer slots would only add wake-ups.
const SLEEPING_GRANULARITY: Duration = Duration::from_micros(50);

const SPINNING_GRANULARITY: Duration = Duration::from_micros(1);

/// Slots in the shaper's wheel. A departure past the last goes round again.
const SLOTS: u32 = 1 << 16;
