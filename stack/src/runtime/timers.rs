//! Deadlines on a timing wheel.

use std::time::Duration;

use carousel_pacer::{Overflow, Timestamp, Wheel, WheelConfig};
use slab::Slab;

use crate::footprint::Footprint;

/// Timers that each carry a `T`. A timer never fires early.
///
/// Deadlines mostly move later, as a loss timer does with each ACK. That costs a store: the wheel's
/// entry stays where it is, and is put back when it comes out too soon.
pub(super) struct Timers<T> {
    wheel: Wheel<Entry>,
    timers: Slab<Timer<T>>,
    /// Numbers the wheel's entries, to tell a timer's current one from those it has left behind.
    serial: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct TimerId(u32);

struct Timer<T> {
    deadline: Option<Timestamp>,
    /// The time and serial of its entry in the wheel.
    armed: Option<(Timestamp, u32)>,
    value: T,
}

#[derive(Clone, Copy)]
struct Entry {
    timer: TimerId,
    serial: u32,
}

impl<T> Timers<T> {
    pub(super) fn new() -> Self {
        let config = WheelConfig::new()
            .with_granularity(Duration::from_nanos(GRANULARITY_NANOS))
            .with_horizon(HORIZON)
            .with_overflow(Overflow::Hold);
        Self {
            wheel: Wheel::new(config),
            timers: Slab::new(),
            serial: 0,
        }
    }

    pub(super) fn add(&mut self, value: T) -> TimerId {
        let timer = Timer {
            deadline: None,
            armed: None,
            value,
        };
        TimerId(self.timers.insert(timer) as u32)
    }

    pub(super) fn remove(&mut self, id: TimerId) -> T {
        self.timers.remove(id.0 as usize).value
    }

    pub(super) fn value(&mut self, id: TimerId) -> &mut T {
        &mut self.timers[id.0 as usize].value
    }

    pub(super) fn add_parts(&self, id: TimerId, footprint: &mut Footprint) {
        footprint.add(&self.timers[id.0 as usize]);
    }

    pub(super) fn set(&mut self, id: TimerId, deadline: Option<Timestamp>) {
        let timer = &mut self.timers[id.0 as usize];
        timer.deadline = deadline;
        let Some(deadline) = deadline else { return };
        let slots = deadline.as_nanos().div_ceil(GRANULARITY_NANOS);
        let at = Timestamp::from_nanos(slots.saturating_mul(GRANULARITY_NANOS));
        if timer.armed.is_none_or(|(armed, _)| at < armed) {
            self.serial = self.serial.wrapping_add(1);
            timer.armed = Some((at, self.serial));
            let entry = Entry {
                timer: id,
                serial: self.serial,
            };
            let held = self.wheel.insert(at, entry);
            debug_assert!(held.is_ok(), "a holding wheel refuses nothing");
        }
    }

    /// Clears a timer that is due, and returns its value.
    pub(super) fn pop(&mut self, now: Timestamp) -> Option<&mut T> {
        loop {
            let Entry { timer: id, serial } = self.wheel.pop(now)?;
            let Some(timer) = self.timers.get_mut(id.0 as usize) else {
                continue;
            };
            if timer.armed.take_if(|armed| armed.1 == serial).is_none() {
                continue;
            }
            match timer.deadline.take() {
                Some(deadline) if deadline <= now => return Some(self.value(id)),
                later => self.set(id, later),
            }
        }
    }

    /// When [`pop`](Self::pop) is next worth calling.
    pub(super) fn next(&self) -> Option<Timestamp> {
        self.wheel.next_departure()
    }
}

const GRANULARITY_NANOS: u64 = 100_000;

/// A later deadline goes round again, so an idle connection is looked at this often.
const HORIZON: Duration = Duration::from_secs(4);

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_timer_fires_once_within_a_slot_of_its_last_deadline() {
        let mut rng = StdRng::seed_from_u64(7);
        let mut timers = Timers::new();
        let ids: Vec<_> = (0..50).map(|n| timers.add(n)).collect();
        let mut deadlines = [None; 50];
        let (mut now, mut changes, mut fired) = (Timestamp::ZERO, 3000, 0);
        loop {
            while changes > 0 && (timers.next().is_none() || rng.random_bool(0.5)) {
                changes -= 1;
                let n = rng.random_range(0..50);
                let wait = Duration::from_nanos(1 << rng.random_range(0..35));
                deadlines[n] = rng.random_bool(0.9).then_some(now + wait);
                timers.set(ids[n], deadlines[n]);
            }
            let Some(next) = timers.next() else { break };
            now = now.max(next);
            while let Some(&mut n) = timers.pop(now) {
                let deadline: Timestamp = deadlines[n].take().unwrap();
                assert!(
                    deadline <= now && now.as_nanos() < deadline.as_nanos() + GRANULARITY_NANOS
                );
                fired += 1;
            }
        }
        assert_eq!(deadlines, [None; 50]);
        assert!(fired > 1000);
    }
}
