//! One volume, as a block store and a record store.

use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::pin;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::{Instant, timeout};

use super::{Client, Miss, Reach};
use crate::code::Layout;
use crate::eventual::Register;
use crate::ids::{GroupId, Part, PieceId, VolumeId};
use crate::map::Row;
use crate::records::{Answer, MAX_QUERY_KEYS, Query};
use crate::store::within;
use crate::wire::{PieceOperation, Request, Response};
use crate::{
    Access, Batch, Block, BlockHash, BlockRef, BlockStore, Error, Key, MAX_BLOCK_BYTES,
    MAX_KEY_BYTES, NodeId, Outcome, Page, Record, RecordStore, Space, VolumeInfo,
};

/// An open volume. It is a [`BlockStore`] and a [`RecordStore`].
#[derive(Clone)]
pub struct Volume {
    pub(super) client: Client,
    pub(super) id: VolumeId,
    pub(super) info: VolumeInfo,
    partitions: u16,
    reach: Reach,
}

/// Where one block goes, by one version of the map.
pub(super) struct Placement<'a> {
    volume: &'a Volume,
    hash: BlockHash,
    map_version: u64,
    deadline: Instant,
    pub layout: Layout,
    /// How many more nodes a stored block must be able to lose.
    pub tolerance: usize,
    /// The rows that a block can do without for good.
    pub spare_rows: usize,
    /// Row i goes to the i-th. Any can hold a complete copy.
    pub holders: Vec<NodeId>,
    /// By position, the node whose pieces its holder is still taking over.
    pub former: Vec<Option<NodeId>>,
}

impl Placement<'_> {
    pub fn piece(&self, part: Part) -> PieceId {
        PieceId { volume: self.volume.id, hash: self.hash, part }
    }

    /// What the holder at `position` has of a block that is fully coded.
    pub fn fragment_at(&self, position: usize) -> Option<Part> {
        (position < self.layout.rows()).then_some(Part::Fragment(position as u8))
    }

    pub fn seems_up(&self, position: usize) -> bool {
        self.volume.client.seems_up(self.holders[position])
    }

    /// Of each row's holder.
    pub fn distances(&self) -> Vec<std::time::Duration> {
        let client = &self.volume.client;
        client.distances(&client.map(), &self.holders[..self.layout.rows()])
    }

    pub fn is_outdated(&self) -> bool {
        self.volume.client.map().version != self.map_version
    }

    pub async fn call(
        &self,
        position: usize,
        part: Part,
        operation: PieceOperation,
        body: Bytes,
    ) -> Result<(Response, Bytes), Miss> {
        self.call_node(self.holders[position], part, operation, body).await
    }

    /// From the holder, or else from the node that it is taking over from.
    pub async fn read(
        &self,
        position: usize,
        part: Part,
        range: Range<u32>,
    ) -> Result<(Response, Bytes), Miss> {
        let read =
            |node| self.call_node(node, part, PieceOperation::Read(range.clone()), Bytes::new());
        let answer = read(self.holders[position]).await;
        let lacks =
            matches!(answer, Ok((Response::Missing { has_copy: false }, _)) | Err(Miss::Net(_)));
        let Some(former) = self.former[position].filter(|_| lacks) else { return answer };
        match read(former).await {
            Ok((Response::Missing { has_copy: false }, _)) => answer,
            earlier => earlier,
        }
    }

    /// As [`Self::read`], but gives up on a holder that is slow.
    pub async fn read_promptly(
        &self,
        position: usize,
        part: Part,
        range: Range<u32>,
    ) -> Result<(Response, Bytes), Miss> {
        let (node, pace) = (self.holders[position], &self.volume.client.shared.pace);
        if pace.lags(node) {
            return Err(Miss::Slow);
        }
        let (start, bytes) = (Instant::now(), range.len());
        let mut read = pin!(self.read(position, part, range.clone()));
        let answer = match timeout(pace.patience(bytes), &mut read).await {
            Ok(answer) => answer,
            Err(_) if pace.add_laggard(node, self.tolerance) => {
                let (client, operation) = (self.volume.client.clone(), PieceOperation::Read(range));
                let (map_version, piece, deadline) =
                    (self.map_version, self.piece(part), self.deadline);
                tokio::spawn(async move {
                    let again = Request::Piece { map_version, piece, operation };
                    let _ = client.call(node, again, Bytes::new(), deadline).await;
                    client.shared.pace.remove_laggard(node);
                });
                Err(Miss::Slow)
            }
            Err(_) if pace.lags(node) => return Err(Miss::Slow),
            Err(_) => read.await,
        };
        if matches!(answer, Ok(_) | Err(Miss::Slow)) {
            pace.note(bytes, start.elapsed());
        }
        answer
    }

    async fn call_node(
        &self,
        node: NodeId,
        part: Part,
        operation: PieceOperation,
        body: Bytes,
    ) -> Result<(Response, Bytes), Miss> {
        let request =
            Request::Piece { map_version: self.map_version, piece: self.piece(part), operation };
        // A holder whose disk hangs still answers pings, and must leave time to go around it.
        let client = &self.volume.client;
        let deadline = self.deadline.min(Instant::now() + client.patience() / 3);
        client.call(node, request, body, deadline).await
    }
}

