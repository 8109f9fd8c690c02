//! Division by a fixed number, as a multiplication. A real division is half the cost of an insert.

#[derive(Clone, Copy, Debug)]
pub(super) struct Divisor {
    /// 2⁶³ over the divisor, rounded up.
    reciprocal: u64,
    /// The rounding of the reciprocal does not show in quotients of numbers below this.
    exact_below: u64,
}

impl Divisor {
    pub(super) fn new(divisor: u64) -> Self {
        Self {
            reciprocal: ONE.div_ceil(divisor),
            exact_below: ONE / divisor,
        }
    }

    pub(super) fn exact_below(self) -> u64 {
        self.exact_below
    }

    /// The quotient, rounded down. The dividend must be under [`exact_below`](Self::exact_below).
    #[inline]
    pub(super) fn divide(self, dividend: u64) -> u64 {
        ((u128::from(dividend << 1) * u128::from(self.reciprocal)) >> 64) as u64
    }
}

const ONE: u64 = 1 << 63;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_exact_on_both_sides_of_a_multiple() {
        for divisor in [1, 2, 3, 1_000, 50_000, 65_537, 999_999_937, 1_000_000_000] {
            let fast = Divisor::new(divisor);
            let last = fast.exact_below() - 1;
            for multiple in [divisor, 7 * divisor, last / divisor * divisor] {
                for dividend in [multiple - 1, multiple, last] {
                    assert_eq!(fast.divide(dividend), dividend / divisor);
                }
            }
        }
    }
}
