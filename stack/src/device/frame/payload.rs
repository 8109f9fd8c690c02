//! A payload that is gathered from several buffers.

use bytes::Bytes;

/// The first `len` bytes of `first` followed by `rest`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Payload<'a> {
    first: &'a [u8],
    rest: &'a [Bytes],
    len: usize,
}

impl<'a> Payload<'a> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Removes and returns the first `count` bytes, or all if there are fewer.
    pub(crate) fn split_to(&mut self, count: usize) -> Self {
        let len = count.min(self.len);
        let front = Self { len, ..*self };
        let mut skip = len;
        while skip > self.first.len()
            && let [next, rest @ ..] = self.rest
        {
            skip -= self.first.len();
            (self.first, self.rest) = (next, rest);
        }
        self.first = &self.first[skip..];
        self.len -= len;
        front
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut left = self.len;
        std::iter::once(self.first)
            .chain(self.rest.iter().map(|part| &part[..]))
            .map_while(move |part| {
                let len = (left > 0).then(|| part.len().min(left))?;
                left -= len;
                Some(&part[..len])
            })
    }
}

impl<'a> From<&'a [u8]> for Payload<'a> {
    fn from(first: &'a [u8]) -> Self {
        Self {
            first,
            rest: &[],
            len: first.len(),
        }
    }
}

impl<'a> From<&'a [Bytes]> for Payload<'a> {
    fn from(rest: &'a [Bytes]) -> Self {
        Self {
            first: &[],
            rest,
            len: rest.iter().map(Bytes::len).sum(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_of_any_size_add_up_to_the_whole() {
        let buffers = ["abc", "", "d", "efghij", ""].map(Bytes::from);
        for size in 1..12 {
            let mut payload = Payload::from(&buffers[..]);
            for expected in b"abcdefghij".chunks(size) {
                let piece: Vec<_> = payload.split_to(size).parts().collect();
                assert_eq!(piece.concat(), expected);
            }
            assert_eq!(payload.len(), 0);
        }
    }
}
