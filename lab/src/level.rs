//! The six consistency levels: three *models* of a volume, each with close-to-open on or off.

use std::fmt;

use serde::{Serialize, Serializer};
use weftfs_kvstore::{Code, Consistency, Quorums};

/// A volume's consistency, without its quorums. Stronger models sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "they are those of `Consistency`")]
pub enum Model {
    Linearizable,
    Sequential,
    Eventual,
}

impl Model {
    pub(crate) const ALL: [Self; 3] = [Self::Linearizable, Self::Sequential, Self::Eventual];

    /// Returns the name that `--consistency` takes.
    pub fn name(self) -> &'static str {
        ["linearizable", "sequential", "eventual"][self as usize]
    }

    pub(crate) fn consistency(self, code: Code) -> Consistency {
        match self {
            Self::Linearizable => Consistency::Linearizable,
            Self::Sequential => Consistency::Sequential,
            Self::Eventual => Consistency::Eventual(Quorums::default_for(code)),
        }
    }
}

/// A model, with or without close-to-open. It is written as in `sequential-on`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level {
    /// The volume's consistency.
    pub model: Model,
    /// Whether the mounts use close-to-open.
    pub close_to_open: bool,
}

impl Level {
    /// The level that POSIX requires.
    pub(crate) const POSIX: Self = Self { model: Model::Linearizable, close_to_open: false };

    /// Returns all levels, the strongest first.
    pub fn all() -> impl Iterator<Item = Self> {
        let both = |model| [false, true].map(|close_to_open| Self { model, close_to_open });
        Model::ALL.into_iter().flat_map(both)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.model.name(), if self.close_to_open { "on" } else { "off" })
    }
}

impl Serialize for Level {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
