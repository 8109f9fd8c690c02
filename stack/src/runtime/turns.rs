//! The order in which the streams of one connection send.

use std::collections::VecDeque;

use crate::footprint::Footprint;

/// Streams that wait to send: a higher priority first, and equals in rotation.
pub(crate) struct Turns<Id>(VecDeque<(Rank, Id)>);

/// A stream's place among those of its connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rank {
    pub(crate) priority: i32,
    /// It gives its turns to the oldest stream of the same rank, so that these finish one by one.
    /// They keep their places in the rotation, so they and the others never starve each other.
    pub(crate) sequential: bool,
}

impl<Id: Copy + Ord> Turns<Id> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a stream that is not waiting yet. An older stream has a lower `id`.
    pub(crate) fn push(&mut self, rank: Rank, id: Id) {
        let mut waiting = self.0.iter();
        let before = waiting.rposition(|(other, _)| other.priority >= rank.priority);
        self.0.insert(before.map_or(0, |at| at + 1), (rank, id));
    }

    /// The stream whose turn it is.
    pub(crate) fn first(&mut self) -> Option<Id> {
        let (rank, _) = *self.0.front()?;
        if rank.sequential {
            let alike = (0..self.0.len()).filter(|&at| self.0[at].0 == rank);
            let oldest = alike.min_by_key(|&at| self.0[at].1)?;
            self.0.swap(0, oldest);
        }
        Some(self.0[0].1)
    }

    pub(crate) fn pop(&mut self) -> Option<Id> {
        self.first()?;
        self.0.pop_front().map(|(_, id)| id)
    }

    /// Notes its own memory, and returns the stream that is likely to go next.
    pub(crate) fn add_parts(&self, footprint: &mut Footprint) -> Option<Id> {
        footprint.add_queue(&self.0);
        self.0.front().map(|(_, id)| *id)
    }

    /// Takes a stream out, and says whether it was waiting.
    pub(crate) fn remove(&mut self, id: Id) -> bool {
        let at = self.0.iter().position(|(_, other)| *other == id);
        at.and_then(|at| self.0.remove(at)).is_some()
    }
}

impl<Id> Default for Turns<Id> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first six turns of streams that always have more, numbered in the order given.
    fn turns(ranks: &[(i32, bool)]) -> [usize; 6] {
        let rank = |id: usize| Rank {
            priority: ranks[id].0,
            sequential: ranks[id].1,
        };
        let mut turns = Turns::default();
        (0..ranks.len()).for_each(|id| turns.push(rank(id), id));
        [(); 6].map(|()| {
            let id = turns.pop().unwrap();
            turns.push(rank(id), id);
            id
        })
    }

    #[test]
    fn the_highest_priority_rotates() {
        assert_eq!(
            turns(&[(0, false), (1, false), (1, false)]),
            [1, 2, 1, 2, 1, 2]
        );
    }

    #[test]
    fn sequential_streams_yield_to_their_oldest_alone() {
        assert_eq!(
            turns(&[(0, true), (0, false), (0, true)]),
            [0, 1, 0, 0, 1, 0]
        );
    }
}
