//! A TCP connection between its stream and the driver.
//!
//! It holds what was written until its departure, tells the core what it needs, and passes received
//! bytes up. `phases` moves it through the handshakes and the close.

mod phases;

use std::task::{Context, Poll, Waker};
use std::{io, mem};

use bytes::Bytes;
use carousel_pacer::{Timestamp, Usage};
use carousel_rx_shaper::{AckRule, FlowControl};

use super::session::Session;
use crate::driver::{Admit, Close, Driver, Grant, Segment, Sent, TcpId};
use crate::footprint::Footprint;
use crate::runtime::{self, Demand, Engine, Registration, SendQueue, Stats, park, unpark};

pub(super) struct StreamState {
    pub(super) registration: Registration,
    id: TcpId,
    phase: Phase,
    /// When the phase must be over.
    deadline: Option<Timestamp>,
    session: Option<Session>,
    queue: SendQueue,
    /// The last segment that carried the application's bytes.
    last_segment: u64,
    ending: Ending,
    /// Received bytes that the application has not taken.
    unread: Bytes,
    /// The peer's FIN has been read.
    drained: bool,
    failure: Option<Failure>,
    reader: Option<Waker>,
    writer: Option<Waker>,
    /// Waits for room, to produce what the writer will write.
    source: Option<Waker>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Connecting,
    Handshaking,
    Open,
    /// The stream was dropped, and what it wrote is still leaving.
    Draining,
    /// All has left. Closing with input unread would send a reset, which can destroy our last bytes
    /// at the peer (RFC 9112, 9.6), so up to `allowance` bytes are read and dropped.
    Lingering {
        allowance: usize,
    },
    Resetting,
    /// Given back to the device, which may still have to retransmit.
    Closed,
    Released,
}

/// How far the end of our half of the stream has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    No,
    Asked,
    /// Every byte, and TLS's close_notify, is sealed.
    Sealed,
    Sent,
}

/// An error that every later call repeats.
struct Failure {
    kind: io::ErrorKind,
    message: Box<str>,
}

impl StreamState {
    pub(super) fn new(
        registration: Registration,
        id: TcpId,
        side: Side,
        session: Option<Session>,
    ) -> Self {
        Self {
            registration,
            id,
            phase: match side {
                Side::Client => Phase::Connecting,
                Side::Server if session.is_some() => Phase::Handshaking,
                Side::Server => Phase::Open,
            },
            deadline: None,
            session,
            queue: SendQueue::default(),
            last_segment: 0,
            ending: Ending::No,
            unread: Bytes::new(),
            drained: false,
            failure: None,
            reader: None,
            writer: None,
            source: None,
        }
    }

    pub(super) fn poll_established(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.check()?;
        match self.phase {
            Phase::Connecting | Phase::Handshaking => park(&mut self.reader, cx),
            _ => Poll::Ready(Ok(())),
        }
    }

    pub(super) fn protocol(&self) -> Option<Vec<u8>> {
        Some(self.session.as_ref()?.protocol()?.to_vec())
    }

    pub(super) fn tls(&self) -> Option<crate::TlsInfo> {
        self.session.as_ref().map(Session::info)
    }

