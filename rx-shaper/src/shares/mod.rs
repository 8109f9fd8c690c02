//! Shares a policy's rates among senders.
//!
//! The scheduler is the pacer's. Where its turns let an egress flow send, here they give a sender
//! credit, release an acknowledgement, or drain a phantom queue.

mod credit;

use std::net::IpAddr;
use std::time::Duration;

use carousel_pacer::{
    Allocator, ClassStats, FlowKey, Policy, Rate, Shaper, ShaperConfig, Timestamp, UnknownClass,
    Usage, WheelConfig,
};
use slab::Slab;

use crate::Verdict;
use crate::policer::{BurstControl, PhantomQueue};
use credit::Credit;

/// Decides when each sender gets flow-control credit, and how much.
///
/// A sender competes for credit only while it uses what it has, so shares are max-min fair among
/// the active senders. Grants are a few packets each and spaced at the policy's rates, so senders
/// that start together do not arrive together.
///
/// ```
/// use carousel_pacer::{FlowKey, Policy, Protocol, Rate, Timestamp};
/// use carousel_rx_shaper::Shares;
///
/// let mut shares = Shares::new(&Policy::new().with_limit(Rate::from_mbit(8)), None);
/// let mut now = Timestamp::ZERO;
/// let key = FlowKey::new(Protocol::Tcp, [192, 0, 2, 1].into(), 80);
/// let mut received = shares.first_window(1_000);
/// let flow = shares.add_flow(now, "upload", key, 1_000, received);
///
/// shares.arrived(now, flow, received);
/// while now < Timestamp::from_nanos(1_000_000_000) {
///     while let Some(grant) = shares.next(now) {
///         // A real receiver widens its window here, and the bytes come a round trip later.
///         received += grant.bytes;
///         shares.arrived(now, flow, grant.bytes);
///     }
///     now = shares.next_grant().unwrap();
/// }
/// assert!((995_000..=1_005_000).contains(&received));
/// ```
#[derive(Debug)]
pub struct Shares<T> {
    shaper: Shaper<u32>,
    flows: Slab<Flow<T>>,
    /// By the index of their flow, for those that are policed.
    queues: Vec<Option<PhantomQueue>>,
    pub(crate) burst_control: BurstControl,
    /// How far ahead a turn pays for a phantom queue. Grants to others wait meanwhile, so it is
    /// zero unless all flows are policed.
    pub(crate) lump: Duration,
}

/// Names a flow in the object that made it. Once the flow is removed, calls with it do nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId {
    pub(crate) index: u32,
    pub(crate) scheduled: carousel_pacer::FlowId,
}

/// Permission for one sender to send more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant<T> {
    /// The flow.
    pub flow: FlowId,
    /// What the flow was added with.
    pub tag: T,
    /// How far to move the edge of its window.
    pub bytes: usize,
}

#[derive(Debug)]
struct Flow<T> {
    tag: T,
    scheduled: carousel_pacer::FlowId,
    packet_size: u32,
    account: Account,
}

/// What a flow's turns are spent on.
#[derive(Debug)]
enum Account {
    Credit(Credit),
    /// Bytes whose acknowledgement waits.
    Held(u64),
    /// The flow's phantom queue.
    Policed,
}

impl<T: Copy> Shares<T> {
    /// Shares with no flows. With an `allocator`, the policy holds for several cores together.
    pub fn new(policy: &Policy, allocator: Option<Allocator>) -> Self {
        Self::with_wheel(policy, allocator, WheelConfig::new())
    }

    pub(crate) fn with_wheel(
        policy: &Policy,
        allocator: Option<Allocator>,
        wheel: WheelConfig,
    ) -> Self {
        let config = ShaperConfig::new().with_wheel(wheel);
        Self {
            shaper: match allocator {
                Some(allocator) => Shaper::with_allocator(config, policy, allocator),
                None => Shaper::new(config, policy),
            },
            flows: Slab::new(),
            queues: Vec::new(),
            burst_control: BurstControl::new(),
            lump: Duration::ZERO,
        }
    }

    /// The window to announce in a handshake: two packets, or one where there are many senders.
    pub fn first_window(&self, packet_size: usize) -> usize {
        credit::first_window(packet_size, self.flows.len())
    }

    /// Adds a sender that may already send `window` bytes. Its grants will carry `tag`.
    ///
    /// `packet_size` is the payload of its full packets, from 1 to 64,000 bytes.
    pub fn add_flow(
        &mut self,
        now: Timestamp,
        tag: T,
        key: FlowKey,
        packet_size: usize,
        window: usize,
    ) -> FlowId {
        let flow = self.add_policed_flow(now, tag, key);
        self.use_credit(now, flow, packet_size, window);
        flow
    }

