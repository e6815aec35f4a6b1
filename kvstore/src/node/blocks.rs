//! Answers requests for pieces, off the thread that runs Raft.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::UnboundedSender;

use super::driver::Event;
use super::worker;
use crate::disk::{PieceStore, Pieces, Put};
use crate::ids::{Part, PieceId, VolumeId};
use crate::map::ClusterMap;
use crate::net::Responder;
use crate::wire::{PieceOperation, Response};
use crate::{BlockHash, NodeError};

const READS_AT_ONCE: usize = 8;

enum Job {
    Put(Put, Responder),
    DropCopy(VolumeId, BlockHash),
    Follow(Arc<ClusterMap>),
    Stop,
}

#[derive(Clone)]
pub(super) struct Blocks {
    pub pieces: Arc<Pieces>,
    jobs: mpsc::Sender<Job>,
    readers: Arc<Semaphore>,
}

impl Blocks {
    pub fn start(
        mut store: PieceStore,
        events: UnboundedSender<Event>,
    ) -> io::Result<(Self, JoinHandle<()>)> {
        let pieces = store.pieces.clone();
        let (jobs, thread) = worker("segments", move |jobs| {
            work(&mut store, jobs)
                .map_err(|error| drop(events.send(Event::Failed(error))))
                .unwrap_or(false)
        })?;
        Ok((Self { pieces, jobs, readers: Arc::new(Semaphore::new(READS_AT_ONCE)) }, thread))
    }

    pub fn follow(&self, map: Arc<ClusterMap>) {
        self.queue(Job::Follow(map));
    }

    pub fn drop_copy(&self, volume: VolumeId, hash: BlockHash) {
        self.queue(Job::DropCopy(volume, hash));
    }

    pub fn stop(&self) {
        self.queue(Job::Stop);
    }

    fn queue(&self, job: Job) {
        // The thread is gone only when the node is stopping.
        let _ = self.jobs.send(job);
    }

    pub fn serve(
        &self,
        piece: PieceId,
        epoch: u64,
        operation: PieceOperation,
        data: Bytes,
        responder: Responder,
    ) {
        let copy = PieceId { part: Part::Copy, ..piece };
        match operation {
            PieceOperation::Put { sums } => {
                self.queue(Job::Put(Put { piece, epoch, sums, data }, responder))
            }
            PieceOperation::Have => self.read(responder, move |pieces| {
                let mut held = Vec::new();
                for piece in [piece].into_iter().chain((piece != copy).then_some(copy)) {
                    held.extend(pieces.claim(piece, epoch)?.then_some(piece.part));
                }
                Ok((Response::Held(held), Bytes::new()))
            }),
            PieceOperation::Read(range) => self.read(responder, move |pieces| {
                Ok(match pieces.read(piece, range.start as usize..range.end as usize)? {
                    Some((sums, data)) => (Response::Piece { sums }, data),
                    None => {
                        (Response::Missing { has_copy: pieces.is_indexed(copy)? }, Bytes::new())
                    }
                })
            }),
        }
    }

    /// Runs `read` on the blocking pool, a few at once.
    pub fn read(
        &self,
        responder: Responder,
        read: impl FnOnce(&Pieces) -> Result<(Response, Bytes), NodeError> + Send + 'static,
    ) {
        let Self { pieces, readers, .. } = self.clone();
        tokio::spawn(async move {
            // A caller that takes no answers holds neither memory nor a reader.
            let reader = loop {
                responder.room().await;
                let reader = readers.clone().acquire_owned().await;
                if responder.has_room() {
                    break reader;
                }
            };
            tokio::task::spawn_blocking(move || {
                let failed = |error: NodeError| (Response::Failed(error.to_string()), Bytes::new());
                let (response, body) = read(&pieces).unwrap_or_else(failed);
                responder.send(&response, body);
                drop(reader);
            });
        });
    }
}

/// Returns whether to go on.
fn work(store: &mut PieceStore, jobs: Vec<Job>) -> Result<bool, NodeError> {
    let (mut puts, mut responders) = (Vec::new(), Vec::new());
    for job in jobs {
        match job {
            Job::Put(put, responder) => {
                puts.push(put);
                responders.push(responder);
            }
            Job::DropCopy(volume, hash) => store.drop_copy(volume, hash)?,
            Job::Follow(map) => store.follow(&map)?,
            Job::Stop => return Ok(false),
        }
    }
    for (result, responder) in store.put_all(&puts)?.into_iter().zip(responders) {
        responder.send(&result.map_or_else(Response::from, |()| Response::Done), Bytes::new());
    }
    Ok(true)
}
