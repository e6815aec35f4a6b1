//! Which operations a key-value workload makes, and on which keys.

use std::str::FromStr;

use rand::RngExt;
use rand_distr::Zipf;

/// The exponent that YCSB uses.
const ZIPF_EXPONENT: f64 = 0.99;

/// One kind of operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs, reason = "they are YCSB's, but for the swap")]
pub enum Kind {
    Read,
    Update,
    Insert,
    Scan,
    ReadModifyWrite,
    Swap,
}

impl Kind {
    /// Returns the name that is printed.
    pub fn name(self) -> &'static str {
        ["read", "update", "insert", "scan", "read-modify-write", "cas"][self as usize]
    }
}

/// Two kinds of operation, and the share of the second.
#[derive(Clone, Debug, PartialEq)]
pub struct Mix {
    /// The workload's name, as the user gave it.
    pub name: String,
    kinds: [Kind; 2],
    second_percent: u32,
}

impl FromStr for Mix {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let name = name.trim().to_ascii_lowercase();
        let (kinds, second_percent) = match &name[..] {
            "a" => ([Kind::Read, Kind::Update], 50),
            "b" => ([Kind::Read, Kind::Update], 5),
            "c" => ([Kind::Read; 2], 0),
            "d" => ([Kind::Read, Kind::Insert], 5),
            "e" => ([Kind::Scan, Kind::Insert], 5),
            "f" => ([Kind::Read, Kind::ReadModifyWrite], 50),
            "write-only" => ([Kind::Update; 2], 0),
            "cas" => ([Kind::Swap; 2], 0),
            other => {
                let percent = other.strip_prefix("writes=").and_then(|it| it.parse().ok());
                let wrong = "give a, b, c, d, e, f, write-only, cas or writes=PERCENT";
                ([Kind::Read, Kind::Update], percent.filter(|it| *it <= 100).ok_or(wrong)?)
            }
        };
        Ok(Self { name, kinds, second_percent })
    }
}

impl Mix {
    pub(super) fn draw(&self) -> Kind {
        self.kinds[usize::from(rand::random_ratio(self.second_percent, 100))]
    }

    /// Picks the next of `records`. Workload D counts from the newest.
    pub(super) fn pick(&self, records: u64, is_zipfian: bool) -> u64 {
        let rank = match Zipf::new(records as f64, ZIPF_EXPONENT) {
            Ok(zipf) if is_zipfian => (rand::rng().sample(zipf) as u64).clamp(1, records) - 1,
            _ => rand::random_range(0..records),
        };
        if self.kinds == [Kind::Read, Kind::Insert] { records - 1 - rank } else { rank }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn share(holds: impl Fn() -> bool) -> f64 {
        (0..100_000).filter(|_| holds()).count() as f64 / 1e5
    }

    #[test]
    fn operations_and_keys_come_in_their_shares() {
        let [tenth, latest] = ["writes=10", "D"].map(|it| it.parse::<Mix>().unwrap());
        assert!((share(|| tenth.draw() == Kind::Update) - 0.1).abs() < 0.01);
        // One over the sum of n^-0.99 up to 1,000.
        assert!((share(|| tenth.pick(1000, true) == 0) - 0.129).abs() < 0.01);
        assert!((share(|| latest.pick(1000, true) == 999) - 0.129).abs() < 0.01);
        assert!((share(|| tenth.pick(1000, false) < 100) - 0.1).abs() < 0.01);
        assert!(["g", "writes=101", "writes="].iter().all(|it| it.parse::<Mix>().is_err()));
    }
}