    /// Forgets a flow.
    pub fn remove_flow(&mut self, now: Timestamp, flow: FlowId) {
        if self.get(flow).is_none() {
            return;
        }
        self.queues[flow.index as usize] = None;
        let Flow {
            account,
            packet_size,
            ..
        } = self.flows.remove(flow.index as usize);
        // Otherwise connections that end within their first window would escape the limit.
        if let Account::Credit(credit) = account {
            let usage = usage(credit.debt().min(2 * u64::from(packet_size)), packet_size);
            self.shaper.charge_class(now, flow.scheduled, usage);
        }
        self.shaper.remove_flow(now, flow.scheduled);
    }

    /// Reports that a sender has used `bytes` of its window.
    ///
    /// Count bytes when the highest one seen moves on, so that a lost packet does not stop the
    /// grants. What exceeds the credit comes out of the same sender's later turns.
    pub fn arrived(&mut self, now: Timestamp, flow: FlowId, bytes: usize) {
        let senders = self.flows.len();
        let Some(Flow {
            account,
            packet_size,
            ..
        }) = self.get(flow)
        else {
            return;
        };
        let wants_turn = match account {
            Account::Credit(credit) => {
                credit.spend(now, bytes as u64);
                credit.wants_turn((*packet_size).into(), senders)
            }
            Account::Held(held) => {
                *held += bytes as u64;
                *held > 0
            }
            Account::Policed => return,
        };
        self.shaper.set_backlogged(now, flow.scheduled, wants_turn);
    }

    /// The next grant that is due.
    pub fn next(&mut self, now: Timestamp) -> Option<Grant<T>> {
        loop {
            self.shaper.begin_batch();
            let turn = self.shaper.next(now)?;
            if let Some(queue) = &mut self.queues[turn.tag as usize] {
                let lump = turn.rate.map_or(MAX_LUMP, |rate| rate.bytes_in(self.lump));
                let budget = lump.min(MAX_LUMP).max(turn.budget as u64);
                let paid = queue.drain(now, budget, turn.rate, &self.burst_control);
                let usage = usage(paid, queue.packet_size.into());
                self.shaper
                    .sealed(now, turn.flow, usage, queue.wants_turn());
                self.shaper.complete(now, turn.flow);
                continue;
            }
            let senders = self.flows.len();
            let flow = &mut self.flows[turn.tag as usize];
            let (budget, packet) = (turn.budget as u64, u64::from(flow.packet_size));
            let (granted, charged, wants_turn) = match &mut flow.account {
                Account::Credit(credit) => {
                    let (granted, repaid) = credit.take_turn(now, budget, packet, senders);
                    (
                        granted,
                        granted + repaid,
                        credit.wants_turn(packet, senders),
                    )
                }
                Account::Held(held) => {
                    let released = budget.min(*held);
                    *held -= released;
                    (released, released, *held > 0)
                }
                Account::Policed => (0, 0, false),
            };
            self.shaper
                .sealed(now, turn.flow, usage(charged, flow.packet_size), wants_turn);
            self.shaper.complete(now, turn.flow);
            if granted > 0 {
                return Some(Grant {
                    flow: FlowId {
                        index: turn.tag,
                        scheduled: turn.flow,
                    },
                    tag: flow.tag,
                    bytes: granted as usize,
                });
            }
        }
    }

    /// When to call [`next`](Self::next) again. A time in the past means at once.
    pub fn next_grant(&self) -> Option<Timestamp> {
        self.shaper.next_departure()
    }

    /// Caps one sender, or lifts its cap. The policy holds as well.
    pub fn set_pace(&mut self, now: Timestamp, flow: FlowId, pace: Option<Rate>) {
        self.shaper.set_pace(now, flow.scheduled, pace);
    }

    /// Replaces the policy, at once and for the flows that exist too.
    pub fn set_policy(&mut self, now: Timestamp, policy: &Policy) {
        self.shaper.set_policy(now, policy);
    }

    /// Moves a sender to the class `name`, as [`Shaper::set_class`] does.
    pub fn set_class(
        &mut self,
        now: Timestamp,
        flow: FlowId,
        name: &str,
    ) -> Result<(), UnknownClass> {
        self.shaper.set_class(now, flow.scheduled, name)
    }

    /// Follows a sender to a new address, and to the class that goes with it.
    pub fn set_peer(&mut self, now: Timestamp, flow: FlowId, peer: IpAddr) {
        self.shaper.set_peer(now, flow.scheduled, peer);
    }

