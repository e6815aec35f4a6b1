//! Committing a batch to a volume's Raft groups, and waiting out other batches' locks.
//!
//! A batch that spans partitions commits in two phases. The secondaries prepare: each checks its share and
//! locks its keys. Then the primary applies its own share, which decides the whole, and the secondaries are
//! told. A client that finds a key locked holds no lock while it waits, so there is no deadlock. If the lock
//! stays, it asks the primary to settle the batch, and finishes it.
//!
//! A snapshot is prepared in every partition, where it blocks all writes except those that finish a batch. It
//! is decided once no other batch is prepared anywhere, so it contains each batch whole or not at all.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::Changeset;
use weftfs_kv_core::wire::history::HistoryQuery;
use weftfs_kv_core::wire::raft::{Action, TxnId, Verdict};
use weftfs_kv_core::{Error, Outcome, Version};

use super::Raft;
use crate::router::{Partitions, Shares};

/// A lock that blocks a call for this long is assumed to belong to a dead client.
const STALE: Duration = Duration::from_secs(1);

/// Waits out the locks that block one call, and settles the batches behind stale ones.
pub(super) struct Waiter<'a> {
    raft: Raft<'a>,
    pub deadline: Instant,
    /// When each prepared batch first blocked the call.
    met: BTreeMap<TxnId, Instant>,
    /// The client whose lock was last found stale. Its other locks are settled without waiting.
    dead: Option<u64>,
    waits: u32,
}

impl<'a> Waiter<'a> {
    pub fn new(raft: Raft<'a>) -> Self {
        Self { raft, deadline: raft.router.deadline(), met: BTreeMap::new(), dead: None, waits: 0 }
    }

    pub async fn wait_out(&mut self, group: GroupId, txn: TxnId) -> Result<(), Error> {
        let Self { raft, deadline, .. } = *self;
        let owner = Some(txn.decision.client);
        if self.met.entry(txn).or_insert_with(Instant::now).elapsed() > STALE || self.dead == owner
        {
            self.dead = owner;
            let primary = GroupId { partition: txn.primary, ..group };
            let (verdict, _) = raft.submit(primary, Action::Settle(txn.decision), deadline).await?;
            let commit = verdict == Verdict::Applied;
            return raft.submit(group, Action::Finish { txn, commit }, deadline).await.map(drop);
        }
        self.waits += 1;
        // Jitter keeps two batches that block each other from retrying in lockstep.
        let jitter =
            (txn.decision.sequence ^ raft.router.id()).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let pause = Duration::from_millis(jitter % (1 << self.waits.min(5)));
        if raft.router.pause(pause, deadline).await {
            Ok(())
        } else {
            Err(Error::Contended(group.to_string()))
        }
    }
}

/// A verdict, the group that gave it, and its log index there.
type Ruling = (Verdict, GroupId, u64);

impl Raft<'_> {
    /// Applies all of `changeset` or none. The caller has checked its limits.
    pub async fn commit(
        self,
        partitions: Partitions,
        changeset: Changeset,
    ) -> Result<Outcome, Error> {
        let Some(Shares { primary, mut own, others: mut shares }) = partitions.split(changeset)
        else {
            return Ok(Outcome::Applied(Version(0)));
        };
        // A snapshot must stop writes in the primary too, so that share is prepared like the others.
        let is_barrier = own.takes_snapshot() && !shares.is_empty();
        if is_barrier {
            shares.insert(primary, std::mem::take(&mut own));
        }
        let mut waiter = Waiter::new(self);
        loop {
            let ruling = if shares.is_empty() {
                let (verdict, index) =
                    self.submit(primary, Action::Commit(own.clone()), waiter.deadline).await?;
                (verdict, primary, index)
            } else {
                self.two_phase(primary, &own, &shares, is_barrier, waiter.deadline).await?
            };
            match ruling {
                (Verdict::Applied, _, index) => return Ok(Outcome::Applied(Version(index))),
                (Verdict::Conflict, ..) => return Ok(Outcome::Conflict),
                (Verdict::Blocked(txn), group, _) => waiter.wait_out(group, txn).await?,
                (Verdict::Aborted | Verdict::Expired, ..) => {}
            }
        }
    }

    async fn two_phase(
        self,
        primary: GroupId,
        own: &Changeset,
        secondaries: &BTreeMap<GroupId, Changeset>,
        is_barrier: bool,
        deadline: Instant,
    ) -> Result<Ruling, Error> {
        let decision = self.next_number(primary);
        let txn = TxnId { primary: primary.partition, decision: decision.id };
        let prepare = async |(&group, share): (&GroupId, &Changeset)| {
            (group, self.submit(group, Action::Prepare(txn, share.clone()), deadline).await)
        };
        let (mut prepared, mut refusal) = (Vec::new(), None);
        for (group, result) in join_all(secondaries.iter().map(prepare)).await {
            match result {
                Ok((Verdict::Applied, _)) => prepared.push(group),
                other => refusal = Some(other.map(|(verdict, index)| (verdict, group, index))),
            }
        }
        if refusal.is_none() && is_barrier {
            let settled =
                prepared.iter().map(|group| self.read_history(*group, HistoryQuery::Settled(txn)));
            refusal = join_all(settled).await.into_iter().find_map(Result::err).map(Err);
        }
        let ruling = match refusal {
            Some(refusal) => refusal,
            None => {
                // With no verdict here the outcome is unknown, and only settling can tell.
                let (verdict, index) =
                    decision.submit(Action::Decide(own.clone()), deadline).await?;
                Ok((verdict, primary, index))
            }
        };
        let commit = matches!(ruling, Ok((Verdict::Applied, ..)));
        let finish = |group| self.submit(group, Action::Finish { txn, commit }, deadline);
        if join_all(prepared.into_iter().map(finish)).await.iter().all(Result::is_ok) && commit {
            decision.mark_finished();
        }
        ruling
    }
}
