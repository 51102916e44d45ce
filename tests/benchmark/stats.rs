//! The statistics. A sample may be infinite, which stands for a call that failed.

fn sorted(samples: &[f64]) -> Vec<f64> {
    assert!(!samples.is_empty(), "nothing was measured");
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
}

pub fn median(samples: &[f64]) -> f64 {
    let sorted = sorted(samples);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

/// By nearest rank, so it is always one of the samples.
pub fn percentile(samples: &[f64], percent: usize) -> f64 {
    sorted(samples)[(samples.len() * percent).div_ceil(100).max(1) - 1]
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    Under(f64),
}

impl Target {
    pub fn is_met_by(self, figure: f64) -> bool {
        match self {
            Self::AtLeast(bound) => figure >= bound,
            Self::Under(bound) => figure < bound,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_order_and_one_wild_run() {
        assert_eq!(median(&[7.0]), 7.0);
        assert_eq!(median(&[f64::INFINITY, 1.0, 2.0]), 2.0);
        assert_eq!(median(&[4.0, 1.0, 900.0, 2.0]), 3.0);
    }

    #[test]
    fn a_percentile_rounds_its_rank_up_and_counts_failures() {
        let mut samples: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        assert_eq!([0, 50, 99, 100].map(|percent| percentile(&samples, percent)), [1.0, 100.0, 198.0, 200.0]);
        assert_eq!(percentile(&[3.0, 1.0, 2.0], 99), 3.0);
        samples[..3].fill(f64::INFINITY);
        assert_eq!(percentile(&samples, 99), f64::INFINITY);
    }

    #[test]
    #[should_panic(expected = "nothing was measured")]
    fn no_samples_give_no_figure() {
        percentile(&[], 99);
    }

    #[test]
    fn a_target_is_judged_at_its_bound_and_never_met_by_nonsense() {
        let verdicts = |target: Target| [9.9, 10.0, f64::NAN].map(|figure| target.is_met_by(figure));
        assert_eq!(verdicts(Target::AtLeast(10.0)), [false, true, false]);
        assert_eq!(verdicts(Target::Under(10.0)), [true, false, false]);
    }
}
