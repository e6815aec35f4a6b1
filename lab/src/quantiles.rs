//! The summary of a series of timings.

use std::time::Duration;

use serde::Serialize;

/// Quantiles, interpolated between the two nearest samples.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Quantiles {
    pub samples: usize,
    pub min_ms: f64,
    pub p25_ms: f64,
    pub median_ms: f64,
    pub p75_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e6
}

impl Quantiles {
    /// Returns `None` if there are no samples.
    pub fn of(times: &[Duration]) -> Option<Self> {
        let (mut sorted, last) = (times.to_vec(), times.len().checked_sub(1)?);
        sorted.sort();
        let [min_ms, p25_ms, median_ms, p75_ms, p99_ms, max_ms] = [0.0, 0.25, 0.5, 0.75, 0.99, 1.0]
            .map(|share| {
                let rank = share * last as f64;
                let [low, high] = [rank.floor(), rank.ceil()].map(|it| millis(sorted[it as usize]));
                low + (high - low) * rank.fract()
            });
        Some(Self { samples: times.len(), min_ms, p25_ms, median_ms, p75_ms, p99_ms, max_ms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_taken_by_rank() {
        let times: Vec<_> = (0..=200).rev().map(Duration::from_millis).collect();
        let it = Quantiles::of(&times).unwrap();
        assert_eq!([it.min_ms, it.p25_ms, it.median_ms, it.p99_ms], [0.0, 50.0, 100.0, 198.0]);
        assert_eq!(Quantiles::of(&times[..2]).unwrap().median_ms, 199.5);
        assert_eq!(Quantiles::of(&[]), None);
    }
}
