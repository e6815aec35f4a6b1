//! The rule that says which earlier versions of a key or file are kept.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Which earlier versions are kept. Garbage collection deletes a version that is past either limit.
///
/// It is written as a count, a time or both, such as `10`, `30d` or `10,30d`, or as `all`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retention {
    /// How many versions of a key or file to keep, besides the newest. At most [`Self::MAX_COUNT`].
    pub count: Option<u32>,
    /// How long to keep a version after it was replaced.
    pub age: Option<Duration>,
}

impl Retention {
    /// The largest allowed `count`.
    pub const MAX_COUNT: u32 = 1_000_000;
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let age = self.age.map(|age| humantime::format_duration(age).to_string().replace(' ', ""));
        let parts: Vec<_> = self.count.map(|it| it.to_string()).into_iter().chain(age).collect();
        f.write_str(&if parts.is_empty() { "all".to_owned() } else { parts.join(",") })
    }
}

impl FromStr for Retention {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut rule = Self::default();
        for part in text.split(',').filter(|_| text != "all") {
            let is_new = match (part.parse(), humantime::parse_duration(part)) {
                (Ok(count @ 1..=Self::MAX_COUNT), _) => rule.count.replace(count).is_none(),
                (Err(_), Ok(age)) if !age.is_zero() => rule.age.replace(age).is_none(),
                _ => false,
            };
            if !is_new {
                return Err("give a count up to 1000000, a time or both, such as 10,30d, or all");
            }
        }
        Ok(rule)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retention_rule_reads_back_as_it_is_written() {
        for text in ["all", "10", "30days", "1000000,1h30m"] {
            assert_eq!(text.parse::<Retention>().unwrap().to_string(), text);
        }
        for text in ["", "0", "0s", "1000001", "1,2", "1d,2d", "all,1", "-1", "soon"] {
            assert!(text.parse::<Retention>().is_err(), "{text}");
        }
    }
}
