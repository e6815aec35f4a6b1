//! Which followers a leader talks to at once, and which can wait for the next tick.
//!
//! A commit or a read needs only a majority. The other followers get a tick's appends together,
//! and store them with one sync. A chosen follower that falls behind is passed over at the next
//! tick, so its failure delays a request by two ticks at most.

use raft::eraftpb::Message;

/// Well below the appends that Raft lets be unanswered.
const MAX_HELD_APPENDS: usize = 48;
const MAX_HELD_BYTES: usize = 256 << 10;

struct Follower {
    id: u64,
    has_answered: bool,
    held: Vec<Message>,
    held_bytes: usize,
}

impl Follower {
    fn release(&mut self) -> Vec<Message> {
        self.held_bytes = 0;
        std::mem::take(&mut self.held)
    }
}

pub(super) struct Thrift {
    /// The chosen ones first.
    followers: Vec<Follower>,
    /// The log's last index at the tick before, which every follower has been sent.
    sent_index: u64,
}

impl Thrift {
    pub fn new(followers: impl Iterator<Item = u64>) -> Self {
        let follower = |id| Follower { id, has_answered: false, held: Vec::new(), held_bytes: 0 };
        Self { followers: followers.map(follower).collect(), sent_index: 0 }
    }

    pub fn sent_index(&self) -> u64 {
        self.sent_index
    }

    pub fn is_spare(&self, id: u64) -> bool {
        let chosen = self.followers.len().div_ceil(2);
        self.followers[chosen..].iter().any(|follower| follower.id == id)
    }

    pub fn note_answer(&mut self, id: u64) {
        self.followers.iter_mut().for_each(|it| it.has_answered |= it.id == id);
    }

    /// The appends to send now to the follower that `append` is for.
    pub fn pass(&mut self, append: Message, can_wait: bool) -> Vec<Message> {
        let can_wait = can_wait && self.is_spare(append.to);
        let Some(follower) = self.followers.iter_mut().find(|it| it.id == append.to) else {
            // A learner.
            return vec![append];
        };
        follower.held_bytes += append.entries.iter().map(|entry| entry.data.len()).sum::<usize>();
        follower.held.push(append);
        let has_room =
            follower.held.len() < MAX_HELD_APPENDS && follower.held_bytes < MAX_HELD_BYTES;
        if can_wait && has_room { Vec::new() } else { follower.release() }
    }

    /// Chooses again, and returns all that was held. `matched` says how far a follower's log is
    /// known to reach.
    pub fn tick(&mut self, last_index: u64, matched: impl Fn(u64) -> u64) -> Vec<Message> {
        let sent_index = std::mem::replace(&mut self.sent_index, last_index);
        self.followers.sort_by_key(|it| (!it.has_answered, matched(it.id) < sent_index));
        self.followers.iter_mut().for_each(|follower| follower.has_answered = false);
        self.followers.iter_mut().flat_map(Follower::release).collect()
    }
}
