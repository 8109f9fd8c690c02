//! The rings of slots that a packet socket shares with the kernel.
//!
//! A slot starts with a `tpacket2_hdr`, whose first word says who owns the rest. That word is only
//! ever touched atomically, and the rest only by its owner.

use std::io;
use std::os::fd::AsRawFd;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::tpacket2_hdr;

use super::socket::PacketSocket;

/// The size of a ring. Slots lie end to end in blocks of [`BLOCK`] bytes.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// A multiple of 16.
    pub(super) slot_size: usize,
    pub(super) blocks: usize,
}

impl Layout {
    pub(super) const fn slots(self) -> u64 {
        (BLOCK / self.slot_size * self.blocks) as u64
    }

    fn request(self) -> libc::tpacket_req {
        libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: self.blocks as u32,
            tp_frame_size: self.slot_size as u32,
            tp_frame_nr: self.slots() as u32,
        }
    }
}

/// Gives `socket` a receive and a transmit ring.
pub(super) fn map(
    socket: &PacketSocket,
    receive: Layout,
    transmit: Layout,
) -> io::Result<[Ring; 2]> {
    socket.set(libc::SOL_PACKET, libc::PACKET_RX_RING, &receive.request())?;
    socket.set(libc::SOL_PACKET, libc::PACKET_TX_RING, &transmit.request())?;
    let len = (receive.blocks + transmit.blocks) * BLOCK;
    let (access, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, socket.as_raw_fd());
    // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
    let base = unsafe {
        libc::mmap(
            ptr::null_mut(),
            len,
            access,
            libc::MAP_SHARED,
            descriptor,
            0,
        )
    };
    let base = NonNull::new(base.cast::<u8>())
        .filter(|_| base != libc::MAP_FAILED)
        .ok_or_else(io::Error::last_os_error)?;
    let mapping = Arc::new(Mapping { base, len });
    let ring = |first_block: usize, layout: Layout| {
        let blocks = (first_block..first_block + layout.blocks).map(|block| block * BLOCK);
        let slots =
            |block| (0..BLOCK / layout.slot_size).map(move |n| block + n * layout.slot_size);
        Ring {
            mapping: mapping.clone(),
            offsets: blocks.flat_map(slots).map(|offset| offset as u32).collect(),
            slot_size: layout.slot_size,
        }
    };
    Ok([ring(0, receive), ring(receive.blocks, transmit)])
}

/// Slots, named by a position that grows for ever.
pub(super) struct Ring {
    mapping: Arc<Mapping>,
    offsets: Box<[u32]>,
    slot_size: usize,
}

impl Ring {
    pub(super) fn status(&self, position: u64) -> u32 {
        self.status_word(position).load(Ordering::Acquire)
    }

    /// Hands a slot to the kernel. Borrowing the ring ends every borrow of the slot.
    pub(super) fn set_status(&mut self, position: u64, status: u32) {
        self.status_word(position).store(status, Ordering::Release);
    }

    /// The header and all the bytes of a receive slot, if the kernel has filled it.
    pub(super) fn filled(&self, position: u64) -> Option<(&tpacket2_hdr, &[u8])> {
        let slot = self.slot(position);
        (self.status(position) & libc::TP_STATUS_USER != 0).then(|| {
            // SAFETY: the slot is mapped and aligned, and the kernel leaves it alone until
            // `set_status`, which cannot be called while these borrows last.
            unsafe { (&*slot.cast(), slice::from_raw_parts(slot, self.slot_size)) }
        })
    }

    /// The length field and the room for data of a transmit slot, unless it is being sent.
    pub(super) fn writable(&mut self, position: u64) -> Option<(&mut u32, &mut [u8])> {
        const DATA: usize = size_of::<tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);
        let slot = self.slot(position);
        (self.status(position) & libc::TP_STATUS_SENDING == 0).then(|| {
            // SAFETY: both parts lie in the slot, apart from each other and from the status word.
            // The kernel takes a slot up only during a `kick` by the thread that has this ring.
            unsafe {
                let data = slice::from_raw_parts_mut(slot.add(DATA), self.slot_size - DATA);
                (&mut (*slot.cast::<tpacket2_hdr>()).tp_len, data)
            }
        })
    }

    fn status_word(&self, position: u64) -> &AtomicU32 {
        // SAFETY: the word is aligned, and mapped for as long as the ring lives.
        unsafe { AtomicU32::from_ptr(self.slot(position).cast()) }
    }

    fn slot(&self, position: u64) -> *mut u8 {
        let offset = self.offsets[(position % self.offsets.len() as u64) as usize];
        self.mapping.base.as_ptr().wrapping_add(offset as usize)
    }
}

struct Mapping {
    base: NonNull<u8>,
    len: usize,
}

// SAFETY: the memory belongs to no thread, and each ring touches only its own part.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no ring is left to use it.
        unsafe { libc::munmap(self.base.as_ptr().cast(), self.len) };
    }
}

const BLOCK: usize = 1 << 20;
