//! Reading R replicas, merging what they have, and repairing those that were behind.

use std::collections::BTreeSet;
use std::convert::Infallible;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::scan::resume_after;
use weftfs_kv_core::wire::eventual::{Answer, MvRegister, Named, Operation, fill};
use weftfs_kv_core::wire::raft::{MAX_QUERY_KEYS, Query};
use weftfs_kv_core::{Error, NodeId, Page, Quorums};

use super::{Eventual, PartitionOp};

/// How many replicas a read of an eventual volume asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reach {
    /// The volume's R.
    Quorum,
    /// Every replica that answers, and at least R.
    Reachable,
    /// All N, so that no acknowledged write is missed, and each then has on disk what was read. The read fails
    /// at once if a replica seems down or is being moved.
    All,
}

/// The reads of one call in one partition.
pub(crate) struct Reader<'a> {
    op: PartitionOp<'a>,
    quorums: Quorums,
    reach: Reach,
}

impl<'a> Eventual<'a> {
    pub(crate) fn reader(
        self,
        group: GroupId,
        quorums: Quorums,
        reach: Reach,
    ) -> Result<Reader<'a>, Error> {
        Ok(Reader { op: self.begin_op(group, self.router.deadline())?, quorums, reach })
    }
}

impl PartitionOp<'_> {
    /// Reads and repairs `names` on the replicas that answer, even if they are fewer than R.
    pub(super) async fn read_reachable(
        &self,
        names: &[Bytes],
        quorums: Quorums,
    ) -> Result<Vec<MvRegister>, Error> {
        let quorums = Quorums::new(quorums.n(), 1, quorums.w()).unwrap_or(quorums);
        Reader { op: self.beside()?, quorums, reach: Reach::Reachable }.all(names).await
    }
}

fn newest_stamp(answer: &Answer) -> u64 {
    match answer {
        Answer::Registers(registers) => registers.iter().map(MvRegister::newest).fold(0, u64::max),
        Answer::Page(page, _) => page.iter().map(|(_, it)| it.newest()).fold(0, u64::max),
        _ => 0,
    }
}

impl Reader<'_> {
    /// Sends `query` to as many replicas as the reach needs. The home's answer comes first.
    async fn ask(&mut self, query: Query) -> Result<Vec<(NodeId, Answer)>, Error> {
        let (op, operation, n) = (&mut self.op, Operation::Read(query), self.quorums.n());
        loop {
            // R may shrink: a write that a refilling replica has lost is still on all the others that took it.
            let r = self.quorums.r().min(n - op.refilling.len()).max(1);
            let needed = if self.reach == Reach::All { n } else { r };
            let wanted = if self.reach == Reach::Quorum { needed } else { n };
            if self.reach == Reach::All && op.candidates().len() < n {
                return Err(op.no_quorum(n));
            }
            // A leaving replica may have writes that no other has.
            if self.reach == Reach::All && op.router.map().moves.contains_key(&op.group.into()) {
                return Err(Error::Moving(op.group.to_string()));
            }
            let home = op.home(r).await?;
            let (mut beside, skipped) = (op.beside()?, [home]);
            let (first, others) = tokio::join!(
                op.call(home, operation.clone()),
                beside.gather(&operation, &skipped, wanted - 1)
            );
            op.failures.extend(beside.failures);
            op.avoided = beside.avoided;
            op.refilling.extend(beside.refilling);
            match first {
                Ok(first) if 1 + others.len() >= needed => {
                    let answers: Vec<_> = [(home, first)].into_iter().chain(others).collect();
                    let newest = answers.iter().map(|(_, answer)| newest_stamp(answer));
                    let mut read = op.attachment.newest_read.lock();
                    let noted = read.entry(home).or_default();
                    *noted = newest.fold(*noted, u64::max);
                    return Ok(answers);
                }
                Ok(_) => {}
                Err(miss) => op.avoid(home, miss),
            }
        }
    }

    fn bad_answer(&self) -> Error {
        Error::BadAnswer(self.op.group.to_string())
    }

    /// Reads, merges and read-repairs the first of `names`: at least one, and as many as fit in an answer.
    async fn some(&mut self, names: &[Bytes]) -> Result<Vec<MvRegister>, Error> {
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
        let mut merged = vec![MvRegister::default(); count];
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
                .then(|| self.op.call(*node, Operation::Merge { registers, durable }))
        });
        // Unless the reach is `All`, a failed repair is left to hints and anti-entropy.
        if join_all(repairs).await.iter().any(Result::is_err) && durable {
            return Err(self.op.no_quorum(self.quorums.n()));
        }
        Ok(merged)
    }

    async fn all(&mut self, names: &[Bytes]) -> Result<Vec<MvRegister>, Error> {
        let mut registers = Vec::with_capacity(names.len());
        while let rest @ [_, ..] = &names[registers.len()..] {
            registers.extend(self.some(&rest[..rest.len().min(MAX_QUERY_KEYS)]).await?);
        }
        Ok(registers)
    }

    /// Takes the order lock, except for a wider reach: waiting for a silent replica must not block batches.
    async fn turn(&self) -> Result<Option<impl Sized + use<>>, Error> {
        match self.reach {
            Reach::Quorum => {
                self.op.lock(self.op.attachment.order.clone().read_owned()).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    pub async fn get(mut self, names: &[Bytes]) -> Result<Vec<MvRegister>, Error> {
        let _turn = self.turn().await?;
        let (r, overlaps) =
            (self.quorums.r(), self.quorums.r() + self.quorums.w() > self.quorums.n());
        // Unless R+W>N, only the home is sure to have this client's writes.
        if let [name] = names
            && overlaps
            && self.reach == Reach::Quorum
            && self.op.routes_by_engine()
            && let Some(register) = self.op.ask_fast_readers(name, r).await
        {
            return Ok(vec![register]);
        }
        let refilling = self.op.refilling.clone();
        let found = self.all(names).await?;
        let refill = |(node, run)| {
            let registers = names.iter().cloned().zip(found.clone()).collect();
            self.op.call(node, Operation::Refill { life: run, registers })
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
            // Past the end of the shortest unfinished page, one replica's keys are unknown.
            let ends = pages.iter().filter(|(_, more)| *more).filter_map(|(page, _)| page.last());
            let last = ends.map(|(name, _)| name.clone()).min();
            let registers = self.reconcile(pages, last.as_ref()).await?.into_iter();
            let mut found = registers.filter_map(|(name, it)| Some((name, it.last_written()?)));
            let records: Vec<_> = found.by_ref().take(limit as usize).collect();
            match last.filter(|_| records.is_empty()) {
                Some(last) if !last.starts_with(&prefix) => return Err(self.bad_answer()),
                Some(last) => match resume_after(&prefix, &last) {
                    Some(next) => from = next,
                    None => return Ok(Page::default()),
                },
                None => return Ok(Page { records, more: more || found.next().is_some() }),
            }
        }
    }

    /// Merges the replicas' pages. Pages omit tombstones, so if they differ, each key is read.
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
