//! What the application has written and quinn has not been given.

use std::collections::VecDeque;
use std::mem;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use carousel_pacer::Timestamp;
use quinn_proto::{Connection as Quinn, StreamId, VarInt, WriteError};
use rustc_hash::FxHashMap;

use super::Error;
use super::early::{Action, Journal};
use crate::footprint::Footprint;
use crate::runtime::{Rank, Registration, SendQueue, Turns, Waiters, park, unpark};

/// A connection's unsent streams and datagrams, which take turns a burst at a time.
#[derive(Default)]
pub(super) struct Outbox {
    streams: FxHashMap<StreamId, Sender>,
    /// Whose turn is next. `None` is the datagrams'.
    turns: Turns<Option<StreamId>>,
    /// The streams whose last bytes are in a segment that has not completed.
    flushing: VecDeque<(u64, StreamId)>,
    /// Each with the time at which it is stale, if it ever is.
    datagrams: VecDeque<(Bytes, Option<Timestamp>)>,
    datagram_writers: Waiters,
    pub(super) journal: Journal,
}

#[derive(Default)]
struct Sender {
    queue: SendQueue,
    ending: Ending,
    rank: Rank,
    has_turn: bool,
    /// The segment that took its latest bytes.
    last_segment: u64,
    /// Its handle is gone.
    released: bool,
    writer: Option<Waker>,
    /// Waits for the stream to be stopped.
    watcher: Option<Waker>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Ending {
    #[default]
    No,
    Asked,
    Sent,
    Acknowledged,
    Stopped(VarInt),
    Reset,
}

/// What [`Outbox::feed`] gave quinn.
#[derive(Default)]
pub(super) struct Fed {
    pub(super) datagrams: bool,
}

impl Outbox {
    /// Whether a departure would find new data.
    pub(super) fn is_ready(&self) -> bool {
        !self.turns.is_empty()
    }

    /// Whether anything waits to be sent, also for flow control.
    pub(super) fn has_unsent(&self) -> bool {
        self.is_ready() || self.streams.values().any(|sender| !sender.queue.is_empty())
    }

    /// Whether all has been sent, and every stream that was finished has been acknowledged.
    pub(super) fn is_delivered(&self) -> bool {
        !self.has_unsent()
            && self
                .streams
                .values()
                .all(|sender| sender.ending != Ending::Sent)
    }

    pub(super) fn add(&mut self, quinn: &mut Quinn, id: StreamId) {
        self.streams.insert(id, Sender::default());
        // A peer may stop its stream before we have accepted it.
        if let Ok(Some(code)) = quinn.send_stream(id).stopped() {
            self.on_stopped(quinn, id, code);
        }
    }

    /// Notes that a stream's handle is gone.
    pub(super) fn release(&mut self, id: StreamId) {
        if let Some(sender) = self.streams.get_mut(&id) {
            sender.released = true;
        }
        self.tidy(id);
    }

    /// Waits until the stream's queue has room for a burst, and lets `fill` add to it, given the room.
    pub(super) fn poll_fill<T>(
        &mut self,
        id: StreamId,
        registration: &mut Registration,
        cx: &Context<'_>,
        fill: impl FnOnce(&mut SendQueue, usize) -> T,
    ) -> Poll<Result<T, Error>> {
        let sender = self.sender(id)?;
        if sender.ending != Ending::No {
            return Poll::Ready(Err(Error::Finished));
        }
        let marks = registration.watermarks().ready_to_double();
        let (was_empty, room) = (sender.queue.is_empty(), sender.queue.room(marks));
        if room < marks.burst() {
            return park(&mut sender.writer, cx);
        }
        let output = fill(&mut sender.queue, room);
        if was_empty && !sender.queue.is_empty() {
            self.offer_turn(id);
            registration.touch();
        }
        Poll::Ready(Ok(output))
    }

    /// Queues `bytes` on a stream that is open, however much is queued already.
    pub(super) fn append(&mut self, id: StreamId, bytes: Bytes) {
        if let Ok(sender) = self.sender(id)
            && sender.ending == Ending::No
        {
            sender.queue.push(bytes);
            self.offer_turn(id);
        }
    }

    /// Waits until the device has sent all that was written to the stream.
    pub(super) fn poll_flush(
        &mut self,
        id: StreamId,
        registration: &Registration,
        cx: &Context<'_>,
    ) -> Poll<Result<(), Error>> {
        let sender = self.sender(id)?;
        match sender.queue.is_empty() && registration.has_completed(sender.last_segment) {
            true => Poll::Ready(Ok(())),
            false => park(&mut sender.writer, cx),
        }
    }

    pub(super) fn set_rank(&mut self, id: StreamId, rank: Rank) {
        if let Some(sender) = self.streams.get_mut(&id)
            && mem::replace(&mut sender.rank, rank) != rank
            && self.turns.remove(Some(id))
        {
            self.turns.push(sender.rank(), Some(id));
        }
    }