    /// Takes at most `limit` received bytes, or `None` at the end of the stream.
    pub(super) fn poll_read(
        &mut self,
        engine: &mut Engine,
        limit: usize,
        cx: &Context<'_>,
    ) -> Poll<io::Result<Option<Bytes>>> {
        // What arrived before a reset can still be read.
        while self.unread.is_empty() && self.phase == Phase::Open && self.receive(engine) {}
        if self.unread.len() > limit {
            return Poll::Ready(Ok(Some(self.unread.split_to(limit))));
        } else if !self.unread.is_empty() {
            return Poll::Ready(Ok(Some(mem::take(&mut self.unread))));
        }
        if self
            .session
            .as_ref()
            .map_or(self.drained, Session::has_ended)
        {
            return Poll::Ready(Ok(None));
        }
        self.check()?;
        if self.drained {
            let message =
                "the peer closed the connection without ending TLS, so data may be missing";
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, message)));
        }
        park(&mut self.reader, cx)
    }

    /// Waits until the queue is less than `overdraft` past its high mark, and lets `fill` add to it,
    /// given the room.
    pub(super) fn poll_fill<T>(
        &mut self,
        cx: &Context<'_>,
        overdraft: usize,
        fill: impl FnOnce(&mut SendQueue, usize) -> T,
    ) -> Poll<io::Result<T>> {
        self.check_writable()?;
        let most = self.registration.watermarks().high() + overdraft;
        let room = most.saturating_sub(self.queue.len());
        if room == 0 {
            return park(&mut self.writer, cx);
        }
        if self.queue.is_empty() {
            self.registration.touch();
        }
        Poll::Ready(Ok(fill(&mut self.queue, room)))
    }

    /// Waits until the queue has room for a burst beyond the `reserved` bytes on their way to it, and
    /// says how much. A queue that is `shared` by several sources is refilled a burst at a time, so
    /// that none waits long for its turn.
    pub(super) fn poll_room(
        &mut self,
        cx: &Context<'_>,
        reserved: usize,
        shared: bool,
    ) -> Poll<io::Result<usize>> {
        self.check_writable()?;
        let marks = self.registration.watermarks();
        // A source that waits goes on waiting for the low mark, whatever else wakes its task.
        if self.source.is_some() && !self.queue.wants_more(marks) {
            return park(&mut self.source, cx);
        }
        let most = if shared {
            marks.low() + marks.burst()
        } else {
            marks.high()
        };
        match most.saturating_sub(self.queue.len() + reserved) {
            room if room >= marks.burst() => Poll::Ready(Ok(room)),
            _ => park(&mut self.source, cx),
        }
    }

    /// Queues `bytes`, however much is queued already.
    pub(super) fn append(&mut self, bytes: Bytes) {
        if self.failure.is_none() && self.ending == Ending::No {
            self.queue.push(bytes);
            self.registration.touch();
        }
    }

    /// Waits until the device has sent all that was written.
    pub(super) fn poll_flush(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.check()?;
        match self.is_flushed() {
            true => Poll::Ready(Ok(())),
            false => park(&mut self.writer, cx),
        }
    }

    pub(super) fn poll_finish(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        if self.ending == Ending::Sent {
            return Poll::Ready(Ok(()));
        }
        self.check()?;
        self.finish();
        park(&mut self.writer, cx)
    }

    /// The stream was dropped.
    pub(super) fn abandon(&mut self) {
        match self.phase {
            Phase::Open => self.enter(Phase::Draining),
            Phase::Handshaking if self.failure.is_some() || !self.queue.is_empty() => {
                self.enter(Phase::Draining);
            }
            _ => self.reset(),
        }
        self.finish();
    }

    pub(super) fn reset(&mut self) {
        if !matches!(self.phase, Phase::Closed | Phase::Released) {
            self.fail(&io::ErrorKind::ConnectionAborted.into());
            self.enter(Phase::Resetting);
        }
    }

    /// Whether written bytes wait for the peer or the path, and not for the shaper.
    pub(super) fn is_blocked(&self, engine: &Engine) -> bool {
        self.phase == Phase::Open && !self.is_flushed() && !engine.driver.sending(self.id).window
    }

    pub(super) fn stats(&self, engine: &Engine) -> Stats {
        let stats = self.registration.stats(engine);
        if matches!(self.phase, Phase::Closed | Phase::Released) {
            return stats;
        }
        let path = engine.driver.tcp_path(self.id);
        Stats {
            rtt: path.rtt,
            congestion_window: path.congestion_window,
            sent_packets: path.sent_packets,
            lost_packets: path.lost_packets,
            ..stats
        }
    }

    pub(super) fn on_readable(&mut self) {
        match self.phase {
            Phase::Open => unpark(&mut self.reader),
            _ => self.registration.touch(),
        }
    }

    pub(super) fn on_writable(&mut self) {
        if self.phase == Phase::Connecting {
            self.enter(Phase::Handshaking);
        }
        self.registration.touch();
    }

    pub(super) fn on_released(&mut self) {
        self.enter(Phase::Released);
    }

    pub(super) fn fail(&mut self, error: &io::Error) {
        self.failure.get_or_insert_with(|| Failure {
            kind: error.kind(),
            message: error.to_string().into(),
        });
        self.queue = SendQueue::default();
        self.wake();
        self.registration.touch();
    }

    fn check(&self) -> io::Result<()> {
        match &self.failure {
            Some(Failure { kind, message }) => Err(io::Error::new(*kind, &**message)),
            None => Ok(()),
        }
    }

    fn check_writable(&self) -> io::Result<()> {
        self.check()?;
        if self.ending != Ending::No {
            let message = "the stream has been finished";
            return Err(io::Error::new(io::ErrorKind::BrokenPipe, message));
        }
        Ok(())
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.deadline = None;
        self.registration.touch();
    }

    fn wake(&mut self) {
        unpark(&mut self.reader);
        unpark(&mut self.writer);
        unpark(&mut self.source);
    }

    fn finish(&mut self) {
        if self.ending == Ending::No {
            self.ending = Ending::Asked;
            self.registration.touch();
        }
    }

    fn is_handshaking(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_handshaking)
    }

    fn has_sealed(&self) -> bool {
        self.session
            .as_ref()
            .is_some_and(|session| !session.sealed().is_empty())
    }

    fn is_flushed(&self) -> bool {
        self.queue.is_empty()
            && !self.has_sealed()
            && self.registration.has_completed(self.last_segment)
    }

    /// Reads once from the device into `unread`, and says whether it is worth reading again.
    fn receive(&mut self, engine: &mut Engine) -> bool {
        let spoilt = self
            .failure
            .as_ref()
            .is_some_and(|f| f.kind == io::ErrorKind::InvalidData);
        if self.drained || spoilt || self.session.as_ref().is_some_and(Session::has_ended) {
            return false;
        }
        let opened = match (
            engine.driver.recv_tcp(engine.now, self.id),
            &mut self.session,
        ) {
            (Ok(Some(bytes)), None) => Ok(bytes),
            (Ok(Some(bytes)), Some(session)) => session.open(&bytes),
            (Ok(None), _) => {
                // A reset socket reads as ended, too. It is a broken pipe if the FIN came first.
                let failure = self.failure.as_ref();
                self.drained = failure.is_none_or(|f| f.kind == io::ErrorKind::BrokenPipe);
                return false;
            }
            (Err(error), _) => Err(error),
        };
        if self.has_sealed() {
            self.registration.touch();
        }
        match opened {
            Ok(bytes) => {
                self.unread = bytes;
                return true;
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => self.fail(&error),
        }
        false
    }

    /// Takes the TLS handshake as far as the input allows.
    fn shake_hands(&mut self, engine: &mut Engine) {
        while self.is_handshaking() && self.receive(engine) {}
        let ended = self.drained || self.session.as_ref().is_some_and(Session::has_ended);
        if self.is_handshaking() && ended {
            let message = "the peer closed the connection during the TLS handshake";
            self.fail(&io::Error::new(io::ErrorKind::UnexpectedEof, message));
        }
    }

    /// Sends handshake records, and the alert after a TLS error, without waiting for the wheel.
    fn send_urgent(&mut self, engine: &mut Engine) {
        let failed = self.failure.is_some();
        while self
            .session
            .as_ref()
            .is_some_and(|s| s.is_urgent() || failed && self.has_sealed())
            && engine.driver.sending(self.id).window
        {
            let sent = self.send(engine, URGENT_BUDGET, false);
            if let Some(flow) = self.registration.flow() {
                engine
                    .shaper
                    .charge_class(engine.now, flow, Usage::new(sent.bytes, sent.packets));
            }
            if sent.taken == 0 {
                break;
            }
        }
    }

    /// Hands the device up to `budget` bytes: TLS records if there is a session, else the queue.
    fn send(&mut self, engine: &mut Engine, budget: usize, departure: bool) -> Sent {
        match &self.session {
            Some(session) if session.sealed().is_empty() => {}
            Some(session) => {
                let sealed = session.sealed();
                engine.pieces.push(sealed.slice(..budget.min(sealed.len())));
            }
            None => self.queue.peek(budget, &mut engine.pieces),
        }
        let segment = Segment {
            data: &engine.pieces,
            budget,
            pace: self.registration.pace(),
            ticket: self.registration.ticket(departure),
        };
        let result = engine.driver.send_tcp(engine.now, self.id, segment);
        engine.pieces.clear();
        let sent = result.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::WouldBlock {
                self.fail(&error);
            }
            Sent::default()
        });
        engine.counters.retransmitted += (sent.bytes - sent.taken) as u64;
        match &mut self.session {
            Some(session) => session.advance(sent.taken),
            None => self.queue.advance(sent.taken),
        }
        sent
    }

    /// Seals the end of the stream once all before it is sealed.
    fn seal_end(&mut self) {
        if self.ending == Ending::Asked && self.queue.is_empty() && !self.is_handshaking() {
            self.ending = Ending::Sealed;
            if let Some(session) = &mut self.session {
                session.close();
            }
        }
    }

    fn demand(&self, engine: &Engine) -> Demand {
        let sending = engine.driver.sending(self.id);
        let has_data = matches!(self.phase, Phase::Open | Phase::Draining)
            && self.failure.is_none()
            && !self.is_handshaking()
            && (!self.queue.is_empty() || self.has_sealed());
        Demand {
            backlogged: sending.retransmit || has_data && (sending.window || sending.queues),
            rate: sending.rate,
            packet_size: sending.packet_size,
            deadline: self.deadline,
        }
    }
}

