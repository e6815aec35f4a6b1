//! Reading R replicas, merging what they have, and repairing those that were behind.

use std::collections::BTreeSet;
use std::convert::Infallible;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Visit;
use crate::client::Client;
use crate::eventual::{Answer, Named, Operation, Register, fill};
use crate::ids::GroupId;
use crate::records::{MAX_QUERY_KEYS, Query};
use crate::{Error, NodeId, Page, Quorums};

/// How many replicas a read of an eventual volume asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reach {
    /// The volume's R.
    Quorum,
    /// All that answer, and at least R.
    Reachable,
    /// All N, so that no acknowledged write is missed, and each then has on disk what was read. It
    /// fails at once if one seems gone or is being moved.
    All,
}

/// The reads of one call in one partition.
pub(in crate::client) struct Reader<'a> {
    visit: Visit<'a>,
    quorums: Quorums,
    reach: Reach,
}

impl Client {
    pub(in crate::client) fn reader(
        &self,
        group: GroupId,
        quorums: Quorums,
        reach: Reach,
    ) -> Result<Reader<'_>, Error> {
        Ok(Reader { visit: self.visit(group, self.deadline())?, quorums, reach })
    }
}

impl Reader<'_> {
    /// The home's answer comes first.
    async fn ask(&mut self, query: Query) -> Result<Vec<(NodeId, Answer)>, Error> {
        let (visit, operation, n) = (&mut self.visit, Operation::Read(query), self.quorums.n());
        loop {
            // A write that a refilling replica has lost is on all the others that took it.
            let r = self.quorums.r().min(n - visit.refilling.len()).max(1);
            let needed = if self.reach == Reach::All { n } else { r };
            let wanted = if self.reach == Reach::Quorum { needed } else { n };
            if self.reach == Reach::All && visit.candidates().len() < n {
                return Err(visit.no_quorum(n));
            }
            // One that is leaving may have writes that no other has.
            if self.reach == Reach::All
                && visit.client.map().moves.contains_key(&visit.group.into())
            {
                return Err(Error::Moving(visit.group.to_string()));
            }
            let home = visit.home(r).await?;
            let (mut beside, skipped) = (visit.client.visit(visit.group, visit.deadline)?, [home]);
            beside.avoided.clone_from(&visit.avoided);
            let (first, others) = tokio::join!(
                visit.call(home, operation.clone()),
                beside.gather(&operation, &skipped, wanted - 1)
            );
            visit.failures.extend(beside.failures);
            visit.avoided = beside.avoided;
            visit.refilling.extend(beside.refilling);
            match first {
                Ok(first) if 1 + others.len() >= needed => {
                    return Ok([(home, first)].into_iter().chain(others).collect());
                }
                Ok(_) => {}
                Err(miss) => visit.avoid(home, miss),
            }
        }
    }

    fn bad_answer(&self) -> Error {
        Error::BadAnswer(self.visit.group.to_string())
    }

    /// For the first of `names`, and at least one.
    async fn some(&mut self, names: &[Bytes]) -> Result<Vec<Register>, Error> {
        let mut found = Vec::new();
        for (node, answer) in self.ask(Query::Get(names.to_vec())).await? {
            match answer {
                Answer::Registers(registers) if (1..=names.len()).contains(&registers.len()) => {
                    found.push((node, registers));
                }
                _ => return Err(self.bad_answer()),
            }
        }
        if let [(_, only)] = &mut found[..] {
            return Ok(std::mem::take(only));
        }
        let count = found.iter().map(|(_, registers)| registers.len()).min().unwrap_or(0);
        let mut merged = vec![Register::default(); count];
        for (_, registers) in &found {
            merged.iter_mut().zip(registers).for_each(|(merged, theirs)| merged.merge(theirs));
        }
        let durable = self.reach == Reach::All;
        let repairs = found.iter().filter_map(|(node, theirs)| {
            let behind = (0..count).filter(|at| theirs[*at].siblings() != merged[*at].siblings());
            let named =
                behind.map(|at| Ok::<_, Infallible>((names[at].clone(), merged[at].clone())));
            let Ok(registers) = fill(named);
            (!registers.is_empty())
                .then(|| self.visit.call(*node, Operation::Merge { registers, durable }))
        });
        // Otherwise one that fails is left to hints and anti-entropy.
        if join_all(repairs).await.iter().any(Result::is_err) && durable {
            return Err(self.visit.no_quorum(self.quorums.n()));
        }
        Ok(merged)
    }

    async fn all(&mut self, names: &[Bytes]) -> Result<Vec<Register>, Error> {
        let mut registers = Vec::with_capacity(names.len());
        while let rest @ [_, ..] = &names[registers.len()..] {
            registers.extend(self.some(&rest[..rest.len().min(MAX_QUERY_KEYS)]).await?);
        }
        Ok(registers)
    }

    /// A wider read may wait for a silent replica, and must not hold up this client's batches.
    async fn turn(&self) -> Result<Option<impl Sized + use<>>, Error> {
        match self.reach {
            Reach::Quorum => {
                self.visit.lock(self.visit.attachment.order.clone().read_owned()).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    pub async fn get(mut self, names: &[Bytes]) -> Result<Vec<Register>, Error> {
        let _turn = self.turn().await?;
        let (r, overlaps) =
            (self.quorums.r(), self.quorums.r() + self.quorums.w() > self.quorums.n());
        // Without an overlap, only the home is sure to have this client's writes.
        if let [name] = names
            && overlaps
            && self.reach == Reach::Quorum
            && self.visit.is_steered()
            && let Some(register) = self.visit.ask_fast_readers(name, r).await
        {
            return Ok(vec![register]);
        }
        let refilling = self.visit.refilling.clone();
        let found = self.all(names).await?;
        let refill = |(node, life)| {
            let registers = names.iter().cloned().zip(found.clone()).collect();
            self.visit.call(node, Operation::Refill { life, registers })
        };
        join_all(refilling.into_iter().map(refill)).await;
        Ok(found)
    }

    pub async fn scan(mut self, prefix: Bytes, mut from: Bytes, limit: u32) -> Result<Page, Error> {
        let _turn = self.turn().await?;
        loop {
            let mut pages = Vec::new();
            for (_, answer) in self.ask(Query::Scan { prefix: prefix.clone(), from, limit }).await?
            {
                let Answer::Page(page, more) = answer else { return Err(self.bad_answer()) };
                pages.push((page, more));
            }
            let more = pages.iter().any(|(_, more)| *more);
            // Past the end of the shortest page, one replica's keys are unknown.
            let cut = pages.iter().filter(|(_, more)| *more).filter_map(|(page, _)| page.last());
            let last = cut.map(|(name, _)| name.clone()).min();
            let registers = self.reconcile(pages, last.as_ref()).await?.into_iter();
            let mut found = registers.filter_map(|(name, it)| Some((name, it.last_written()?)));
            let records: Vec<_> = found.by_ref().take(limit as usize).collect();
            match last.filter(|_| records.is_empty()) {
                Some(last) => {
                    let rest = last.strip_prefix(&prefix[..]).ok_or_else(|| self.bad_answer())?;
                    from = [rest, &[0]].concat().into();
                }
                None => return Ok(Page { records, more: more || found.next().is_some() }),
            }
        }
    }

    /// Pages have no tombstones, so where they differ each key is read.
    async fn reconcile(
        &mut self,
        mut pages: Vec<(Vec<Named>, bool)>,
        last: Option<&Bytes>,
    ) -> Result<Vec<Named>, Error> {
        if pages.iter().all(|page| *page == pages[0]) {
            return Ok(pages.swap_remove(0).0);
        }
        let names = pages.into_iter().flat_map(|(page, _)| page).map(|(name, _)| name);
        let names: BTreeSet<_> =
            names.filter(|name| last.is_none_or(|last| name <= last)).collect();
        let names = Vec::from_iter(names);
        let registers = self.all(&names).await?;
        Ok(names.into_iter().zip(registers).collect())
    }
}
