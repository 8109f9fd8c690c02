//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

/// A running one's complement sum, over pieces of any length.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sum {
    total: u64,
    odd: bool,
}

impl Sum {
    /// The sum of the pseudo-header of `len` bytes of `protocol`.
    pub(crate) fn pseudo_header(from: IpAddr, to: IpAddr, protocol: u8, len: usize) -> Self {
        let sum = Self {
            total: u64::from(protocol) + len as u64,
            odd: false,
        };
        [from, to].iter().fold(sum, |sum, address| match address {
            IpAddr::V4(address) => sum.with(&address.octets()),
            IpAddr::V6(address) => sum.with(&address.octets()),
        })
    }

    /// The sum with `bytes` appended.
    #[inline]
    pub(crate) fn with(self, bytes: &[u8]) -> Self {
        // The sum does not depend on byte order or on the width of its words (section 2). Four
        // totals let the processor add four words at once.
        let word = |word: &[u8; 8]| u128::from(u64::from_le_bytes(*word));
        let (blocks, rest) = bytes.as_chunks::<32>();
        let mut totals = [0; 4];
        for block in blocks {
            for (total, bytes) in totals.iter_mut().zip(block.as_chunks().0) {
                *total += word(bytes);
            }
        }
        let (words, tail) = rest.as_chunks();
        let last = (tail.iter().rev()).fold(0, |last, &byte| last << 8 | u64::from(byte));
        let total = totals
            .into_iter()
            .chain(words.iter().map(word))
            .sum::<u128>();
        let total = total + u128::from(last);
        let (sum, carry) = (total as u64).overflowing_add((total >> 64) as u64);
        let piece = fold(sum + u64::from(carry));
        let piece = if self.odd { piece } else { piece.swap_bytes() };
        Self {
            total: self.total + u64::from(piece),
            odd: self.odd ^ (bytes.len() % 2 == 1),
        }
    }

    /// The sum itself, which a device that finishes the checksum expects in the field.
    pub(crate) fn partial(self) -> [u8; 2] {
        fold(self.total).to_be_bytes()
    }

    /// The value for the checksum field, given that it was summed as zero.
    pub(crate) fn finish(self) -> [u8; 2] {
        (!fold(self.total)).to_be_bytes()
    }

    /// Whether what was summed, checksum field included, is intact.
    pub(crate) fn is_valid(self) -> bool {
        fold(self.total) == 0xffff
    }
}

fn fold(total: u64) -> u16 {
    let (sum, carry) = (total as u32).overflowing_add((total >> 32) as u32);
    let total = sum + u32::from(carry);
    let (sum, carry) = (total as u16).overflowing_add((total >> 16) as u16);
    sum + u16::from(carry)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_definition_however_the_bytes_are_cut() {
        let bytes: Vec<u8> = (0..301u32).map(|i| (255 - i * i % 251) as u8).collect();
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let expected = bytes.chunks(2).map(word).sum::<u32>() % 0xffff;
        for size in 1..=bytes.len() {
            let sum = bytes.chunks(size).fold(Sum::default(), Sum::with);
            assert_eq!(u32::from(u16::from_be_bytes(sum.partial())), expected);
        }
    }

    #[test]
    fn no_carry_is_lost() {
        for words in [1, 4, 16, 17, 32_767] {
            let bytes = [vec![0xff; 2 * words], vec![0x12, 0x34]].concat();
            assert_eq!(Sum::default().with(&bytes).partial(), [0x12, 0x34]);
        }
    }
}
