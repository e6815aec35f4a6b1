//! Committing a batch at the home of each partition, and at W replicas in all.

use futures_util::future::join_all;

use super::Visit;
use crate::client::Client;
use crate::client::transaction::Shares;
use crate::eventual::{Answer, Named, Operation, Proposal, check_batch};
use crate::ids::VolumeId;
use crate::{Batch, Error, NodeId, Outcome, Quorums, Version};

impl Client {
    /// The other partitions' conditions are checked first, and the first partition's share decides.
    /// A key of another that changes just then is left as the later write made it.
    pub(in crate::client) async fn commit_eventually(
        &self,
        volume: VolumeId,
        partitions: u16,
        quorums: Quorums,
        batch: Batch,
    ) -> Result<Outcome, Error> {
        check_batch(&batch)?;
        let Some(Shares { primary, own, others }) = Shares::of(volume, partitions, batch) else {
            return Ok(Outcome::Applied(Version(0)));
        };
        let (deadline, w) = (self.deadline(), quorums.w());
        let visit = self.visit(primary, deadline)?;
        if others.is_empty() {
            let _turn = visit.lock(visit.attachment.order.clone().read_owned()).await?;
            return visit.commit(own, false, w).await;
        }

        let mut groups: Vec<_> = others.keys().copied().chain([primary]).collect();
        groups.sort();
        let mut turns = Vec::new();
        for group in groups {
            let order = self.state(group, |state| state.attachment.order.clone());
            turns.push(visit.lock(order.write_owned()).await?);
        }
        let commit = async |group, batch, is_decided| {
            self.visit(group, deadline)?.commit(batch, is_decided, w).await
        };
        let checks = others.iter().filter(|(_, share)| !share.conditions.is_empty());
        let checks = checks.map(|(group, share)| {
            commit(*group, Batch { conditions: share.conditions.clone(), mutations: vec![] }, false)
        });
        for outcome in join_all(checks).await {
            if outcome? == Outcome::Conflict {
                return Ok(Outcome::Conflict);
            }
        }
        let outcome = visit.commit(own, false, w).await?;
        let due = |share: &Batch| outcome != Outcome::Conflict && !share.mutations.is_empty();
        let rest = others.into_iter().filter(|(_, share)| due(share));
        let rest = join_all(rest.map(|(group, share)| commit(group, share, true))).await;
        rest.into_iter().try_fold(outcome, |outcome, applied| applied.map(|_| outcome))
    }
}

impl Visit<'_> {
    async fn commit(mut self, batch: Batch, is_decided: bool, w: usize) -> Result<Outcome, Error> {
        let mut earlier = Vec::new();
        loop {
            let (home, attempt) = (self.home(w).await?, self.client.unique());
            let (batch, tries) = (batch.clone(), earlier.clone());
            let proposal = Proposal { batch, attempt, earlier: tries, is_decided };
            match self.call(home, Operation::Commit(proposal)).await {
                Ok(Answer::Conflict) => return Ok(Outcome::Conflict),
                Ok(Answer::Applied { stamp, written, stable }) => {
                    if !written.is_empty() {
                        self.attachment.own.lock().add(home, stamp, written.clone(), stable);
                        self.spread(home, written, w).await?;
                    }
                    return Ok(Outcome::Applied(Version(stamp)));
                }
                Ok(_) => return Err(Error::OutcomeUnknown(self.group.to_string())),
                Err(_) if earlier.len() == Proposal::MAX_EARLIER => {
                    return Err(Error::OutcomeUnknown(self.group.to_string()));
                }
                Err(miss) => {
                    earlier.extend(miss.may_have_arrived().then_some(attempt));
                    self.avoid(home, miss);
                }
            }
        }
    }

    /// Returns once `w` replicas have the registers, each on its disk if it has one.
    async fn spread(&mut self, home: NodeId, registers: Vec<Named>, w: usize) -> Result<(), Error> {
        let (merge, mut holders) = (Operation::Merge { registers, durable: true }, vec![home]);
        let merged = |(node, answer)| matches!(answer, Answer::Merged(_)).then_some(node);
        if w > 1 && self.is_steered() {
            holders.extend(
                self.tell_fast_writers(&merge, home, w - 1).await.into_iter().filter_map(merged),
            );
        }
        // One that has left meanwhile is in no later reader's quorum.
        let count = |visit: &Self, holders: &[NodeId]| {
            let map = visit.client.map();
            holders
                .iter()
                .filter(|it| w == 1 || map.seat_of(visit.group.into(), **it).is_some())
                .count()
        };
        while let wanted @ 1.. = w.saturating_sub(count(self, &holders)) {
            let answers = self.gather(&merge, &holders, wanted).await;
            holders.extend(answers.into_iter().filter_map(merged));
            if count(self, &holders) < w {
                self.pause(w).await?;
            }
        }
        Ok(())
    }
}
