//! One ceiling across many hosts, by the water-filling that the cores use.
//!
//! Hosts hear of each other late, so none takes its share on trust: it lowers its own at once, and
//! raises it only into room that the others have reported free.

use std::time::Duration;

use super::fill::{Claimant, water_fill};
use crate::{Rate, Timestamp};

/// One host's side of a ceiling that several hosts share. It does no I/O.
///
/// A few times a second, fetch the other hosts' reports, call [`round`](Self::round), publish its
/// result, and pass the share to [`Shaper::set_fleet_share`](crate::Shaper::set_fleet_share).
///
/// ```
/// use carousel_pacer::{FleetMember, FleetReport, Rate, Timestamp};
///
/// let (ceiling, modest) = (Rate::from_mbit(300), Rate::from_mbit(100));
/// let mut member = FleetMember::new(ceiling);
/// let mut report = FleetReport::new(Rate::MIN, FleetMember::starting_share(ceiling));
/// for second in 0..3 {
///     let now = Timestamp::from_nanos(second * 1_000_000_000);
///     let used = report.share; // This host sends all that it may.
///     report = member.round(now, ceiling, used, &[FleetReport::new(modest, modest)]);
/// }
/// assert_eq!(report.share, Rate::from_mbit(200));
/// ```
#[derive(Clone, Debug)]
pub struct FleetMember {
    share: f64,
    /// The rounds in a row in which it used its whole share.
    full_rounds: u32,
    /// The first round since it last lost contact.
    in_contact_since: Option<Timestamp>,
}

/// What one host tells the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FleetReport {
    /// What it would send.
    pub demand: Rate,
    /// What it holds itself to.
    pub share: Rate,
}

impl FleetReport {
    /// A report that another host published.
    pub fn new(demand: Rate, share: Rate) -> Self {
        Self { demand, share }
    }
}

impl FleetMember {
    /// A member that has heard nothing, and so has the [starting share](Self::starting_share).
    pub fn new(ceiling: Rate) -> Self {
        Self {
            share: bits(Self::starting_share(ceiling)),
            full_rounds: 1,
            in_contact_since: None,
        }
    }

    /// What a host may send before it knows of the others: a twentieth of the ceiling.
    pub fn starting_share(ceiling: Rate) -> Rate {
        Rate::from_bits_per_second(ceiling.bits_per_second() / 20)
    }

    /// Notes that reports could not be fetched, or may have been lost. The share stays, and does
    /// not rise in the first second of the rounds that follow, while the others report again.
    pub fn lose_contact(&mut self) {
        self.in_contact_since = None;
    }

    /// Takes a new share, given the rate `used` since the last round and the other hosts' reports.
    pub fn round(
        &mut self,
        now: Timestamp,
        ceiling: Rate,
        used: Rate,
        others: &[FleetReport],
    ) -> FleetReport {
        let (ceiling, used) = (bits(ceiling), bits(used));
        let demand = self.demand(ceiling, used);
        let others = others
            .iter()
            .map(|it| (bits(it.demand), bits(it.share), false));
        // Each host counts as sending its share, or its demand if that is less.
        let mut hosts: Vec<_> = (others.chain([(demand, self.share, true)]))
            .map(|(demand, share, own)| (Claimant::new(1.0, demand), (share.min(demand), own)))
            .collect();
        let spare = water_fill(ceiling, &mut hosts);

        let (mut free, mut all_lack, mut own) = (ceiling, 0.0, hosts[0]);
        for &host @ (claimant, (taken, is_own)) in &hosts {
            free -= taken;
            all_lack += (claimant.allocation - taken).max(0.0);
            if is_own {
                own = host;
            }
        }
        let (own, (taken, _)) = own;
        let lack = own.allocation - taken;
        let granted = match lack > 0.0 {
            true => taken + lack * (free / all_lack).clamp(0.0, 1.0),
            false => own.allocation,
        };
        // Room to grow is not taken from the others, or the ceiling would never be reached.
        let start = spare.max(ceiling * RESERVE) / hosts.len() as f64;
        let share = granted
            .max(used.min(granted) * HEADROOM + start)
            .min(own.available);

        let settled = now >= *self.in_contact_since.get_or_insert(now) + SETTLING;
        self.share = if settled {
            share
        } else {
            share.min(self.share)
        };
        FleetReport::new(rate(demand), rate(self.share))
    }

    /// One full round may be a blip. A second in a row is a host that would take anything.
    fn demand(&mut self, ceiling: f64, used: f64) -> f64 {
        self.full_rounds = match used >= self.share * FULL {
            true => self.full_rounds.saturating_add(1),
            false => 0,
        };
        match self.full_rounds {
            0 => used,
            1 => self.share * FIRST_STEP,
            _ => ceiling,
        }
    }
}

fn bits(rate: Rate) -> f64 {
    rate.bits_per_second() as f64
}

fn rate(bits: f64) -> Rate {
    Rate::from_bits_per_second(bits.round() as u64)
}

/// A host that uses this much of its share is held back by it.
const FULL: f64 = 0.96;
const FIRST_STEP: f64 = 1.25;

/// With the reserve, under the tenth by which a fleet that is out of contact may overshoot.
const HEADROOM: f64 = 1.08;

/// The part of the ceiling that hosts without traffic divide, to start with.
const RESERVE: f64 = 0.01;

/// Time for every living host to report again.
const SETTLING: Duration = Duration::from_secs(1);
