//! One ring of equal slots, with a two-level bitmap of those in use.

#[derive(Debug)]
pub(super) struct Flat {
    /// A bit for each slot.
    words: Box<[u64]>,
    /// A bit for each word that is not zero.
    summary: Box<[u64]>,
    mask: usize,
}

impl Flat {
    /// A ring for the present tick and the `reach` after it.
    pub(super) fn new(reach: u64) -> Self {
        let slots = (reach as usize + 1).next_power_of_two().max(64);
        Self {
            words: vec![0; slots / 64].into(),
            summary: vec![0; slots.div_ceil(64 * 64)].into(),
            mask: slots - 1,
        }
    }

    pub(super) fn slots(&self) -> usize {
        self.mask + 1
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        size_of_val(&*self.words) + size_of_val(&*self.summary)
    }

    #[inline]
    pub(super) fn slot(&self, tick: u64) -> usize {
        tick as usize & self.mask
    }

    #[inline]
    pub(super) fn occupy(&mut self, slot: usize) {
        self.words[slot / 64] |= 1 << (slot % 64);
        self.summary[slot / 4096] |= 1 << (slot / 64 % 64);
    }

    #[inline]
    pub(super) fn vacate(&mut self, slot: usize) {
        let word = &mut self.words[slot / 64];
        *word &= !(1 << (slot % 64));
        if *word == 0 {
            self.summary[slot / 4096] &= !(1 << (slot / 64 % 64));
        }
    }

    /// The first occupied tick from `from` on, and its slot. The ring must not be empty.
    #[inline]
    pub(super) fn earliest(&self, from: u64) -> (u64, usize) {
        let start = self.slot(from);
        let slot = match self.words[start / 64] >> (start % 64) {
            0 => {
                let word = self.word_from(start / 64 + 1).or_else(|| self.word_from(0));
                let word = word.expect("an occupied slot");
                word * 64 + self.words[word].trailing_zeros() as usize
            }
            bits => start + bits.trailing_zeros() as usize,
        };
        (from + (slot.wrapping_sub(start) & self.mask) as u64, slot)
    }

    fn word_from(&self, word: usize) -> Option<usize> {
        let mut wanted = u64::MAX << (word % 64);
        for (index, bits) in self.summary.iter().enumerate().skip(word / 64) {
            if bits & wanted != 0 {
                return Some(index * 64 + (bits & wanted).trailing_zeros() as usize);
            }
            wanted = u64::MAX;
        }
        None
    }
}
