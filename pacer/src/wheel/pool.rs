//! A first-in, first-out list for each slot, all drawing on one free list.
//!
//! Lists are chains of small arrays. Compared with a link per entry, that takes less memory, and
//! draining a slot misses the cache once per chunk.

#[derive(Debug)]
pub(super) struct Pool<T> {
    /// Each slot's first and last cell, or [`EMPTY`].
    lists: Box<[[u32; 2]]>,
    cells: Vec<T>,
    /// For each chunk, the first cell of the one after it, in its list or among the free.
    links: Vec<u32>,
    free: u32,
}

impl<T: Copy> Pool<T> {
    pub(super) fn new(slots: usize) -> Self {
        Self {
            lists: vec![EMPTY; slots].into(),
            cells: Vec::new(),
            links: Vec::new(),
            free: NONE,
        }
    }

    pub(super) fn allocated_bytes(&self) -> usize {
        size_of_val(&*self.lists)
            + self.cells.capacity() * size_of::<T>()
            + self.links.capacity() * size_of::<u32>()
    }

    /// Appends `item` to a slot's list, and returns its cell and whether the list was empty.
    #[inline]
    pub(super) fn push(&mut self, slot: usize, item: T) -> (u32, bool) {
        let [_, last] = self.lists[slot];
        let mut cell = last.wrapping_add(1);
        if cell.is_multiple_of(CHUNK) {
            if self.free == NONE {
                self.grow(item);
            }
            cell = self.free;
            self.free = self.links[(cell / CHUNK) as usize];
            match last {
                NONE => self.lists[slot][0] = cell,
                _ => self.links[(last / CHUNK) as usize] = cell,
            }
        }
        self.lists[slot][1] = cell;
        self.cells[cell as usize] = item;
        (cell, last == NONE)
    }

    /// Takes the first entry of a list that has one, and tells whether it was the last.
    #[inline]
    pub(super) fn pop(&mut self, slot: usize) -> (T, bool) {
        let list = &mut self.lists[slot];
        let [first, last] = *list;
        list[0] = first + 1;
        if first == last || list[0].is_multiple_of(CHUNK) {
            let link = &mut self.links[(first / CHUNK) as usize];
            *list = if first == last { EMPTY } else { [*link, last] };
            *link = self.free;
            self.free = first / CHUNK * CHUNK;
        }
        (self.cells[first as usize], first == last)
    }

    pub(super) fn overwrite_with_first(&mut self, slot: usize, cell: u32) {
        self.cells[cell as usize] = self.cells[self.lists[slot][0] as usize];
    }

    /// Adds one free chunk. Capacity grows by a sixteenth, since doubling would waste up to half.
    #[cold]
    fn grow(&mut self, filler: T) {
        if self.links.len() == self.links.capacity() {
            let chunks = self.links.len() / 16 + 8;
            self.links.reserve_exact(chunks);
            self.cells.reserve_exact(chunks * CHUNK as usize);
        }
        let start = u32::try_from(self.cells.len()).ok();
        self.free = start
            .filter(|&start| start < NONE - CHUNK)
            .expect("fewer than 2^32 entries");
        self.links.push(NONE);
        self.cells.extend([filler; CHUNK as usize]);
    }
}

const CHUNK: u32 = 16;

/// No cell. Its successor starts a chunk, so an empty list looks like one whose chunk is full.
const NONE: u32 = u32::MAX;
const EMPTY: [u32; 2] = [NONE; 2];