impl runtime::Paced for StreamState {
    fn registration(&mut self) -> &mut Registration {
        &mut self.registration
    }

    fn stats(&self, engine: &Engine) -> Stats {
        Self::stats(self, engine)
    }

    fn service(&mut self, engine: &mut Engine) -> Option<Demand> {
        self.advance(engine);
        (self.phase != Phase::Released).then(|| self.demand(engine))
    }

    fn depart(&mut self, engine: &mut Engine, budget: usize) -> (Usage, Demand) {
        if self.phase == Phase::Released {
            return (Usage::new(0, 0), Demand::NONE);
        }
        if let Some(session) = &mut self.session
            && session.sealed().is_empty()
            && !session.is_handshaking()
            && !self.queue.is_empty()
        {
            match session.seal(&mut self.queue, budget, &mut engine.pieces) {
                Ok(()) => self.seal_end(),
                Err(error) => self.fail(&error),
            }
        }
        let sent = self.send(engine, budget, true);
        if sent.taken > 0 {
            self.last_segment = self.registration.segment();
            if self.queue.wants_more(self.registration.watermarks()) {
                unpark(&mut self.writer);
                unpark(&mut self.source);
            }
        }
        if self.phase == Phase::Draining {
            if sent.taken > 0 {
                self.deadline = None;
            }
            self.registration.touch();
        }
        (Usage::new(sent.bytes, sent.packets), self.demand(engine))
    }

