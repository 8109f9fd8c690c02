//! Applies a policy to the frames that cross. It has no I/O and no clock.

use carousel_pacer::{Allocator, Mode, Policy, ShaperConfig, Timestamp};
use carousel_rx_shaper::{AckRule, AckShaper, FlowId, Policer, Verdict};

use super::Side;
use super::flows::{Flows, Tuple};
use super::packet::{FIN, Layout, LinkHeader, RST};
use super::queues::Queues;
use crate::host::wire::ip;

pub(super) struct Enforcer {
    flows: Flows<Flow>,
    egress: Egress,
    ingress: Ingress,
}

enum Egress {
    Shape(Queues),
    Police(Policer),
}

enum Ingress {
    Free,
    Shape(AckShaper<usize>),
    Police(Policer),
}

/// A flow's place in whichever of the above are in use.
struct Flow {
    queue: Option<usize>,
    policed: Option<FlowId>,
    inflow: Option<FlowId>,
    /// Of the inside host's last frame, for the acknowledgements sent in its name.
    link: Option<LinkHeader>,
}

impl Enforcer {
    pub(super) fn new(
        config: ShaperConfig,
        policy: &Policy,
        [out, inward]: [Allocator; 2],
    ) -> Self {
        Self {
            flows: Flows::new(),
            egress: match policy.mode() {
                Mode::Police => Egress::Police(Policer::new(policy, Some(out))),
                _ => Egress::Shape(Queues::new(config, policy, out)),
            },
            ingress: match policy.ingress() {
                None => Ingress::Free,
                Some(policy) if policy.mode() == Mode::Police => {
                    Ingress::Police(Policer::new(policy, Some(inward)))
                }
                Some(policy) => {
                    Ingress::Shape(AckShaper::new(policy, Some(inward), AckRule::Window))
                }
            },
        }
    }

    /// Changes the rates and classes. The modes stay as they were.
    pub(super) fn set_policy(&mut self, now: Timestamp, policy: &Policy) {
        match &mut self.egress {
            Egress::Shape(queues) => queues.set_policy(now, policy),
            Egress::Police(policer) => policer.set_policy(now, policy),
        }
        match (&mut self.ingress, policy.ingress()) {
            (Ingress::Shape(shaper), Some(policy)) => shaper.set_policy(now, policy),
            (Ingress::Police(policer), Some(policy)) => policer.set_policy(now, policy),
            _ => {}
        }
    }

    /// Takes a frame from the outside, and returns it if it may go in.
    pub(super) fn inbound(&mut self, now: Timestamp, frame: Vec<u8>) -> Option<Vec<u8>> {
        let Some((index, layout)) = self.classify(now, Side::Outside, &frame) else {
            return Some(frame);
        };
        let (tuple, flow) = self.flows.get(index);
        let verdict = match (&mut self.ingress, flow.inflow) {
            (Ingress::Shape(shaper), Some(id)) if tuple.is_tcp => {
                shaper.inbound(now, id, &frame[layout.segment])
            }
            (Ingress::Shape(shaper), Some(id)) => shaper.admit(now, id, layout.payload.len()),
            (Ingress::Police(policer), Some(id)) => policer.admit(now, id, layout.payload.len()),
            _ => Verdict::Pass,
        };
        (verdict == Verdict::Pass).then_some(frame)
    }

    /// Takes a frame from the inside, and returns it if it may go out at once.
    pub(super) fn outbound(&mut self, now: Timestamp, frame: Vec<u8>) -> Option<Vec<u8>> {
        let Some((index, layout)) = self.classify(now, Side::Inside, &frame) else {
            return Some(frame);
        };
        let (flow, payload) = (self.flows.get(index).1, layout.payload.len());
        match (&mut self.egress, flow.queue, flow.policed) {
            // A bare acknowledgement overtakes the queue, but the end of a stream does not.
            (Egress::Shape(queues), Some(queue), _)
                if payload > 0
                    || layout.tcp_flags(&frame) & (FIN | RST) != 0 && !queues.is_empty(queue) =>
            {
                queues.push(now, queue, frame, payload);
                return None;
            }
            (Egress::Police(policer), _, Some(id)) => {
                (policer.admit(now, id, payload) == Verdict::Pass).then_some(())?
            }
            _ => {}
        }
        self.ingress.seal(now, self.flows.get(index), frame)
    }

