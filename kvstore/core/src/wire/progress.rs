//! The messages by which nodes tell each other their progress in writing, so that a node can detect that its
//! data folder has been rolled back.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Progress {
    /// Identifies a run of the node: about its start, in microseconds since 1970. Each later run's is higher.
    pub run: u64,
    pub count: u64,
}

/// A message about progress. It may be lost, duplicated or delayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Asks what progress the receiver has saved for the sender, whose current run is `run`.
    Ask {
        run: u64,
    },
    Answer {
        run: u64,
        known: Option<Progress>,
    },
    /// Replaces the progress that the peer has saved. Sent only to a peer that has confirmed the sender.
    Tell(Progress),
}
