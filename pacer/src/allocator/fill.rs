//! Weighted max-min fairness.

/// One of those who share a capacity.
#[derive(Clone, Copy, Debug)]
pub(super) struct Claimant {
    pub(super) weight: f64,
    pub(super) demand: f64,
    /// What it gets: its demand, or its weight's part of what the modest leave.
    pub(super) allocation: f64,
    /// At least this much is what it would get if it asked for more.
    pub(super) available: f64,
}

impl Claimant {
    pub(super) fn new(weight: f64, demand: f64) -> Self {
        Self {
            weight,
            demand,
            allocation: 0.0,
            available: 0.0,
        }
    }
}

/// Divides `capacity` among claimants, reordering them, and returns what nobody wants.
pub(super) fn water_fill<T>(mut capacity: f64, claimants: &mut [(Claimant, T)]) -> f64 {
    let level = |claimant: &Claimant| claimant.demand / claimant.weight;
    claimants.sort_unstable_by(|a, b| level(&a.0).total_cmp(&level(&b.0)));
    let mut weights: f64 = claimants.iter().map(|(claimant, _)| claimant.weight).sum();
    for (claimant, _) in &mut *claimants {
        claimant.available = capacity * (claimant.weight / weights.max(claimant.weight));
        claimant.allocation = claimant.demand.min(claimant.available);
        capacity -= claimant.allocation;
        weights -= claimant.weight;
    }
    for (claimant, _) in claimants {
        claimant.available = claimant.available.max(claimant.allocation + capacity);
    }
    capacity
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_modest_are_served_and_the_rest_share_by_weight() {
        let mut claimants = [(1.0, 90.0), (4.0, 10.0), (2.0, 90.0)]
            .map(|(weight, demand)| (Claimant::new(weight, demand), weight));
        assert_eq!(water_fill(100.0, &mut claimants), 0.0);
        let got = claimants.map(|(claimant, weight)| (weight, claimant.allocation.round()));
        assert_eq!(got, [(4.0, 10.0), (2.0, 60.0), (1.0, 30.0)]);
        assert_eq!(water_fill(200.0, &mut claimants), 10.0);
    }
}
