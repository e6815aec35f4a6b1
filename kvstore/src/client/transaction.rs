//! Reads and batches over a volume's groups.
//!
//! A batch that spans partitions commits in two phases. The secondaries prepare: each checks its
//! share and locks its keys. Then the primary applies its own share, which decides the whole, and
//! the secondaries are told. A client that finds a key locked holds no lock while it waits, so there
//! is no deadlock. If the lock stays, it asks the primary to settle the batch, and finishes it.
//!
//! A snapshot is prepared in every partition, where it stops all other writes but those that finish a
//! batch. It is decided once no other is prepared anywhere, so it has each batch whole or not at all.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::Client;
use crate::ids::{GroupId, VolumeId};
use crate::past::PastQuery;
use crate::records::{Action, Answer, Operation, Query, TxnId, Verdict};
use crate::{Batch, Error, Outcome, Version};

/// A lock that is met for this long is taken to be a dead client's.
const STALE: Duration = Duration::from_secs(1);

/// One call's way past the locks that it meets.
struct Waiter<'a> {
    client: &'a Client,
    deadline: Instant,
    /// When each lock was first met.
    met: BTreeMap<TxnId, Instant>,
    /// The client whose lock was last found stale. Its other locks get no time.
    dead: Option<u64>,
    waits: u32,
}

impl<'a> Waiter<'a> {
    fn new(client: &'a Client) -> Self {
        Self { client, deadline: client.deadline(), met: BTreeMap::new(), dead: None, waits: 0 }
    }

    async fn wait_out(&mut self, group: GroupId, txn: TxnId) -> Result<(), Error> {
        let Self { client, deadline, .. } = *self;
        let owner = Some(txn.decision.client);
        if self.met.entry(txn).or_insert_with(Instant::now).elapsed() > STALE || self.dead == owner
        {
            self.dead = owner;
            let primary = GroupId { partition: txn.primary, ..group };
            let (verdict, _) =
                client.submit(primary, Action::Settle(txn.decision), deadline).await?;
            let commit = verdict == Verdict::Applied;
            return client.submit(group, Action::Finish { txn, commit }, deadline).await.map(drop);
        }
        self.waits += 1;
        // Two batches that block each other must not come back in step.
        let jitter =
            (txn.decision.sequence ^ client.shared.id).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let pause = Duration::from_millis(jitter % (1 << self.waits.min(5)));
        if client.pause(pause, deadline).await {
            Ok(())
        } else {
            Err(Error::Contended(group.to_string()))
        }
    }
}

/// A batch, split by partition. The primary is that of its first key.
pub(super) struct Shares {
    pub primary: GroupId,
    pub own: Batch,
    pub others: BTreeMap<GroupId, Batch>,
}

impl Shares {
    /// `None` for an empty batch.
    pub fn of(volume: VolumeId, partitions: u16, batch: Batch) -> Option<Self> {
        let group = |partition: u16| GroupId { volume, partition: partition % partitions };
        let primary = group(batch.keys().next()?.partition);
        let mut others = BTreeMap::<GroupId, Batch>::new();
        for condition in batch.conditions {
            others.entry(group(condition.key().partition)).or_default().conditions.push(condition);
        }
        for mutation in batch.mutations {
            others.entry(group(mutation.key().partition)).or_default().mutations.push(mutation);
        }
        Some(Self { primary, own: others.remove(&primary)?, others })
    }
}

/// A verdict, the group that gave it, and its log index there.
type Ruling = (Verdict, GroupId, u64);

impl Client {
    pub(super) async fn query(&self, group: GroupId, query: Query) -> Result<Answer, Error> {
        if self.map().is_sequential(group.volume) {
            return self.read_any(group, query).await;
        }
        if let Some(leases) = &self.leases
            && let Some(answer) = leases.read(self, group, &query).await?
        {
            return Ok(answer);
        }
        self.read_past_locks(group, Operation::Read(query)).await
    }

    pub(super) async fn recall(&self, group: GroupId, query: PastQuery) -> Result<Answer, Error> {
        self.read_past_locks(group, Operation::Recall(query)).await
    }

    async fn read_past_locks(&self, group: GroupId, read: Operation) -> Result<Answer, Error> {
        let mut waiter = Waiter::new(self);
        loop {
            match self.ask(group, read.clone(), waiter.deadline).await?.0 {
                Answer::Blocked(txn) => waiter.wait_out(group, txn).await?,
                answer => return Ok(answer),
            }
        }
    }

    pub(super) async fn commit(
        &self,
        volume: VolumeId,
        partitions: u16,
        batch: Batch,
    ) -> Result<Outcome, Error> {
        batch.check_limits()?;
        let mut write = match &self.leases {
            Some(leases) => Some(leases.begin_write(&batch).await),
            None => None,
        };
        let outcome = self.commit_shares(Shares::of(volume, partitions, batch)).await?;
        write.iter_mut().for_each(|write| write.outcome = Some(outcome));
        Ok(outcome)
    }

    async fn commit_shares(&self, shares: Option<Shares>) -> Result<Outcome, Error> {
        let Some(Shares { primary, mut own, others: mut shares }) = shares else {
            return Ok(Outcome::Applied(Version(0)));
        };
        if own.cuts() && !shares.is_empty() {
            shares.insert(primary, std::mem::take(&mut own));
        }
        let mut waiter = Waiter::new(self);
        loop {
            let ruling = if shares.is_empty() {
                let (verdict, index) =
                    self.submit(primary, Action::Commit(own.clone()), waiter.deadline).await?;
                (verdict, primary, index)
            } else {
                self.two_phase(primary, &own, &shares, waiter.deadline).await?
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
        &self,
        primary: GroupId,
        own: &Batch,
        secondaries: &BTreeMap<GroupId, Batch>,
        deadline: Instant,
    ) -> Result<Ruling, Error> {
        let decision = self.slot(primary);
        let txn = TxnId { primary: primary.partition, decision: decision.id };
        let prepare = async |(&group, share): (&GroupId, &Batch)| {
            (group, self.submit(group, Action::Prepare(txn, share.clone()), deadline).await)
        };
        let (mut prepared, mut refusal) = (Vec::new(), None);
        for (group, result) in join_all(secondaries.iter().map(prepare)).await {
            match result {
                Ok((Verdict::Applied, _)) => prepared.push(group),
                other => refusal = Some(other.map(|(verdict, index)| (verdict, group, index))),
            }
        }
        if refusal.is_none() && secondaries.values().any(Batch::cuts) {
            let settled = prepared.iter().map(|group| self.recall(*group, PastQuery::Settled(txn)));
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