impl Client {
    pub(crate) fn volume_by_id(&self, id: VolumeId) -> Result<Volume, Error> {
        let map = self.map();
        let volume =
            map.volumes.get(&id).ok_or_else(|| Error::NoSuchVolume(format!("#{}", id.0)))?;
        self.require(id, Access::ReadOnly, "using that volume or keyspace")?;
        let partitions = volume.records.len() as u16;
        Ok(Volume {
            client: self.clone(),
            id,
            info: volume.info.clone(),
            partitions,
            reach: Reach::Quorum,
        })
    }
}

impl Volume {
    /// What the volume was created with.
    pub fn info(&self) -> &VolumeInfo {
        &self.info
    }

    /// Where it may be.
    pub fn siting(&self) -> crate::Siting {
        self.client.map().siting(self.id)
    }

    /// What the credential allows here.
    pub fn access(&self) -> Access {
        self.client.access(self.id).unwrap_or(Access::ReadOnly)
    }

    /// The same volume, for calls with a timeout of their own.
    pub fn with_timeout(&self, timeout: std::time::Duration) -> Self {
        Self { client: self.client.with_timeout(timeout), ..self.clone() }
    }

    /// The same volume, whose reads ask other than R replicas. Only an eventual one differs.
    pub fn with_reach(&self, reach: Reach) -> Self {
        Self { reach, ..self.clone() }
    }

    /// The concurrent versions of each key, the last writer's first, which is the one that
    /// [`RecordStore::get`] gives. Only an eventual volume has more than one.
    pub async fn siblings(&self, keys: &[Key]) -> Result<Vec<Vec<Record>>, Error> {
        let mut wanted = BTreeMap::<GroupId, (Vec<usize>, Vec<Bytes>)>::new();
        for (position, key) in keys.iter().enumerate() {
            within("a key", key.name.len(), MAX_KEY_BYTES)?;
            let (positions, names) = wanted.entry(self.group(key)).or_default();
            positions.push(position);
            names.push(key.name.clone());
        }
        let reads = wanted.iter().map(|(group, (_, names))| self.siblings_in(*group, names));
        let found = try_join_all(reads).await.map_err(|error| self.named(error))?;
        let mut records = vec![Vec::new(); keys.len()];
        let positions = wanted.values().flat_map(|(positions, _)| positions);
        for (position, siblings) in positions.zip(found.into_iter().flatten()) {
            records[*position] = siblings;
        }
        Ok(records)
    }

    async fn siblings_in(
        &self,
        group: GroupId,
        names: &[Bytes],
    ) -> Result<Vec<Vec<Record>>, Error> {
        Ok(match self.info.quorums() {
            Some(quorums) => {
                let registers = self.client.reader(group, quorums, self.reach)?.get(names).await?;
                registers.iter().map(Register::siblings).collect()
            }
            None => self.client.get(group, names).await?.into_iter().map(Vec::from_iter).collect(),
        })
    }

    async fn page(&self, prefix: &Key, from: Bytes, limit: u32) -> Result<Page, Error> {
        let (group, prefix) = (self.group(prefix), prefix.name.clone());
        if let Some(quorums) = self.info.quorums() {
            return self.client.reader(group, quorums, self.reach)?.scan(prefix, from, limit).await;
        }
        match self.client.query(group, Query::Scan { prefix, from, limit }).await? {
            Answer::Page(page, _) => Ok(page),
            _ => Err(Error::BadAnswer(group.to_string())),
        }
    }

