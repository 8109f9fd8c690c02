//! One sender's stream, as seen from between it and its receiver.
//!
//! A position counts bytes from the first after the handshake, and does not wrap.

use std::time::Duration;

use carousel_pacer::{FlowId, Timestamp};

use super::AckRule;
use super::header::{BareAck, Header};

/// All that an acknowledgement touches, in one cache line.
#[derive(Debug)]
#[repr(align(64))]
pub(super) struct Stream {
    pub(super) owner: FlowId,
    /// The sequence number of position zero.
    base: u32,
    /// The scale of the receiver's windows.
    scale: u8,
    /// The end of the highest segment let through.
    highest: u64,
    /// What the receiver has acknowledged.
    acknowledged: u64,
    /// How far the grants reach: the window's edge or the acknowledgement, by the rule.
    granted: u64,
    /// The furthest edge that the sender has been told.
    promised: u64,
    /// The receiver's next sequence number, and the rest of its newest acknowledgement.
    seq: u32,
    ports: [u8; 4],
    window: u16,
    timestamps: [u8; 8],
    heard: Heard,
}

const _: () = assert!(size_of::<Option<Stream>>() == 64);

/// What the receiver's newest acknowledgement was like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Heard {
    Nothing,
    Plain,
    WithTimestamps,
}

/// Old bytes use no window, so a sender could repeat them at any rate. It may repeat as much as it
/// has sent, and beyond that as often as a retransmission timer would.
#[derive(Debug, Default)]
pub(super) struct Repeats {
    allowed: u32,
    exceeded_at: Timestamp,
}

impl Repeats {
    fn admit(&mut self, now: Timestamp, bytes: u32) -> bool {
        if let Some(left) = self.allowed.checked_sub(bytes) {
            self.allowed = left;
        } else if now >= self.exceeded_at + REPEAT_INTERVAL {
            self.exceeded_at = now;
        } else {
            return false;
        }
        true
    }
}

/// The numbers to put in a segment from the receiver.
#[derive(Clone, Copy, Debug)]
pub(super) struct Numbers {
    pub(super) ack: u32,
    pub(super) window: u16,
}

impl Stream {
    /// A stream that starts at `base`, whose sender has been told `window`.
    pub(super) fn new(owner: FlowId, rule: AckRule, base: u32, scale: u8, window: u16) -> Self {
        Self {
            owner,
            base,
            scale,
            highest: 0,
            acknowledged: 0,
            granted: if rule == AckRule::Window {
                window.into()
            } else {
                0
            },
            promised: window.into(),
            seq: 0,
            ports: [0; 4],
            window: 0,
            timestamps: [0; 8],
            heard: Heard::Nothing,
        }
    }

    /// Judges a segment from the sender. If it may pass, returns how much window it uses.
    pub(super) fn admit(
        &mut self,
        now: Timestamp,
        header: &Header,
        repeats: &mut Repeats,
    ) -> Option<u64> {
        let end = self
            .position(header.seq.wrapping_add(header.payload))
            .unwrap_or(0);
        if header.payload == 0 {
            Some(0)
        } else if end <= self.highest {
            repeats.admit(now, header.payload).then_some(0)
        } else if end <= self.promised {
            repeats.allowed = repeats
                .allowed
                .saturating_add(header.payload)
                .min(MAX_REPEATS);
            Some(self.reach(end))
        } else {
            // The receiver must answer a window probe, which may carry a byte.
            (header.payload == 1 && repeats.admit(now, u32::MAX)).then_some(0)
        }
    }

    /// Whether the receiver has sent more than its SYN.
    pub(super) fn is_established(&self) -> bool {
        self.heard != Heard::Nothing
    }

    /// Takes in a segment from the receiver, and returns the bytes to report as arrived. Returns
    /// `None` if it cannot belong to this stream.
    pub(super) fn observe(&mut self, rule: AckRule, header: &Header, ack: u32) -> Option<u64> {
        let position = self
            .position(ack)
            .filter(|&at| at <= self.highest + MAX_UNSEEN)?;
        if !self.is_established() || header.end().wrapping_sub(self.seq) as i32 >= 0 {
            self.seq = header.end();
        }
        let advance = position.saturating_sub(self.acknowledged);
        if position >= self.acknowledged {
            (self.acknowledged, self.ports, self.window) = (position, header.ports, header.window);
            (self.heard, self.timestamps) = match header.timestamps {
                Some(timestamps) => (Heard::WithTimestamps, timestamps),
                None => (Heard::Plain, [0; 8]),
            };
        }
        match rule {
            AckRule::Window => Some(self.reach(position)),
            AckRule::Number => {
                self.highest = self.highest.max(position);
                Some(advance)
            }
        }
    }

    /// Whether the stream's last acknowledgement is held back in part.
    pub(super) fn is_holding(&self) -> bool {
        self.granted < self.acknowledged
    }

    /// The numbers that replace the receiver's `ack` and `window`. The window never reaches past
    /// the receiver's own, and the acknowledgement never past its own.
    pub(super) fn shape(&mut self, rule: AckRule, ack: u32, window: u16) -> Numbers {
        let position = self.position(ack).unwrap_or(0);
        let (position, window) = match rule {
            AckRule::Window => {
                // Rounding down could leave less than the packet that the sender waits to send.
                let open = self
                    .granted
                    .saturating_sub(position)
                    .div_ceil(1 << self.scale);
                (position, open.min(window.into()))
            }
            AckRule::Number => {
                // The window moves with the number that is held, but its edge never moves back.
                let released = position.min(self.granted);
                let promised = self.promised.saturating_sub(released) >> self.scale;
                let offered = u64::from(window) + ((position - released) >> self.scale);
                (released, promised.clamp(window.into(), offered))
            }
        };
        let window = window.min(u16::MAX.into());
        self.promised = self.promised.max(position + (window << self.scale));
        Numbers {
            ack: self.base.wrapping_add(position as u32),
            window: window as u16,
        }
    }

    /// Adds a grant, and returns the acknowledgement that tells the sender.
    pub(super) fn grant(&mut self, rule: AckRule, bytes: u64) -> Option<BareAck> {
        self.granted += bytes;
        if !self.is_established() {
            return None;
        }
        let (newest, promised) = (
            self.base.wrapping_add(self.acknowledged as u32),
            self.promised,
        );
        let Numbers { ack, window } = self.shape(rule, newest, self.window);
        // One that says nothing new would count as a duplicate, and so as a sign of loss.
        (rule == AckRule::Number || self.promised > promised).then_some(BareAck {
            ports: self.ports,
            seq: self.seq,
            ack,
            window,
            timestamps: (self.heard == Heard::WithTimestamps).then_some(self.timestamps),
        })
    }

    /// Moves the highest position on to `end`, and returns by how much.
    fn reach(&mut self, end: u64) -> u64 {
        let fresh = end.saturating_sub(self.highest);
        self.highest += fresh;
        self.granted = self.granted.max(self.highest);
        fresh
    }

    /// The position nearest to the highest that has this sequence number, unless before the start.
    fn position(&self, seq: u32) -> Option<u64> {
        let offset = seq.wrapping_sub(self.base.wrapping_add(self.highest as u32)) as i32;
        self.highest.checked_add_signed(offset.into())
    }
}

/// An acknowledgement further than this beyond what was seen is of another stream.
const MAX_UNSEEN: u64 = 1 << 24;
const MAX_REPEATS: u32 = 16_000_000;
/// Half of the shortest retransmission timeout in common use.
const REPEAT_INTERVAL: Duration = Duration::from_millis(100);
