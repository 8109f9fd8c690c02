//! A slab whose entries can be prefetched. `Slab` gives an entry's address only by reading it.

use std::ops::{Index, IndexMut};

use branches::prefetch_read_data;

#[derive(Debug)]
pub(crate) struct Table<T> {
    entries: Vec<Option<T>>,
    vacant: Vec<u32>,
}

impl<T> Table<T> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.entries.len() - self.vacant.len()
    }

    /// The key that the next `insert` returns.
    pub(crate) fn vacant_key(&self) -> usize {
        let reused = self.vacant.last().map(|&key| key as usize);
        reused.unwrap_or(self.entries.len())
    }

    pub(crate) fn insert(&mut self, value: T) -> usize {
        let key = self.vacant_key();
        match self.vacant.pop() {
            Some(_) => self.entries[key] = Some(value),
            None => self.entries.push(Some(value)),
        }
        key
    }

    pub(crate) fn remove(&mut self, key: usize) -> T {
        let value = self.entries[key].take().expect(VACANT);
        self.vacant.push(key as u32);
        value
    }

    #[inline]
    pub(crate) fn get(&self, key: usize) -> Option<&T> {
        self.entries.get(key)?.as_ref()
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: usize) -> Option<&mut T> {
        self.entries.get_mut(key)?.as_mut()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = usize> {
        (0..self.entries.len()).filter(|&key| self.entries[key].is_some())
    }

    /// Starts to bring all of an entry into the cache, and does not wait. Any key will do.
    #[inline]
    pub(crate) fn prefetch(&self, key: usize) {
        if let Some(entry) = self.entries.get(key) {
            let start = std::ptr::from_ref(entry).cast::<u8>();
            let size = size_of_val(entry);
            for offset in (0..size).step_by(CACHE_LINE) {
                prefetch_read_data::<_, L1>(start.wrapping_add(offset));
            }
            if align_of_val(entry) < CACHE_LINE {
                prefetch_read_data::<_, L1>(start.wrapping_add(size - 1));
            }
        }
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            vacant: Vec::new(),
        }
    }
}

impl<T> Index<usize> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, key: usize) -> &T {
        self.get(key).expect(VACANT)
    }
}

impl<T> IndexMut<usize> for Table<T> {
    #[inline]
    fn index_mut(&mut self, key: usize) -> &mut T {
        self.get_mut(key).expect(VACANT)
    }
}

const VACANT: &str = "no entry has this key";
const CACHE_LINE: usize = 64;
const L1: i32 = 0;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removed_key_is_empty_until_it_is_used_again() {
        let mut table = Table::default();
        assert_eq!(["a", "b", "c"].map(|it| table.insert(it)), [0, 1, 2]);
        assert_eq!(table.remove(1), "b");
        for key in [1, 3, usize::MAX] {
            table.prefetch(key);
        }
        assert_eq!((table.get(1), table.get(3), table.len()), (None, None, 2));
        assert_eq!(table.keys().collect::<Vec<_>>(), [0, 2]);

        assert_eq!((table.vacant_key(), table.insert("d")), (1, 1));
        assert_eq!((table.vacant_key(), table.insert("e")), (3, 3));
        assert_eq!([table[0], table[1], table[3]], ["a", "d", "e"]);
    }
}
