//! Fuzzes the guard, with `h3`'s own frame parser behind it.

use bytes::Bytes;
use h3::proto::frame::{Frame, FrameError, PayloadLen};

use super::guard::{Guard, Violation};

/// The guard's verdict does not depend on how the stream is cut, and `h3` can read each piece
/// without buffering.
pub fn h3_stream(input: &[u8]) {
    let Some((&step, stream)) = input.split_first() else {
        return;
    };
    for new in [Guard::for_request, Guard::for_unidirectional] {
        let [whole, cut] = [usize::MAX, usize::from(step) + 1].map(|step| {
            let (pieces, verdict) = pass(new(), stream, step);
            (pieces.concat(), verdict)
        });
        assert_eq!(whole, cut);
    }
    let mut data_left = 0;
    for mut piece in pass(Guard::for_request(), stream, usize::from(step) + 1).0 {
        assert!(!piece.is_empty());
        if data_left > 0 {
            data_left -= piece.len();
            continue;
        }
        match Frame::decode(&mut piece) {
            Ok(Frame::Data(PayloadLen(0))) => panic!("an empty DATA frame would end the body"),
            Ok(Frame::Data(PayloadLen(length))) => data_left = length,
            Ok(_) => {}
            Err(FrameError::Settings(_)) => return,
            Err(error) => panic!("h3 makes {error:?} of a piece"),
        }
        assert!(piece.is_empty());
    }
}

fn pass(mut guard: Guard, stream: &[u8], step: usize) -> (Vec<Bytes>, Result<(), Violation>) {
    let mut pieces = Vec::new();
    let verdict = stream.chunks(step).try_for_each(|chunk| {
        guard.feed(Bytes::copy_from_slice(chunk));
        while let Some(piece) = guard.next()? {
            pieces.push(piece);
        }
        Ok(())
    });
    (pieces, verdict.and_then(|()| guard.end()))
}
