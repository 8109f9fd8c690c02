//! Who holds how many of a server's connections, so that one source cannot keep the others out.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv6Addr};

/// Values in seats, by the source that they came from.
pub(super) struct Crowd<T> {
    seats: BTreeMap<Seat, T>,
    counts: HashMap<IpAddr, usize>,
    /// The same counts, in order.
    ranks: BTreeSet<(usize, IpAddr)>,
    arrivals: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Seat {
    source: IpAddr,
    arrival: u64,
}

impl<T> Crowd<T> {
    pub(super) fn len(&self) -> usize {
        self.seats.len()
    }

    pub(super) fn enter(&mut self, client: IpAddr, value: T) -> Seat {
        self.arrivals += 1;
        let seat = Seat {
            source: source(client),
            arrival: self.arrivals,
        };
        self.seats.insert(seat, value);
        self.recount(seat.source, |count| count + 1);
        seat
    }

    /// Empties a seat, unless that has been done.
    pub(super) fn leave(&mut self, seat: Seat) -> Option<T> {
        let value = self.seats.remove(&seat)?;
        self.recount(seat.source, |count| count - 1);
        Some(value)
    }

    /// Empties the newest seat of the source that has the most, unless `client`'s source would then
    /// have more than that one.
    pub(super) fn make_room_for(&mut self, client: IpAddr) -> Option<T> {
        let own = self.counts.get(&source(client)).unwrap_or(&0);
        let &(_, source) = self.ranks.last().filter(|(most, _)| *most >= own + 2)?;
        let arrival = self.arrivals;
        let (&newest, _) = self.seats.range(..=Seat { source, arrival }).next_back()?;
        self.leave(newest)
    }

    fn recount(&mut self, source: IpAddr, change: fn(usize) -> usize) {
        let old = self.counts.remove(&source).unwrap_or(0);
        self.ranks.remove(&(old, source));
        if let new @ 1.. = change(old) {
            self.counts.insert(source, new);
            self.ranks.insert((new, source));
        }
    }
}

impl<T> Default for Crowd<T> {
    fn default() -> Self {
        Self {
            seats: BTreeMap::new(),
            counts: HashMap::new(),
            ranks: BTreeSet::new(),
            arrivals: 0,
        }
    }
}

/// An IPv6 host can take any address of its /64.
fn source(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_source_yields_its_newest_until_shares_are_even() {
        let ip = |text: &str| text.parse().unwrap();
        let (mut crowd, modest) = (Crowd::default(), ip("192.0.2.1"));
        let seats: Vec<_> = (1..=5)
            .map(|host| crowd.enter(ip(&format!("2001:db8::{host}")), host))
            .collect();
        assert_eq!(crowd.make_room_for(ip("2001:db8::6")), None);
        for newest in [5, 4] {
            assert_eq!(crowd.make_room_for(modest), Some(newest));
            crowd.enter(modest, 0);
        }
        assert_eq!(crowd.make_room_for(ip("::ffff:192.0.2.1")), None);
        assert_eq!(crowd.make_room_for(ip("2001:db8:0:1::1")), Some(3));

        let left: Vec<_> = seats.into_iter().filter_map(|it| crowd.leave(it)).collect();
        assert_eq!(left, [1, 2]);
        assert_eq!(
            (crowd.len(), crowd.counts.len(), crowd.ranks.len()),
            (2, 1, 1)
        );
    }
}