    /// Ends the stream after what is queued.
    pub(super) fn finish(&mut self, quinn: &mut Quinn, id: StreamId) -> Result<(), Error> {
        let sender = self.sender(id)?;
        if sender.ending == Ending::No {
            sender.ending = Ending::Asked;
            self.send_end(quinn, id);
        }
        Ok(())
    }

    /// Waits until the peer has acknowledged the whole stream.
    pub(super) fn poll_finished(
        &mut self,
        id: StreamId,
        cx: &Context<'_>,
    ) -> Poll<Result<(), Error>> {
        let sender = self.sender(id)?;
        match sender.ending {
            Ending::Acknowledged => Poll::Ready(Ok(())),
            _ => park(&mut sender.writer, cx),
        }
    }

    /// Waits until the peer stops the stream, or no longer can.
    pub(super) fn poll_stopped(
        &mut self,
        id: StreamId,
        cx: &Context<'_>,
    ) -> Poll<Result<Option<u64>, Error>> {
        match self.sender(id) {
            Err(Error::Stopped { code }) => Poll::Ready(Ok(Some(code))),
            Ok(sender) if sender.ending != Ending::Acknowledged => park(&mut sender.watcher, cx),
            _ => Poll::Ready(Ok(None)),
        }
    }

    pub(super) fn reset(&mut self, quinn: &mut Quinn, id: StreamId, code: VarInt) {
        if quinn.send_stream(id).reset(code).is_ok() {
            self.journal.note(|| Action::Reset(id, code));
            self.end(id, Ending::Reset);
        }
    }

    pub(super) fn poll_datagram_room(&mut self, cx: &Context<'_>) -> Poll<()> {
        match self.datagrams.len() {
            MAX_DATAGRAMS => self.datagram_writers.park(cx),
            _ => Poll::Ready(()),
        }
    }

    /// Queues a datagram, in place of the oldest if there is no room.
    pub(super) fn push_datagram(&mut self, datagram: Bytes, stale_at: Option<Timestamp>) {
        match self.datagrams.len() {
            0 => self.turns.push(Rank::default(), None),
            MAX_DATAGRAMS => _ = self.datagrams.pop_front(),
            _ => {}
        }
        self.datagrams.push_back((datagram, stale_at));
    }

    /// Gives quinn about `room` bytes for the segment that is departing, if there are any.
    pub(super) fn feed(
        &mut self,
        quinn: &mut Quinn,
        (now, mut room): (Timestamp, usize),
        registration: &Registration,
        pieces: &mut Vec<Bytes>,
    ) -> Option<Fed> {
        let mut fed: Option<Fed> = None;
        while room > 0
            && let Some(turn) = self.turns.pop()
        {
            let taken = match turn {
                Some(id) => self.feed_stream(quinn, id, room, registration, pieces),
                None => self.feed_datagrams(quinn, now, room),
            };
            if taken > 0 {
                fed.get_or_insert_default().datagrams |= turn.is_none();
                room = room.saturating_sub(taken + FRAME_OVERHEAD);
            }
        }
        fed
    }

    pub(super) fn add_parts(&self, footprint: &mut Footprint) {
        let next = self.turns.add_parts(footprint).flatten();
        if let Some(sender) = next.and_then(|id| self.streams.get(&id)) {
            footprint.add(sender);
            sender.queue.add_parts(footprint);
        }
    }

    /// Flow control has opened for the stream, or it has data again.
    pub(super) fn offer_turn(&mut self, id: StreamId) {
        if let Some(sender) = self.streams.get_mut(&id)
            && !sender.queue.is_empty()
            && !mem::replace(&mut sender.has_turn, true)
        {
            self.turns.push(sender.rank(), Some(id));
        }
    }

    pub(super) fn offer_turns(&mut self) {
        let all: Vec<_> = self.streams.keys().copied().collect();
        all.into_iter().for_each(|id| self.offer_turn(id));
    }

    pub(super) fn on_acknowledged(&mut self, id: StreamId) {
        self.end(id, Ending::Acknowledged);
    }

    /// RFC 9000, section 3.5: a stopped stream is reset.
    pub(super) fn on_stopped(&mut self, quinn: &mut Quinn, id: StreamId, code: VarInt) {
        if self.streams.contains_key(&id) && quinn.send_stream(id).reset(code).is_ok() {
            self.end(id, Ending::Stopped(code));
        }
    }

    /// Wakes the writers whose last bytes the device has sent.
    pub(super) fn on_completed(&mut self, registration: &Registration) {
        while let Some((_, id)) = self
            .flushing
            .pop_front_if(|(segment, _)| registration.has_completed(*segment))
        {
            if let Some(sender) = self.streams.get_mut(&id) {
                unpark(&mut sender.writer);
            }
        }
    }

    /// Drops all that is unsent and wakes every writer, because the connection has ended.
    pub(super) fn on_closed(&mut self) {
        self.turns = Turns::default();
        self.datagrams.clear();
        self.datagram_writers.wake();
        self.streams.values_mut().for_each(Sender::settle);
    }

