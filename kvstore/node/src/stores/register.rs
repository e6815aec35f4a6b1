//! Answers requests for registers, with one sync for all waiting puts.
//!
//! No answer reveals an unsynced write. A small read of a key that the thread is not writing is answered at
//! once; the thread answers the other reads before it begins its next puts.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::ids::VolumeId;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::net::Responder;
use weftfs_kv_core::platform::{Jobs, Thread, worker};
use weftfs_kv_core::wire::Response;
use weftfs_kv_core::wire::register::{Answer, Element, Operation, Tag};
use weftfs_kv_core::{NodeError, NodeId};

use super::Event;
use crate::disk::PutError;
use crate::register::{Put, Store};

/// How many settled tags (known to be on a quorum) are remembered. A forgotten one costs a read a round.
const SETTLED_TAGS: u64 = 1 << 18;

type Reply = Box<dyn FnOnce(Result<Tag, PutError>) + Send>;

enum Job {
    Put(Put, Reply),
    /// Deletes those of the keys whose partitions this node has left.
    DropStrays(VolumeId, Vec<Bytes>, oneshot::Sender<()>),
    Read(VolumeId, Operation, Responder),
    Follow(Arc<ClusterMap>),
    Stop,
}

#[derive(Default)]
struct Shared {
    busy: HashSet<(VolumeId, Bytes)>,
    /// A direct-mapped table of settled tags, indexed by [`slot`].
    settled: Vec<Tag>,
}

fn slot(tag: Tag) -> usize {
    (tag.writer % SETTLED_TAGS) as usize
}

impl Shared {
    fn answer(&self, Element { label, bytes }: Element) -> (Response, Bytes) {
        let is_settled = self.settled.get(slot(label.tag)) == Some(&label.tag);
        (Response::Register(Answer::Held { label, is_settled }), bytes)
    }
}

#[derive(Clone)]
pub(crate) struct Registers {
    pub store: Store,
    shared: Arc<Mutex<Shared>>,
    jobs: Jobs<Job>,
}

struct Worker {
    me: NodeId,
    map: Arc<ClusterMap>,
    store: Store,
    shared: Arc<Mutex<Shared>>,
}

impl Registers {
    pub fn start(
        me: NodeId,
        map: Arc<ClusterMap>,
        store: Store,
        events: UnboundedSender<Event>,
    ) -> io::Result<(Self, Thread)> {
        let shared = Arc::<Mutex<Shared>>::default();
        let mut thread = Worker { me, map, store: store.clone(), shared: shared.clone() };
        let (jobs, thread) = worker("registers", move |jobs| {
            thread
                .work(jobs)
                .map_err(|error| drop(events.send(Event::Failed(error))))
                .unwrap_or(false)
        })?;
        Ok((Self { store, shared, jobs }, thread))
    }

    pub fn follow(&self, map: Arc<ClusterMap>) {
        self.queue(Job::Follow(map));
    }

    pub async fn put(&self, put: Put) -> Result<Tag, WorkerError> {
        let (sender, outcome) = oneshot::channel();
        self.queue(Job::Put(put, Box::new(|result| _ = sender.send(result))));
        Ok(outcome.await??)
    }

    pub async fn drop_strays(
        &self,
        volume: VolumeId,
        names: Vec<Bytes>,
    ) -> Result<(), WorkerError> {
        let (sender, done) = oneshot::channel();
        self.queue(Job::DropStrays(volume, names, sender));
        Ok(done.await?)
    }

    /// Queues a read behind the current map change, so that it sees every put routed with an older map.
    pub fn read_in_turn(&self, volume: VolumeId, read: Operation, responder: Responder) {
        self.queue(Job::Read(volume, read, responder));
    }

    pub fn stop(&self) {
        self.queue(Job::Stop);
    }

    fn queue(&self, job: Job) {
        self.jobs.send(job);
    }

