//! A QUIC connection between its handles and the device.

use std::cell::RefCell;
use std::mem;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use carousel_pacer::{Timestamp, Usage};
use carousel_rx_shaper::{AckRule, FlowControl};
use quinn_proto::{
    Connection as Quinn, ConnectionEvent, ConnectionHandle, Dir, Event, ReadError, StreamEvent,
    StreamId, VarInt,
};
use rustc_hash::FxHashMap;
use tracing::debug;

use super::credit::Credit;
use super::demux::Port;
use super::early::Action;
use super::endpoint::Endpoint;
use super::outbox::Outbox;
use super::sealer::Sealer;
use super::{Error, Settings};
use crate::driver::{Admit, Driver, Grant, UdpId};
use crate::footprint::Footprint;
use crate::runtime::{self, Demand, Engine, Registration, Stats, Waiters};

pub(super) struct State {
    pub(super) registration: Registration,
    pub(super) quinn: Quinn,
    pub(super) sealer: Sealer,
    pub(super) outbox: Outbox,
    /// Those who wait for anything but one stream: the handshake, a stream to open or accept, a
    /// datagram, the end.
    pub(super) waiters: Waiters,
    pub(super) keep_alive: Option<Duration>,
    /// The address of the port that it uses, which may be unspecified.
    pub(super) port: SocketAddr,
    settings: Settings,
    readers: FxHashMap<StreamId, Waker>,
    endpoint: Rc<RefCell<Endpoint>>,
    handle: ConnectionHandle,
    peer: SocketAddr,
    /// When the handshake must be over, until it is.
    handshake_deadline: Option<Timestamp>,
    /// When the peer was last heard or pinged.
    last_contact: Timestamp,
    /// Present once the connection is throttled.
    credit: Option<Box<Credit>>,
    /// Or this, once it is policed.
    admit: Option<Admit>,
    /// The port that a client has left, and when to close it.
    former: Option<(UdpId, Timestamp)>,
    closing: Option<Closing>,
    failure: Option<Error>,
}

/// A close that waits for what was written to be delivered.
struct Closing {
    code: VarInt,
    /// When to give up on a peer that takes nothing.
    deadline: Option<Timestamp>,
}