    /// Returns how much quinn took.
    fn feed_stream(
        &mut self,
        quinn: &mut Quinn,
        id: StreamId,
        room: usize,
        registration: &Registration,
        pieces: &mut Vec<Bytes>,
    ) -> usize {
        let Some(sender) = self.streams.get_mut(&id) else {
            return 0;
        };
        sender.has_turn = false;
        if sender.queue.is_empty() {
            return 0;
        }
        sender.queue.peek(room, pieces);
        let written = quinn.send_stream(id).write_chunks(pieces);
        pieces.clear();
        let taken = match written {
            Ok(written) => written.bytes,
            // quinn reports when that ends.
            Err(WriteError::Blocked) => return 0,
            Err(WriteError::Stopped(code)) => {
                self.on_stopped(quinn, id, code);
                return 0;
            }
            Err(WriteError::ClosedStream) => {
                self.end(id, Ending::Reset);
                return 0;
            }
        };
        self.journal.note(|| {
            let mut pieces = Vec::new();
            sender.queue.peek(taken, &mut pieces);
            Action::Write(id, pieces)
        });
        sender.queue.advance(taken);
        sender.last_segment = registration.segment();
        if sender
            .queue
            .wants_more(registration.watermarks().ready_to_double())
        {
            unpark(&mut sender.writer);
        }
        if sender.queue.is_empty() {
            self.flushing.push_back((registration.segment(), id));
            self.send_end(quinn, id);
            self.tidy(id);
        } else {
            self.offer_turn(id);
        }
        taken
    }

    fn feed_datagrams(&mut self, quinn: &mut Quinn, now: Timestamp, room: usize) -> usize {
        self.datagrams
            .retain(|(_, stale_at)| stale_at.is_none_or(|at| now <= at));
        let mut taken = 0;
        let size = |datagram: &Bytes| datagram.len() + DATAGRAM_OVERHEAD;
        while let Some((datagram, _)) = self
            .datagrams
            .pop_front_if(|(next, _)| taken == 0 || taken + size(next) <= room)
        {
            let size = size(&datagram);
            // One that the path has become too small for is lost, as it would be on the way.
            if quinn.datagrams().send(datagram, true).is_ok() {
                taken += size;
            }
        }
        self.datagram_writers.wake();
        if !self.datagrams.is_empty() {
            self.turns.push(Rank::default(), None);
            // The next did not fit, and must not be the first of another turn in this segment.
            return room;
        }
        taken
    }

    fn send_end(&mut self, quinn: &mut Quinn, id: StreamId) {
        if let Some(sender) = self.streams.get_mut(&id)
            && sender.ending == Ending::Asked
            && sender.queue.is_empty()
            // It fails only for a stream that was stopped, of which an event tells.
            && quinn.send_stream(id).finish().is_ok()
        {
            sender.ending = Ending::Sent;
            self.journal.note(|| Action::Finish(id));
        }
    }

    fn end(&mut self, id: StreamId, ending: Ending) {
        if let Some(sender) = self.streams.get_mut(&id) {
            sender.ending = ending;
            sender.settle();
        }
        self.tidy(id);
    }

    /// Forgets a stream that nobody can write to or wait for, and that has nothing to deliver.
    fn tidy(&mut self, id: StreamId) {
        let is_over = |sender: &Sender| {
            sender.released && sender.queue.is_empty() && sender.ending != Ending::Sent
        };
        if self.streams.get(&id).is_some_and(is_over) {
            self.streams.remove(&id);
        }
    }

    /// The stream, unless it was cut short.
    fn sender(&mut self, id: StreamId) -> Result<&mut Sender, Error> {
        let sender = self.streams.get_mut(&id).ok_or(Error::Finished)?;
        match sender.ending {
            Ending::Stopped(code) => Err(Error::Stopped { code: code.into() }),
            Ending::Reset => Err(Error::Finished),
            _ => Ok(sender),
        }
    }
}

impl Sender {
    /// A stream's first burst, which has a response's head, does not wait for older streams to end.
    fn rank(&self) -> Rank {
        Rank {
            sequential: self.rank.sequential && self.last_segment > 0,
            ..self.rank
        }
    }

    /// Nothing more will be sent, so nobody need wait.
    fn settle(&mut self) {
        // Dropped bytes must not pass for sent ones.
        if !mem::take(&mut self.queue).is_empty()
            && matches!(self.ending, Ending::No | Ending::Asked)
        {
            self.ending = Ending::Reset;
        }
        unpark(&mut self.writer);
        unpark(&mut self.watcher);
    }
}

/// The header of each further stream frame in a packet.
const FRAME_OVERHEAD: usize = 12;

/// A datagram frame's type and length.
const DATAGRAM_OVERHEAD: usize = 3;

/// Datagrams that may wait for the shaper: as many as the largest burst holds.
const MAX_DATAGRAMS: usize = 64;