    pub fn serve(
        &self,
        volume: VolumeId,
        operation: Operation,
        bytes: Bytes,
        responder: Responder,
    ) {
        match operation {
            Operation::Put { name, row, label } => {
                let reply = |result: Result<Tag, PutError>| {
                    let stored = |held| Response::Register(Answer::Stored(held));
                    responder.send(&result.map_or_else(Response::from, stored), Bytes::new());
                };
                let put = Put { volume, name, row, element: Element { label, bytes } };
                self.queue(Job::Put(put, Box::new(reply)));
            }
            Operation::Settle(tag) => {
                let settled = &mut self.shared.lock().settled;
                settled.resize(SETTLED_TAGS as usize, Tag::NONE);
                settled[slot(tag)] = tag;
                responder.send(&Response::Register(Answer::Done), Bytes::new());
            }
            read => match self.at_once(volume, &read) {
                Some((response, body)) => responder.send(&response, body),
                None => self.queue(Job::Read(volume, read, responder)),
            },
        }
    }

    fn at_once(&self, volume: VolumeId, read: &Operation) -> Option<(Response, Bytes)> {
        let Operation::Get { name, with_bytes } = read else { return None };
        let shared =
            Some(self.shared.lock()).filter(|it| !it.busy.contains(&(volume, name.clone())))?;
        Some(shared.answer(self.store.peek(volume, name, *with_bytes).ok()??))
    }
}

impl Worker {
    /// Runs a batch of jobs, and returns false if the thread should stop.
    fn work(&mut self, jobs: Vec<Job>) -> Result<bool, NodeError> {
        let mut waiting = Vec::new();
        for job in jobs {
            match job {
                Job::Put(put, reply) => waiting.push((put, reply)),
                Job::DropStrays(volume, mut names, done) => {
                    names.retain(|name| {
                        let pg = self.map.pg_of_key(volume, name);
                        pg.is_some_and(|pg| !self.map.involved(pg).contains(&self.me))
                    });
                    self.store.delete(volume, &names)?;
                    let _ = done.send(());
                }
                // A client with a large backlog of unsent answers gets no more reads.
                Job::Read(_, _, responder) if !responder.has_room() => {
                    responder
                        .send(&Response::Failed("too many reads at once".to_owned()), Bytes::new());
                }
                Job::Read(volume, operation, responder) => {
                    let (response, body) = self.read(volume, operation)?;
                    responder.send(&response, body);
                }
                Job::Follow(map) => {
                    self.put_all(std::mem::take(&mut waiting))?;
                    self.store.follow(&map)?;
                    self.map = map;
                }
                Job::Stop => return Ok(false),
            }
        }
        self.put_all(waiting).map(|()| true)
    }

    fn put_all(&self, waiting: Vec<(Put, Reply)>) -> Result<(), NodeError> {
        let (puts, replies): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
        if !puts.is_empty() {
            self.shared.lock().busy.extend(puts.iter().map(|put| (put.volume, put.name.clone())));
            let results = self.store.put_all(&puts)?;
            self.shared.lock().busy.clear();
            results.into_iter().zip(replies).for_each(|(result, reply)| reply(result));
        }
        Ok(())
    }

    fn read(&self, volume: VolumeId, operation: Operation) -> Result<(Response, Bytes), NodeError> {
        let element = match operation {
            Operation::List { prefix, from, limit } => {
                let (names, more) = self.store.list(volume, &prefix, &from, limit as usize)?;
                return Ok((Response::Register(Answer::Names(names, more)), Bytes::new()));
            }
            Operation::Get { name, with_bytes } => {
                match self.store.peek(volume, &name, with_bytes)? {
                    Some(element) => element,
                    None => self.store.read(volume, &name)?,
                }
            }
            Operation::Put { .. } | Operation::Settle(_) => {
                unreachable!("puts and settles are never queued as reads")
            }
        };
        Ok(self.shared.lock().answer(element))
    }
}
