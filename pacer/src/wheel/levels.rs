//! FlowBundler's multi-level layout (Section IV-B).
//!
//! Level `n` has a slot every `2^n` ticks. A tick that several levels could hold goes to the
//! coarsest, so that everything due at one time is in one slot. Level `n` is thus left with the
//! odd multiples of `2^n`, and its 64 slots span what 128 do in the paper.

#[derive(Debug)]
pub(super) struct Levels {
    /// A bit for each slot of each level.
    rings: [u64; LEVELS],
    /// A bit for each level that is not empty.
    in_use: u64,
}

impl Levels {
    pub(super) const SLOTS: usize = LEVELS * 64;

    pub(super) fn new() -> Self {
        Self {
            rings: [0; LEVELS],
            in_use: 0,
        }
    }

    /// Rounds `tick` up to the widest slot of at most `tolerance` ticks. If that level does not
    /// reach so far from `front`, rounds down on the first that does.
    #[inline]
    pub(super) fn round(front: u64, tick: u64, tolerance: u64) -> u64 {
        if tick == front {
            return tick;
        }
        let wanted = (tolerance | 1).ilog2().min(TOP);
        let needed = u64::BITS - ((tick - front) / REACH).leading_zeros();
        if needed <= wanted {
            tick.next_multiple_of(1 << wanted)
        } else {
            tick >> needed << needed
        }
    }

    #[inline]
    pub(super) fn slot(tick: u64) -> usize {
        let level = tick.trailing_zeros().min(TOP);
        level as usize * 64 + ((tick >> stride(level)) % 64) as usize
    }

    #[inline]
    pub(super) fn occupy(&mut self, slot: usize) {
        self.rings[slot / 64] |= 1 << (slot % 64);
        self.in_use |= 1 << (slot / 64);
    }

    #[inline]
    pub(super) fn vacate(&mut self, slot: usize) {
        let ring = &mut self.rings[slot / 64];
        *ring &= !(1 << (slot % 64));
        if *ring == 0 {
            self.in_use &= !(1 << (slot / 64));
        }
    }

    /// The first occupied tick from `front` on, and its slot.
    pub(super) fn earliest(&self, front: u64) -> (u64, usize) {
        let mut best = (u64::MAX, 0);
        let mut levels = self.in_use;
        while levels != 0 {
            let level = levels.trailing_zeros();
            levels &= levels - 1;
            let (stride, offset) = (stride(level), u64::from(level < TOP) << level);
            let start = front.saturating_sub(offset).div_ceil(1 << stride);
            let ring = self.rings[level as usize].rotate_right((start % 64) as u32);
            let position = start + u64::from(ring.trailing_zeros());
            let slot = level as usize * 64 + (position % 64) as usize;
            best = best.min(((position << stride) + offset, slot));
        }
        best
    }
}

/// The base-2 logarithm of the ticks between a level's slots. The top level has none above it to
/// take its even multiples.
#[inline]
fn stride(level: u32) -> u32 {
    (level + 1).min(TOP)
}

/// Enough that the top level's 64 slots span the longest horizon, 2⁴⁰ ticks, with room to round.
const LEVELS: usize = 37;
const TOP: u32 = LEVELS as u32 - 1;

/// How many of its own slot widths a level looks ahead: under 128, with room to round up.
const REACH: u64 = 126;
