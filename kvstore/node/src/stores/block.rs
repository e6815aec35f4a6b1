//! Answers requests for pieces, off the thread that runs Raft.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Semaphore, oneshot};
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::ids::{Part, PieceId, VolumeId};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::Responder;
use weftfs_kv_core::platform::{Jobs, Thread, blocking, worker};
use weftfs_kv_core::wire::{PieceOperation, Response};
use weftfs_kv_core::{BlockHash, NodeError};

use super::Event;
use crate::block::{DeleteRule, PieceStore, Pieces, Put, is_damage};
use crate::disk::PutError;

const READS_AT_ONCE: usize = 8;

type Reply = Box<dyn FnOnce(Result<(), PutError>) + Send>;
type Change = Box<dyn FnOnce(&mut PieceStore) -> Result<(), NodeError> + Send>;

enum Job {
    Put(Put, Reply),
    /// Runs after the puts that were queued before it.
    Change(Change),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Blocks {
    pub pieces: Arc<Pieces>,
    jobs: Jobs<Job>,
    readers: Arc<Semaphore>,
}

impl Blocks {
    pub fn start(
        mut store: PieceStore,
        events: UnboundedSender<Event>,
    ) -> io::Result<(Self, Thread)> {
        let pieces = store.pieces.clone();
        let (jobs, thread) = worker("segments", move |jobs| {
            work(&mut store, jobs)
                .map_err(|error| drop(events.send(Event::Failed(error))))
                .unwrap_or(false)
        })?;
        Ok((Self { pieces, jobs, readers: Arc::new(Semaphore::new(READS_AT_ONCE)) }, thread))
    }

    pub fn follow(&self, map: Arc<ClusterMap>) {
        self.queue(Job::Change(Box::new(move |store| store.follow(&map))));
    }

    /// Runs `change` on the segment thread. If it fails, the node stops.
    pub fn change<T: Send + 'static, F>(
        &self,
        change: F,
    ) -> impl Future<Output = Result<T, WorkerError>> + use<T, F>
    where
        F: FnOnce(&mut PieceStore) -> Result<T, NodeError> + Send + 'static,
    {
        let (sender, outcome) = oneshot::channel();
        self.queue(Job::Change(Box::new(|store| change(store).map(|it| _ = sender.send(it)))));
        async { Ok(outcome.await?) }
    }

    pub async fn put(&self, put: Put) -> Result<(), WorkerError> {
        let (sender, outcome) = oneshot::channel();
        self.queue(Job::Put(put, Box::new(|result| _ = sender.send(result))));
        Ok(outcome.await??)
    }

    pub fn stop(&self) {
        self.queue(Job::Stop);
    }

    fn queue(&self, job: Job) {
        self.jobs.send(job);
    }

    pub fn serve(
        &self,
        piece: PieceId,
        operation: PieceOperation,
        data: Bytes,
        responder: Responder,
    ) {
        let copy = PieceId { part: Part::Copy, ..piece };
        match operation {
            PieceOperation::Put { sums, block_len, is_repair } => {
                let reply = |result: Result<(), PutError>| {
                    responder.send(
                        &result.map_or_else(Response::from, |()| Response::Done),
                        Bytes::new(),
                    )
                };
                self.queue(Job::Put(
                    Put { piece, block_len, is_repair, sums, data },
                    Box::new(reply),
                ));
            }
            PieceOperation::Have => self.read(responder, move |pieces| {
                let mut held = Vec::new();
                for piece in [piece].into_iter().chain((piece != copy).then_some(copy)) {
                    held.extend(pieces.claim(piece)?.then_some(piece.part));
                }
                Ok((Response::Held(held), Bytes::new()))
            }),
            PieceOperation::Read(range) => self.read(responder, move |pieces| {
                let found = match pieces.read(piece, range.start as usize..range.end as usize) {
                    Err(error) if is_damage(&error) => {
                        tracing::error!("cannot read a piece of block {}: {error}", piece.hash);
                        None
                    }
                    found => found?,
                };
                Ok(match found {
                    Some((sums, data)) => (Response::Piece { sums }, data),
                    None => {
                        (Response::Missing { has_copy: pieces.is_indexed(copy)? }, Bytes::new())
                    }
                })
            }),
        }
    }

    /// Answers once every put that came with an older map than `map_version` is in the index.
    pub fn list(
        &self,
        (map_version, volume): (u64, VolumeId),
        hashes: (BlockHash, BlockHash),
        responder: Responder,
    ) {
        self.read(responder, move |pieces| {
            if pieces.map_version() < map_version {
                return Ok((Response::NotYet, Bytes::new()));
            }
            let (pieces, more) = pieces.list(volume, hashes)?;
            Ok((Response::Listed { pieces, more }, Bytes::new()))
        });
    }

    pub fn find(
        &self,
        volume: VolumeId,
        blocks: Vec<BlockHash>,
        verify: bool,
        responder: Responder,
    ) {
        self.read(responder, move |held| {
            let mut pieces = Vec::new();
            for hash in blocks {
                for listed in held.list(volume, (hash, hash))?.0 {
                    if !verify
                        || held.verify(PieceId { volume, hash, part: listed.part })? == Some(true)
                    {
                        pieces.push(listed);
                    }
                }
            }
            Ok((Response::Listed { pieces, more: false }, Bytes::new()))
        });
    }

    pub fn sweep(
        &self,
        volume: VolumeId,
        pieces: Vec<(BlockHash, Part)>,
        horizon: u64,
        responder: Responder,
    ) {
        self.queue(Job::Change(Box::new(move |store| {
            let freed = store.delete(volume, &pieces, DeleteRule::Before(horizon))?;
            responder.send(&Response::Deleted(freed), Bytes::new());
            Ok(())
        })));
    }

    /// Runs `read` on the blocking pool, a few at once.
    pub fn read(
        &self,
        responder: Responder,
        read: impl FnOnce(&Pieces) -> Result<(Response, Bytes), NodeError> + Send + 'static,
    ) {
        let Self { pieces, readers, .. } = self.clone();
        tokio::spawn(async move {
            // A client that isn't reading its answers must hold neither memory nor a reader permit.
            let reader = loop {
                responder.room().await;
                let reader = readers.clone().acquire_owned().await;
                if responder.has_room() {
                    break reader;
                }
            };
            blocking(move || {
                let failed = |error: NodeError| (Response::Failed(error.to_string()), Bytes::new());
                let (response, body) = read(&pieces).unwrap_or_else(failed);
                responder.send(&response, body);
                drop(reader);
            });
        });
    }
}

/// Runs a batch of jobs, and returns false if the thread should stop.
fn work(store: &mut PieceStore, jobs: Vec<Job>) -> Result<bool, NodeError> {
    let mut waiting = Vec::new();
    for job in jobs {
        match job {
            Job::Put(put, reply) => waiting.push((put, reply)),
            Job::Change(change) => {
                put_all(store, std::mem::take(&mut waiting))?;
                change(store)?;
            }
            Job::Stop => return Ok(false),
        }
    }
    put_all(store, waiting).map(|()| true)
}

fn put_all(store: &mut PieceStore, waiting: Vec<(Put, Reply)>) -> Result<(), NodeError> {
    let (puts, replies): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
    store.put_all(&puts)?.into_iter().zip(replies).for_each(|(result, reply)| reply(result));
    Ok(())
}
