//! Shares a policy's rates among senders.
//!
//! The scheduler is the pacer's. Where its turns let an egress flow send, here they give a sender
//! credit, release an acknowledgement, or drain a phantom queue.

mod credit;
mod flow_control;
mod hold;
mod round_trip;

use std::net::IpAddr;
use std::time::Duration;

use carousel_pacer::{
    Allocator, ClassStats, FlowKey, Policy, Rate, Shaper, ShaperConfig, Timestamp, UnknownClass,
    Usage, WheelConfig,
};
use slab::Slab;

use crate::Verdict;
use crate::policer::{BurstControl, PhantomQueue};
use credit::{Credit, STANDING_TOTAL};
pub use flow_control::FlowControl;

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
    /// How many of the flows get credit.
    shaped: usize,
    limit: Option<Rate>,
    has_rival_classes: bool,
    /// When the limit will have had time for the windows that handshakes have offered.
    offers_fit_at: Timestamp,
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
    /// How far to move its acknowledgement number. Zero but under [`AckRule::Number`](crate::AckRule).
    pub acknowledged: usize,
}

#[derive(Debug)]
struct Flow<T> {
    tag: T,
    scheduled: carousel_pacer::FlowId,
    /// `None` if the flow is policed.
    credit: Option<Credit>,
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
            shaped: 0,
            limit: policy.limit(),
            has_rival_classes: has_rival_classes(policy),
            offers_fit_at: Timestamp::ZERO,
        }
    }

    /// The window to announce in a handshake: two packets, or one where there are many senders.
    pub fn first_window(&self, packet_size: usize) -> usize {
        credit::first_window(packet_size, self.flows.len())
    }

    /// Like [`first_window`](Self::first_window), but none where handshakes come so fast that
    /// their windows would overflow a shallow buffer. Call it once for each handshake.
    pub fn offer_window(&mut self, now: Timestamp, packet_size: usize) -> usize {
        let window = self.first_window(packet_size);
        let Some(limit) = self.limit else {
            return window;
        };
        if self.offers_fit_at > now + limit.time_for(STANDING_TOTAL) {
            return 0;
        }
        // These windows come on top of the grants, so they get less room where senders wait.
        let competitors = (1 + self.shaper.segments()).min(MAX_COMPETITORS);
        let time = limit.time_for((window * competitors) as u64);
        self.offers_fit_at = self.offers_fit_at.max(now) + time;
        window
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
        self.use_credit(now, flow, FlowControl::new(packet_size, window));
        self.arrived(now, flow, 0);
        flow
    }

    /// Forgets a flow.
    pub fn remove_flow(&mut self, now: Timestamp, flow: FlowId) {
        if self.get(flow).is_none() {
            return;
        }
        self.queues[flow.index as usize] = None;
        // Otherwise connections that end within their first window would escape the limit.
        if let Some(credit) = self.flows.remove(flow.index as usize).credit {
            self.shaped -= 1;
            let usage = usage(credit.debt().min(2 * credit.packet), credit.packet);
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
        if let Some(credit) = self.credit(flow) {
            credit.spend(now, bytes as u64);
            let wants_turn = credit.wants_turn(senders);
            self.shaper.set_backlogged(now, flow.scheduled, wants_turn);
        }
    }

    /// The next grant that is due.
    pub fn next(&mut self, now: Timestamp) -> Option<Grant<T>> {
        loop {
            self.shaper.begin_batch();
            let turn = self.shaper.next(now)?;
            if let Some(queue) = &mut self.queues[turn.tag as usize] {
                // Grants would have to wait behind a queue that is paid far ahead. So would a class
                // with a ceiling, which could not make up for it.
                let ahead = match self.shaped {
                    0 if !self.has_rival_classes => self.burst_control.period() / TURNS_IN_PERIOD,
                    _ => Duration::ZERO,
                };
                let lump = turn.rate.map_or(MAX_LUMP, |rate| rate.bytes_in(ahead));
                let budget = lump.min(MAX_LUMP).max(turn.budget as u64);
                let paid = queue.drain(now, budget, turn.rate, &self.burst_control);
                queue.others = (self.shaper.segments() - 1).try_into().unwrap_or(u16::MAX);
                let usage = usage(paid, queue.packet_size.into());
                self.shaper
                    .sealed(now, turn.flow, usage, queue.wants_turn());
                self.shaper.complete(now, turn.flow);
                continue;
            }
            let senders = self.flows.len();
            let flow = &mut self.flows[turn.tag as usize];
            let credit = flow.credit.as_mut().expect("a flow has a queue or credit");
            let spent = credit.take_turn(now, turn.budget as u64, senders);
            let usage = usage(spent.charged, credit.packet);
            self.shaper
                .sealed(now, turn.flow, usage, credit.wants_turn(senders));
            self.shaper.complete(now, turn.flow);
            if spent.granted + spent.acknowledged > 0 {
                return Some(Grant {
                    flow: FlowId {
                        index: turn.tag,
                        scheduled: turn.flow,
                    },
                    tag: flow.tag,
                    bytes: spent.granted as usize,
                    acknowledged: spent.acknowledged as usize,
                });
            }
        }
    }

    /// When to call [`next`](Self::next) again. A time in the past means at once.
    pub fn next_grant(&self) -> Option<Timestamp> {
        self.shaper.next_departure()
    }

    /// Reports a sender's round trip, which is otherwise measured from grants to their use. Do so
    /// if [`arrived`](Self::arrived) counts bytes that use no credit, such as headers.
    pub fn set_round_trip(&mut self, flow: FlowId, round_trip: Duration) {
        if let Some(credit) = self.credit(flow) {
            credit.round_trip.report(round_trip);
        }
    }

    /// Caps one sender, or lifts its cap. The policy holds as well.
    pub fn set_pace(&mut self, now: Timestamp, flow: FlowId, pace: Option<Rate>) {
        self.shaper.set_pace(now, flow.scheduled, pace);
    }

    /// Replaces the policy, at once and for the flows that exist too.
    pub fn set_policy(&mut self, now: Timestamp, policy: &Policy) {
        if std::mem::replace(&mut self.limit, policy.limit()) != self.limit {
            self.offers_fit_at = now;
        }
        self.has_rival_classes = has_rival_classes(policy);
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
    pub(crate) fn add_policed_flow(&mut self, now: Timestamp, tag: T, key: FlowKey) -> FlowId {
        let index = self.flows.vacant_key() as u32;
        let scheduled = self.shaper.add_flow(now, index, key);
        self.shaper.set_packet_size(scheduled, PHANTOM_PACKET);
        self.flows.insert(Flow {
            tag,
            scheduled,
            credit: None,
        });
        if index as usize == self.queues.len() {
            self.queues.push(None);
        }
        self.queues[index as usize] = Some(PhantomQueue::new(now, scheduled));
        FlowId { index, scheduled }
    }

    /// From now on the flow gets credit. The grants start with the next call of
    /// [`arrived`](Self::arrived), which may be for no bytes.
    pub(crate) fn use_credit(&mut self, now: Timestamp, flow: FlowId, control: FlowControl) {
        self.reopen(now, flow, Some(Credit::new(now, control)));
    }

    pub(crate) fn use_policing(&mut self, now: Timestamp, flow: FlowId) {
        self.reopen(now, flow, None);
    }

    /// Judges a policed flow's packet by its phantom queue. Other flows' packets pass, and so do
    /// those without payload.
    #[inline]
    pub(crate) fn admit(&mut self, now: Timestamp, flow: FlowId, bytes: usize) -> Verdict {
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
        if was_idle {
            queue.wake(self.shaper.segments());
        }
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

    fn reopen(&mut self, now: Timestamp, id: FlowId, credit: Option<Credit>) {
        let Some(flow) = self.get(id) else {
            return;
        };
        let packet_size = credit.as_ref().map(|credit| credit.packet as usize);
        let was_shaped = std::mem::replace(&mut flow.credit, credit).is_some();
        let is_shaped = packet_size.is_some();
        self.shaped = self.shaped + usize::from(is_shaped) - usize::from(was_shaped);
        self.queues[id.index as usize] = (!is_shaped).then(|| PhantomQueue::new(now, id.scheduled));
        self.shaper
            .set_packet_size(id.scheduled, packet_size.unwrap_or(PHANTOM_PACKET));
        self.shaper.set_backlogged(now, id.scheduled, false);
    }

    #[inline]
    fn credit(&mut self, id: FlowId) -> Option<&mut Credit> {
        self.get(id)?.credit.as_mut()
    }

    #[inline]
    fn get(&mut self, id: FlowId) -> Option<&mut Flow<T>> {
        let flow = self.flows.get_mut(id.index as usize);
        flow.filter(|flow| flow.scheduled == id.scheduled)
    }
}

fn has_rival_classes(policy: &Policy) -> bool {
    policy.limit().is_some() && !policy.classes().is_empty()
}

fn usage(bytes: u64, packet_size: u64) -> Usage {
    Usage::new(bytes as usize, bytes.div_ceil(packet_size) as usize)
}

const MAX_PACKET: usize = 64_000;

/// Leaves handshakes a sixteenth of a limit that is in use, which a link's headroom can take.
const MAX_COMPETITORS: usize = 16;

/// Few, since a turn costs as much as dozens of packets; enough that a period sees the share.
const TURNS_IN_PERIOD: u32 = 4;

/// Like the largest segment: a queue that was paid more could wait long once others join.
const MAX_LUMP: u64 = 64_000;

/// A phantom queue drains by two of these at least, so that several packets share a turn's cost.
const PHANTOM_PACKET: usize = 3_000;