    /// Hands `send` the frames that are due to go out, and forgets idle flows.
    pub(super) fn poll(&mut self, now: Timestamp, mut send: impl FnMut(Vec<u8>)) {
        let Self {
            flows,
            egress,
            ingress,
        } = self;
        if let Egress::Shape(queues) = egress {
            queues.depart(now, |index, frame| {
                ingress
                    .seal(now, flows.get(index), frame)
                    .into_iter()
                    .for_each(&mut send);
            });
        }
        if let Ingress::Shape(shaper) = ingress {
            while let Some(ack) = shaper.next(now) {
                let (tuple, flow) = flows.get(ack.tag);
                let ip = ip::Header::new(tuple.inside.ip(), tuple.outside.ip(), ip::TCP);
                flow.link
                    .iter()
                    .for_each(|link| send(link.frame(ip, ack.segment())));
            }
        }
        flows.sweep(now, |flow| {
            match (&mut *egress, flow.queue, flow.policed) {
                (Egress::Shape(queues), Some(queue), _) if !queues.is_empty(queue) => return false,
                (Egress::Shape(queues), Some(queue), _) => queues.remove(now, queue),
                (Egress::Police(policer), _, Some(id)) => policer.remove_flow(now, id),
                _ => {}
            }
            match (&mut *ingress, flow.inflow) {
                (Ingress::Shape(shaper), Some(id)) => shaper.remove_flow(now, id),
                (Ingress::Police(policer), Some(id)) => policer.remove_flow(now, id),
                _ => {}
            }
            true
        });
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        let departure = match &self.egress {
            Egress::Shape(queues) => queues.deadline(),
            Egress::Police(_) => None,
        };
        let ack = match &self.ingress {
            Ingress::Shape(shaper) => shaper.next_ack(),
            Ingress::Free | Ingress::Police(_) => None,
        };
        [departure, ack, self.flows.deadline()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Finds a frame's flow, unless it is one that no rate applies to.
    fn classify(&mut self, now: Timestamp, from: Side, frame: &[u8]) -> Option<(usize, Layout)> {
        let layout = Layout::of(frame).filter(|layout| !layout.is_discovery(frame))?;
        let index = self.flows.find(Tuple::of(from, &layout), |index, tuple| {
            let key = tuple.key();
            let (queue, policed) = match &mut self.egress {
                Egress::Shape(queues) => (Some(queues.add(now, index, key)), None),
                Egress::Police(policer) => (None, Some(policer.add_flow(now, key))),
            };
            let inflow = match &mut self.ingress {
                Ingress::Free => None,
                Ingress::Shape(shaper) => Some(shaper.add_flow(now, index, key)),
                Ingress::Police(policer) => Some(policer.add_flow(now, key)),
            };
            Flow {
                queue,
                policed,
                inflow,
                link: None,
            }
        });
        self.flows.note(now, index, from, layout.tcp_flags(frame));
        Some((index, layout))
    }
}

impl Ingress {
    /// Gives a frame that is going out the window of this moment.
    fn seal(
        &mut self,
        now: Timestamp,
        (tuple, flow): (&Tuple, &mut Flow),
        mut frame: Vec<u8>,
    ) -> Option<Vec<u8>> {
        let (Self::Shape(shaper), Some(id), true) = (self, flow.inflow, tuple.is_tcp) else {
            return Some(frame);
        };
        let layout = Layout::of(&frame)?;
        flow.link = Some(layout.link);
        (shaper.outbound(now, id, &mut frame[layout.segment]) == Verdict::Pass).then_some(frame)
    }
}