    fn add_parts(&self, driver: &dyn Driver, footprint: &mut Footprint) {
        self.queue.add_parts(footprint);
        driver.add_tcp_parts(self.id, footprint);
    }

    fn on_completed(&mut self) {
        if self.is_flushed() {
            unpark(&mut self.writer);
            if self.ending != Ending::No {
                self.registration.touch();
            }
        }
    }

    fn throttle(&mut self, engine: &mut Engine, rule: AckRule) -> FlowControl {
        match self.phase {
            // The device may have given its name to another connection.
            Phase::Released => FlowControl::new(Demand::NONE.packet_size, 0),
            _ => engine.driver.throttle_tcp(engine.now, self.id, rule),
        }
    }

    fn police(&mut self, engine: &mut Engine, admit: Admit) -> bool {
        self.phase != Phase::Released && engine.driver.police_tcp(self.id, admit)
    }

    fn on_grant(&mut self, engine: &mut Engine, grant: Grant) {
        if self.phase != Phase::Released {
            engine.driver.grant_tcp(engine.now, self.id, grant);
        }
    }

    fn abort(&mut self, engine: &mut Engine) {
        self.reset();
        if self.phase == Phase::Resetting {
            self.close(engine, Close::Reset);
        }
    }
}

/// The most of a handshake that is handed to the device in one call.
const URGENT_BUDGET: usize = 16 << 10;