impl State {
    pub(super) fn new(
        registration: Registration,
        (handle, quinn): (ConnectionHandle, Quinn),
        sealer: Sealer,
        port: &Port,
        settings: Settings,
        now: Timestamp,
    ) -> Self {
        Self {
            registration,
            peer: quinn.remote_address(),
            quinn,
            sealer,
            outbox: Outbox::default(),
            waiters: Waiters::default(),
            keep_alive: None,
            readers: FxHashMap::default(),
            port: port.address,
            settings,
            endpoint: port.endpoint.clone(),
            handle,
            handshake_deadline: Some(now + HANDSHAKE_TIMEOUT),
            last_contact: now,
            credit: None,
            admit: None,
            former: None,
            closing: None,
            failure: None,
        }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub(super) fn check_datagram(&mut self, datagram: &[u8]) -> Result<(), Error> {
        self.check()?;
        match self.quinn.datagrams().max_size() {
            None => Err(Error::DatagramsUnsupported),
            Some(limit) if datagram.len() > limit => Err(Error::DatagramTooLarge { limit }),
            Some(_) => Ok(()),
        }
    }

    pub(super) fn is_established(&self) -> bool {
        self.handshake_deadline.is_none()
    }

    pub(super) fn poll_open(
        &mut self,
        dir: Dir,
        cx: &Context<'_>,
    ) -> Poll<Result<StreamId, Error>> {
        self.check()?;
        let Some(id) = self.quinn.streams().open(dir) else {
            // quinn tells the peer that we are blocked.
            self.registration.touch();
            return self.waiters.park(cx);
        };
        self.outbox.add(&mut self.quinn, id);
        self.outbox.journal.note(|| Action::Open(id));
        Poll::Ready(Ok(id))
    }

    /// Streams that came before the connection ended can still be accepted and read.
    pub(super) fn poll_accept(
        &mut self,
        dir: Dir,
        cx: &Context<'_>,
    ) -> Poll<Result<StreamId, Error>> {
        let accepted = self.quinn.streams().accept(dir);
        if let Some(credit) = &mut self.credit {
            credit.on_accept(&mut self.quinn, dir, accepted);
        }
        let Some(id) = accepted else {
            self.check()?;
            return self.waiters.park(cx);
        };
        if dir == Dir::Bi {
            self.outbox.add(&mut self.quinn, id);
            self.registration.touch();
        }
        Poll::Ready(Ok(id))
    }

    /// Takes at most `limit` bytes of a stream, or `None` at its end.
    pub(super) fn poll_read(
        &mut self,
        id: StreamId,
        limit: usize,
        cx: &Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Error>> {
        let limit = match &mut self.credit {
            Some(credit) => credit.before_read(&mut self.quinn, limit),
            None => limit,
        };
        let mut stream = self.quinn.recv_stream(id);
        let Ok(mut chunks) = stream.read(true) else {
            return Poll::Ready(Err(self.failure.clone().unwrap_or(Error::Finished)));
        };
        let next = chunks.next(limit);
        let mut must_tell = chunks.finalize().should_transmit();
        match (&mut self.credit, &next) {
            (Some(credit), Ok(Some(chunk))) => {
                must_tell |= credit.after_read(&mut self.quinn, chunk.bytes.len())
            }
            (Some(credit), end) => {
                must_tell |= credit.on_drained(&mut self.quinn, id);
                if let Err(ReadError::Reset(_)) = end {
                    credit.on_discard(&mut self.registration);
                }
            }
            (None, _) => {}
        }
        if must_tell {
            self.registration.touch();
        }
        Poll::Ready(match next {
            Ok(chunk) => Ok(chunk.map(|chunk| chunk.bytes)),
            Err(ReadError::Reset(code)) => Err(Error::Reset { code: code.into() }),
            Err(ReadError::Blocked) => {
                self.check()?;
                self.readers.insert(id, cx.waker().clone());
                return Poll::Pending;
            }
        })
    }

    pub(super) fn stop(&mut self, id: StreamId, code: VarInt) {
        self.readers.remove(&id);
        if self.quinn.recv_stream(id).stop(code).is_ok() {
            self.outbox.journal.note(|| Action::Stop(id, code));
            if let Some(credit) = &mut self.credit {
                credit.on_drained(&mut self.quinn, id);
                credit.on_discard(&mut self.registration);
            }
            self.registration.touch();
        }
    }

    pub(super) fn move_to(&mut self, engine: &mut Engine, socket: UdpId) {
        self.close_former_port(engine);
        let former = mem::replace(&mut self.sealer.socket, socket);
        self.former = Some((
            former,
            engine.clock.now() + 3 * self.quinn.rtt() + STRAGGLERS,
        ));
    }

    fn close_former_port(&mut self, engine: &mut Engine) {
        if let Some((socket, _)) = self.former.take() {
            super::demux::release(engine, socket);
        }
    }

    /// Closes the connection once the peer has what was written.
    pub(super) fn close_when_sent(&mut self, code: VarInt) {
        self.closing.get_or_insert(Closing {
            code,
            deadline: None,
        });
        self.registration.touch();
    }

    pub(super) fn close(&mut self, engine: &Engine, code: VarInt, reason: Bytes) {
        self.quinn.close(engine.instant(), code, reason);
        self.fail(Error::LocallyClosed);
    }

    /// Ends the connection for a reason that is not the application's.
    pub(super) fn give_up(&mut self, engine: &Engine, error: Error) {
        self.fail(error);
        self.close(engine, VarInt::default(), Bytes::new());
    }

    pub(super) fn on_packet(&mut self, engine: &mut Engine, packet: ConnectionEvent, bytes: usize) {
        if self
            .admit
            .as_ref()
            .is_some_and(|admit| !admit(engine.now, bytes))
        {
            return;
        }
        engine.before_input(&self.registration);
        self.quinn.handle_event(packet);
        self.sealer
            .allowance
            .on_received(&self.quinn, engine, bytes);
        self.last_contact = engine.now;
        self.sealer.on_input();
        self.take_events(engine);
        if self.former.is_some() {
            // A server may challenge both ports, and quinn would answer only the later challenge.
            self.sealer
                .send_urgent(&mut self.quinn, engine, &self.registration);
        }
        self.registration.touch();
    }

    fn take_events(&mut self, engine: &mut Engine) {
        while let Some(event) = self.quinn.poll() {
            match event {
                Event::HandshakeDataReady if self.quinn.has_0rtt() => {
                    self.endpoint.borrow_mut().offer(self.handle);
                }
                Event::HandshakeDataReady | Event::DatagramsUnblocked => {}
                Event::Connected => self.on_connected(engine),
                Event::ConnectionLost { reason } => self.fail(Error::lost(reason)),
                Event::DatagramReceived => self.waiters.wake(),
                Event::Stream(event) => self.on_stream_event(event),
            }
        }
        if self.quinn.remote_address() != self.peer {
            self.peer = self.quinn.remote_address();
            self.sealer.on_new_path();
            engine.set_peer(&self.registration, self.peer.ip());
        }
    }

    fn on_stream_event(&mut self, event: StreamEvent) {
        if let Some(credit) = &mut self.credit {
            credit.on_stream_event(&event);
        }
        match event {
            StreamEvent::Opened { .. } | StreamEvent::Available { .. } => self.waiters.wake(),
            StreamEvent::Readable { id } => {
                self.readers.remove(&id).into_iter().for_each(Waker::wake)
            }
            StreamEvent::Writable { id } => self.outbox.offer_turn(id),
            StreamEvent::Finished { id } => self.outbox.on_acknowledged(id),
            StreamEvent::Stopped { id, error_code } => {
                self.outbox.on_stopped(&mut self.quinn, id, error_code);
            }
        }
    }

    fn on_connected(&mut self, engine: &Engine) {
        self.handshake_deadline = None;
        self.sealer.on_new_path();
        self.waiters.wake();
        self.endpoint.borrow_mut().on_established(self.handle);
        let Some(actions) = self
            .outbox
            .journal
            .end()
            .filter(|_| !self.quinn.accepted_0rtt())
        else {
            return;
        };
        self.sealer.hold();
        if actions
            .into_iter()
            .all(|action| action.repeat(&mut self.quinn))
        {
            // The streams that were blocked under the old limits.
            self.outbox.offer_turns();
        } else {
            let cause =
                "the server turned 0-RTT down and now allows less than was sent; connect again";
            self.give_up(engine, Error::Transport(cause.into()));
        }
    }

    fn fail(&mut self, error: Error) {
        if self.failure.is_none() {
            debug!(peer = %self.peer, "a QUIC connection ended: {error}");
            self.failure = Some(error);
            self.outbox.on_closed();
            self.readers.drain().for_each(|(_, reader)| reader.wake());
            self.waiters.wake();
            self.registration.touch();
        }
    }

    /// Acts on quinn's timers and ours.
    fn run_timers(&mut self, engine: &mut Engine) {
        let (now, instant) = (engine.now, engine.instant());
        if self.quinn.poll_timeout().is_some_and(|at| at <= instant) {
            self.quinn.handle_timeout(instant);
            self.sealer.on_input();
        }
        self.sealer.gate.give_up_overdue(&mut self.quinn, now);
        if self.failure.is_none() && self.handshake_deadline.is_some_and(|at| at <= now) {
            self.give_up(engine, Error::TimedOut);
        }
        if self.former.is_some_and(|(_, end)| end <= now) {
            self.close_former_port(engine);
        }
        if self.ping_time().is_some_and(|at| at <= now) {
            self.last_contact = now;
            if self.keep_alive.is_some() || self.sealer.is_holding() || self.outbox.has_unsent() {
                self.quinn.ping();
                self.sealer.let_one_pass();
            }
        }
    }

    /// A connection that waits long for its turn or its peer's window must not time out as idle.
    fn ping_time(&self) -> Option<Timestamp> {
        let longest = self.settings.ping_interval();
        let interval = self.keep_alive.map_or(longest, |ours| ours.min(longest));
        self.failure.is_none().then(|| self.last_contact + interval)
    }

    fn advance_close(&mut self, engine: &Engine) {
        if self.closing.is_none() || self.failure.is_some() {
            return;
        }
        let delivered = self.outbox.is_delivered() && !self.sealer.is_holding();
        let backlogged = self.sealer.demand(&self.quinn, &self.outbox).backlogged;
        if let Some(Closing { code, deadline }) = &mut self.closing {
            // The wait for the shaper is not the peer's fault.
            *deadline = deadline
                .or(Some(engine.now + self.settings.stall_timeout))
                .filter(|_| !backlogged);
            if delivered || deadline.is_some_and(|at| at <= engine.now) {
                let code = *code;
                self.close(engine, code, Bytes::new());
            }
        }
    }

    fn talk_to_endpoint(&mut self) {
        while let Some(event) = self.quinn.poll_endpoint_events() {
            let answer = self
                .endpoint
                .borrow_mut()
                .quinn
                .handle_event(self.handle, event);
            answer
                .into_iter()
                .for_each(|event| self.quinn.handle_event(event));
        }
    }

    fn demand(&mut self, engine: &Engine) -> Demand {
        let deadlines = [
            self.quinn
                .poll_timeout()
                .map(|at| engine.clock.timestamp(at)),
            self.sealer.gate.overdue_at(),
            self.ping_time(),
            self.former.map(|(_, end)| end),
            self.handshake_deadline.filter(|_| self.failure.is_none()),
            self.closing
                .as_ref()
                .filter(|_| self.failure.is_none())
                .and_then(|closing| closing.deadline),
        ];
        Demand {
            deadline: deadlines.into_iter().flatten().min(),
            ..self.sealer.demand(&self.quinn, &self.outbox)
        }
    }

    fn leave(&mut self, engine: &mut Engine) {
        self.fail(Error::LocallyClosed);
        let (handle, drained) = (self.handle, self.quinn.is_drained());
        self.endpoint.borrow_mut().remove(handle, drained);
        self.close_former_port(engine);
        super::demux::release(engine, self.sealer.socket);
    }
}

impl runtime::Paced for State {
    fn registration(&mut self) -> &mut Registration {
        &mut self.registration
    }

    fn stats(&self, engine: &Engine) -> Stats {
        let path = self.quinn.stats().path;
        Stats {
            rtt: path.rtt,
            congestion_window: self.quinn.congestion_state().metrics().congestion_window,
            sent_packets: path.sent_packets,
            lost_packets: path.lost_packets,
            ..self.registration.stats(engine)
        }
    }

    fn service(&mut self, engine: &mut Engine) -> Option<Demand> {
        self.run_timers(engine);
        self.talk_to_endpoint();
        self.take_events(engine);
        if let Some(credit) = &mut self.credit {
            engine.set_round_trip(&self.registration, self.quinn.rtt());
            engine.arrived(&self.registration, credit.take_arrived(&self.quinn));
        }
        self.outbox.on_completed(&self.registration);
        self.sealer
            .send_urgent(&mut self.quinn, engine, &self.registration);
        self.advance_close(engine);
        if self.quinn.is_closed() {
            self.sealer
                .send_urgent(&mut self.quinn, engine, &self.registration);
            self.talk_to_endpoint();
            // Draining only serves to repeat the close, should it be lost.
            if self.quinn.is_drained() || engine.exiting {
                self.leave(engine);
                return None;
            }
        }
        Some(self.demand(engine))
    }

    fn depart(&mut self, engine: &mut Engine, _budget: usize) -> (Usage, Demand) {
        let usage = self.sealer.depart(
            &mut self.quinn,
            &mut self.outbox,
            engine,
            &self.registration,
        );
        if let Some(closing) = &mut self.closing {
            closing.deadline = None;
        }
        // An empty segment never completes, and sealing can end a connection whose keys wear out.
        if usage.bytes() == 0 || self.closing.is_some() || self.quinn.is_closed() {
            self.registration.touch();
        }
        (usage, self.demand(engine))
    }

    fn add_parts(&self, _driver: &dyn Driver, footprint: &mut Footprint) {
        footprint.add(&*self.sealer.gate);
        footprint.add(self.quinn.congestion_state());
        self.outbox.add_parts(footprint);
    }

    fn on_completed(&mut self) {
        self.outbox.on_completed(&self.registration);
    }

    fn throttle(&mut self, engine: &mut Engine, _rule: AckRule) -> FlowControl {
        self.credit = Some(Box::new(Credit::new(
            &self.quinn,
            &engine.ingress,
            &self.settings,
        )));
        Credit::flow_control()
    }

    fn police(&mut self, _engine: &mut Engine, admit: Admit) -> bool {
        // It may have begun with a window that only grants would widen.
        self.quinn
            .set_receive_window(self.settings.connection_window.into());
        self.registration.touch();
        self.admit = Some(admit);
        true
    }

    fn on_grant(&mut self, _engine: &mut Engine, grant: Grant) {
        if let Some(credit) = &mut self.credit {
            credit.grant(&mut self.quinn, grant.bytes);
            self.registration.touch();
        }
    }

    fn abort(&mut self, engine: &mut Engine) {
        self.give_up(engine, Error::LocallyClosed);
        self.sealer
            .send_urgent(&mut self.quinn, engine, &self.registration);
        self.leave(engine);
    }
}

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long, beyond a few round trips, packets may still come to a port that a client has left.
const STRAGGLERS: Duration = Duration::from_millis(100);
