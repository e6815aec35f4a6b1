//! Deferred replication: a leader sends appends at once to only enough followers for a majority.
//!
//! Those are the **chosen** followers. The **spare** ones get a tick's appends together, and store them with
//! one sync. A chosen follower that falls behind is replaced at the next tick, so its failure delays a
//! request by two ticks at most.

use raft_rs::eraftpb::Message;

use crate::raft::membership::Membership;

/// The most appends held back for one follower. It is well below the library's in-flight limit.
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

pub(super) struct Deferred {
    /// The voters other than this one, with the chosen followers first.
    followers: Vec<Follower>,
    /// The log's last index at the previous tick. Every follower has been sent entries up to it.
    sent_index: u64,
}

impl Deferred {
    pub fn of(members: &Membership, me: u64) -> Self {
        let followers = members.voters.iter().copied().filter(|voter| *voter != me);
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

    /// Queues `append`, and returns the appends that must go to its follower now.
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

    /// Chooses the followers again, and returns all held appends. `matched` gives the index up to which a
    /// follower's log is known to match.
    pub fn tick(&mut self, last_index: u64, matched: impl Fn(u64) -> u64) -> Vec<Message> {
        let sent_index = std::mem::replace(&mut self.sent_index, last_index);
        self.followers.sort_by_key(|it| (!it.has_answered, matched(it.id) < sent_index));
        self.followers.iter_mut().for_each(|follower| follower.has_answered = false);
        self.followers.iter_mut().flat_map(Follower::release).collect()
    }
}