    /// Holds a fleet's class to this host's share, as [`Shaper::set_fleet_share`] does.
    pub fn set_fleet_share(&mut self, now: Timestamp, name: &str, share: Rate) {
        self.shaper.set_fleet_share(now, name, share);
    }

    /// The counters of the class `name`, if there is one. Its bytes are those that it has allowed.
    pub fn class_stats(&self, name: &str) -> Option<ClassStats> {
        self.shaper.class_stats(name)
    }

    /// Adds a sender that gets no grants, and is held to its share by [`admit`](Self::admit).
    ///
    /// Both are for carousel-net, and may change in any release.
    #[doc(hidden)]
    pub fn add_policed_flow(&mut self, now: Timestamp, tag: T, key: FlowKey) -> FlowId {
        let index = self.flows.vacant_key() as u32;
        let scheduled = self.shaper.add_flow(now, index, key);
        self.shaper.set_packet_size(scheduled, PHANTOM_PACKET);
        self.flows.insert(Flow {
            tag,
            scheduled,
            packet_size: PHANTOM_PACKET as u32,
            account: Account::Policed,
        });
        if index as usize == self.queues.len() {
            self.queues.push(None);
        }
        self.queues[index as usize] = Some(PhantomQueue::new(now, scheduled));
        FlowId { index, scheduled }
    }

    /// From now on the flow gets credit, beyond the `window` that it has.
    pub(crate) fn use_credit(
        &mut self,
        now: Timestamp,
        flow: FlowId,
        packet_size: usize,
        window: usize,
    ) {
        self.open(
            now,
            flow,
            packet_size,
            Account::Credit(Credit::new(now, window as u64)),
        );
        self.arrived(now, flow, 0);
    }

    /// From now on the flow's grants are for bytes that have arrived.
    pub(crate) fn use_holding(&mut self, now: Timestamp, flow: FlowId, packet_size: usize) {
        self.open(now, flow, packet_size, Account::Held(0));
    }

    pub(crate) fn use_policing(&mut self, now: Timestamp, flow: FlowId) {
        self.open(now, flow, PHANTOM_PACKET, Account::Policed);
    }

    /// Judges a policed flow's packet by its phantom queue. Other flows' packets pass, and so do
    /// those without payload.
    #[doc(hidden)]
    #[inline]
    pub fn admit(&mut self, now: Timestamp, flow: FlowId, bytes: usize) -> Verdict {
        self.offer(now, flow, bytes).0
    }

    /// Like [`admit`](Self::admit), and says whether that may have made a turn due.
    #[inline]
    pub(crate) fn offer(&mut self, now: Timestamp, flow: FlowId, bytes: usize) -> (Verdict, bool) {
        let queue = self
            .queues
            .get_mut(flow.index as usize)
            .and_then(Option::as_mut);
        let Some(queue) = queue.filter(|queue| queue.owner == flow.scheduled && bytes > 0) else {
            return (Verdict::Pass, false);
        };
        let was_idle = !queue.wants_turn();
        let verdict = queue.offer(
            now,
            bytes.try_into().unwrap_or(u32::MAX),
            &self.burst_control,
        );
        if was_idle {
            self.shaper.set_backlogged(now, flow.scheduled, true);
        }
        (verdict, was_idle)
    }

    fn open(&mut self, now: Timestamp, id: FlowId, packet_size: usize, account: Account) {
        if let Some(flow) = self.get(id) {
            let queue =
                matches!(account, Account::Policed).then(|| PhantomQueue::new(now, id.scheduled));
            (flow.account, flow.packet_size) = (account, packet_size.clamp(1, MAX_PACKET) as u32);
            self.queues[id.index as usize] = queue;
            self.shaper.set_packet_size(id.scheduled, packet_size);
            self.shaper.set_backlogged(now, id.scheduled, false);
        }
    }

    #[inline]
    fn get(&mut self, id: FlowId) -> Option<&mut Flow<T>> {
        let flow = self.flows.get_mut(id.index as usize);
        flow.filter(|flow| flow.scheduled == id.scheduled)
    }
}

fn usage(bytes: u64, packet_size: u32) -> Usage {
    Usage::new(bytes as usize, bytes.div_ceil(packet_size.into()) as usize)
}

const MAX_PACKET: usize = 64_000;

/// Like the largest segment: a queue that was paid more could wait long once others join.
const MAX_LUMP: u64 = 64_000;

/// A phantom queue drains by two of these at least, so that several packets share a turn's cost.
const PHANTOM_PACKET: usize = 3_000;