    pub(super) fn deleted(&self) -> Error {
        Error::NoSuchVolume(self.info.name.clone())
    }

    pub(super) fn place(&self, block: BlockRef, deadline: Instant) -> Result<Placement<'_>, Error> {
        within("a block", block.len as usize, MAX_BLOCK_BYTES)?;
        let map = self.client.map();
        let volume = map.volumes.get(&self.id).ok_or_else(|| self.deleted())?;
        let (code, row) =
            (volume.info.code, Row::blocks(self.id, volume.block_partition(block.hash.0[0])));
        let former = map.before(row).iter().zip(map.seats(row));
        let former =
            former.map(|(old, new)| Some(*old).filter(|_| old != new && !map.is_removed(*old)));
        Ok(Placement {
            volume: self,
            hash: block.hash,
            map_version: map.version,
            deadline,
            layout: Layout {
                parity: volume.rows() - code.k(),
                ..Layout::of(code, block.len as usize)
            },
            tolerance: code.m(),
            // An eventual keyspace serves with more nodes down than it may lose.
            spare_rows: if self.info.quorums().is_some() {
                0
            } else {
                volume.rows() - code.k() - code.m()
            },
            holders: map.seats(row).to_vec(),
            former: former.collect(),
        })
    }

    pub(super) fn group(&self, key: &Key) -> GroupId {
        GroupId { volume: self.id, partition: key.partition % self.partitions }
    }

    /// The client knows a deleted volume only by its id.
    fn named(&self, error: Error) -> Error {
        if matches!(error, Error::NoSuchVolume(_)) { self.deleted() } else { error }
    }
}

impl Client {
    pub(super) async fn get(
        &self,
        group: GroupId,
        names: &[Bytes],
    ) -> Result<Vec<Option<Record>>, Error> {
        let mut records = Vec::with_capacity(names.len());
        while records.len() < names.len() {
            let asked: Vec<_> =
                names[records.len()..].iter().take(MAX_QUERY_KEYS).cloned().collect();
            let answered = 1..=asked.len();
            match self.query(group, Query::Get(asked)).await? {
                Answer::Values(values, _) if answered.contains(&values.len()) => {
                    records.extend(values)
                }
                _ => return Err(Error::BadAnswer(group.to_string())),
            }
        }
        Ok(records)
    }
}

#[async_trait]
impl RecordStore for Volume {
    fn partitions(&self) -> u16 {
        self.partitions
    }

    async fn get(&self, keys: &[Key]) -> Result<Vec<Option<Record>>, Error> {
        Ok(self.siblings(keys).await?.into_iter().map(|it| it.into_iter().next()).collect())
    }

    async fn scan(&self, prefix: &Key, from: &[u8], limit: u32) -> Result<Page, Error> {
        within("a key", prefix.name.len().max(from.len()), MAX_KEY_BYTES)?;
        self.page(prefix, Bytes::copy_from_slice(from), limit).await.map_err(|it| self.named(it))
    }

    async fn commit(&self, mut batch: Batch) -> Result<Outcome, Error> {
        let Self { client, id, partitions, .. } = self;
        client.require(*id, Access::ReadWrite, "writing")?;
        match self.info.quorums() {
            Some(quorums) => {
                batch.mutations.retain(|it| !matches!(it, crate::Mutation::Announce(..)));
                client.commit_eventually(*id, *partitions, quorums, batch).await
            }
            None => client.commit(*id, *partitions, batch).await,
        }
        .map_err(|error| self.named(error))
    }
}

#[async_trait]
impl BlockStore for Volume {
    async fn put(&self, block: &Block) -> Result<(), Error> {
        self.client.require(self.id, Access::ReadWrite, "writing")?;
        self.put_block(block, false).await
    }

    async fn read(&self, block: BlockRef, range: Range<u32>) -> Result<Bytes, Error> {
        within("a block", block.len as usize, crate::MAX_BLOCK_BYTES)?;
        let end = range.end.min(block.len) as usize;
        self.read_block(block, (range.start as usize).min(end)..end).await
    }

    async fn space(&self) -> Result<Space, Error> {
        self.measure_space().await
    }
}
