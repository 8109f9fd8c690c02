//! The frames that the proofs look at (RFC 9000, section 19).

#[derive(Debug, PartialEq)]
pub(crate) enum Frame {
    /// With its counts of ECT(0), ECT(1) and CE.
    EcnAck([usize; 3]),
    Crypto {
        offset: usize,
        data: Vec<u8>,
    },
    Stream {
        id: usize,
        end: usize,
        is_last: bool,
    },
    PathChallenge(usize),
    PathResponse(usize),
    TransportClose {
        code: usize,
        reason: String,
    },
    Other,
}

/// Stops at a frame of an unknown type, since it cannot tell where that ends.
pub(super) fn parse(payload: &[u8]) -> Vec<Frame> {
    let mut reader = Reader(payload);
    let frames = std::iter::from_fn(|| next(&mut reader));
    frames.filter(|frame| *frame != Frame::Other).collect()
}

fn next(reader: &mut Reader) -> Option<Frame> {
    let kind = reader.varint()?;
    match kind {
        0x00 | 0x01 | 0x1e | 0x1f => {}
        0x02 | 0x03 => {
            reader.skip(2)?;
            let ranges = reader.varint()?;
            reader.skip(1 + 2 * ranges)?;
            if kind == 0x03 {
                return Some(Frame::EcnAck([
                    reader.varint()?,
                    reader.varint()?,
                    reader.varint()?,
                ]));
            }
        }
        0x04 => reader.skip(3)?,
        0x05 | 0x11 | 0x15 => reader.skip(2)?,
        0x06 => {
            let (offset, data) = (reader.varint()?, reader.counted()?.to_vec());
            return Some(Frame::Crypto { offset, data });
        }
        0x07 | 0x31 => _ = reader.counted()?,
        0x08..=0x0f => {
            let id = reader.varint()?;
            let offset = if kind & 4 != 0 { reader.varint()? } else { 0 };
            let length = if kind & 2 != 0 {
                reader.varint()?
            } else {
                reader.0.len()
            };
            let (end, is_last) = (offset + reader.take(length)?.len(), kind & 1 != 0);
            return Some(Frame::Stream { id, end, is_last });
        }
        0x10 | 0x12..=0x14 | 0x16 | 0x17 | 0x19 => reader.skip(1)?,
        0x18 => _ = (reader.skip(2)?, reader.vector(1)?, reader.take(16)?),
        0x1a => return reader.fixed(8).map(Frame::PathChallenge),
        0x1b => return reader.fixed(8).map(Frame::PathResponse),
        0x1c => {
            let (code, ()) = (reader.varint()?, reader.skip(1)?);
            let reason = String::from_utf8_lossy(reader.counted()?).into();
            return Some(Frame::TransportClose { code, reason });
        }
        // ACK_FREQUENCY.
        0xaf => reader.skip(4)?,
        _ => return None,
    }
    Some(Frame::Other)
}

/// The bytes that are still to be read.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    /// A number of `width` bytes.
    pub(super) fn fixed(&mut self, width: usize) -> Option<usize> {
        let bytes = self.take(width)?.iter();
        Some(bytes.fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    /// Bytes after a length of `width` bytes.
    pub(super) fn vector(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = self.fixed(width)?;
        self.take(length)
    }

    /// Bytes after a length in a variable-length integer.
    pub(super) fn counted(&mut self) -> Option<&'a [u8]> {
        let length = self.varint()?;
        self.take(length)
    }

    fn varint(&mut self) -> Option<usize> {
        let width = 1 << (self.0.first()? >> 6);
        Some(self.fixed(width)? & ((1 << (8 * width - 2)) - 1))
    }

    fn skip(&mut self, varints: usize) -> Option<()> {
        (0..varints).try_for_each(|_| self.varint().map(drop))
    }
}
