//! Runs the eventual replicas on a thread of their own, with one sync for all waiting jobs.
//!
//! A read of a partition that the thread is not working on bypasses the thread, and is answered at once.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::encoding::size_bytes;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::net::Responder;
use weftfs_kv_core::platform::{Jobs, Thread, worker};
use weftfs_kv_core::wire::eventual::{Message, Operation};
use weftfs_kv_core::wire::{GroupReport, Response};
use weftfs_kv_core::{NodeError, NodeId};

use super::Event;
use crate::engine::Engine;
use crate::eventual::{Audit, Host, Storage};

/// The most bytes of answers that wait for one sync.
const ANSWERS_BYTES: usize = 4 << 20;

pub(crate) enum Job {
    Request(GroupId, Operation, Responder),
    /// A peer's messages, with its id and map version. The responder keeps their room in the connection
    /// reserved until they are handled.
    Messages((NodeId, u64), Vec<(GroupId, Message)>, Responder),
    Audit(GroupId, oneshot::Sender<Option<Audit>>),
    Follow(Arc<ClusterMap>),
    Tick,
    Stop,
}

#[derive(Default)]
struct Shared {
    /// Partitions that are being written, or are not synced yet.
    busy: BTreeSet<GroupId>,
    reports: Vec<GroupReport>,
    refilling: BTreeSet<GroupId>,
    moved: Vec<(PlacementGroup, u64)>,
    is_tick_queued: bool,
}

#[derive(Clone)]
pub(crate) struct Eventual {
    engine: Arc<dyn Engine>,
    shared: Arc<Mutex<Shared>>,
    jobs: Jobs<Job>,
}

impl Eventual {
    pub fn start(
        mut host: Host,
        engine: Arc<dyn Engine>,
        events: UnboundedSender<Event>,
    ) -> io::Result<(Self, Thread)> {
        let (reports, refilling) = (host.reports(), host.refilling());
        let shared = Arc::new(Mutex::new(Shared { reports, refilling, ..Shared::default() }));
        let (its_engine, its_shared) = (engine.clone(), shared.clone());
        let (jobs, thread) = worker("eventual", move |jobs| {
            let mut jobs = Vec::into_iter(jobs);
            let mut outcome = Ok(true);
            while matches!(outcome, Ok(true)) && jobs.len() > 0 {
                outcome = work(&mut host, &*its_engine, &its_shared, &events, &mut jobs);
            }
            outcome.map_err(|error| drop(events.send(Event::Failed(error)))).unwrap_or(false)
        })?;
        Ok((Self { engine, shared, jobs }, thread))
    }

    pub fn queue(&self, job: Job) {
        self.jobs.send(job);
    }

    /// Queues a tick unless one is waiting. Ticks that piled up behind a slow sync would look like
    /// silence from the other replicas.
    pub fn tick(&self) {
        if !std::mem::replace(&mut self.shared.lock().is_tick_queued, true) {
            self.queue(Job::Tick);
        }
    }

    /// Starts an audit of `group`. `None` unless this node serves that partition from its disk.
    pub async fn audit(&self, group: GroupId) -> Option<Audit> {
        let (sender, audit) = oneshot::channel();
        self.queue(Job::Audit(group, sender));
        audit.await.ok()?
    }

    pub fn reports(&self) -> Vec<GroupReport> {
        self.shared.lock().reports.clone()
    }

    pub fn moved(&self) -> Vec<(PlacementGroup, u64)> {
        self.shared.lock().moved.clone()
    }

    /// Serves a request. `is_replica` means that this node has a slot in the partition, and is not joining.
    pub fn serve(
        &self,
        group: GroupId,
        is_replica: bool,
        operation: Operation,
        responder: Responder,
    ) {
        if is_replica
            && let shared = self.shared.lock()
            && !shared.refilling.contains(&group)
            && !shared.busy.contains(&group)
            && let Some(Ok(answer)) =
                (Storage { engine: self.engine.clone(), group }).answer(&operation)
        {
            drop(shared);
            return responder.send(&Response::Eventual(answer), Bytes::new());
        }
        self.queue(Job::Request(group, operation, responder));
    }
}

/// Runs jobs until their answers reach `ANSWERS_BYTES`, and syncs. Returns false if the thread should stop.
fn work(
    host: &mut Host,
    engine: &dyn Engine,
    shared: &Mutex<Shared>,
    events: &UnboundedSender<Event>,
    jobs: impl Iterator<Item = Job>,
) -> Result<bool, NodeError> {
    let (mut answers, mut answer_bytes) = (Vec::new(), 0);
    for job in jobs {
        match job {
            // A client with a large backlog of unsent answers gets no more reads.
            Job::Request(_, Operation::Read(_), responder) if !responder.has_room() => {
                responder
                    .send(&Response::Failed("too many reads at once".to_owned()), Bytes::new());
            }
            Job::Request(group, operation, responder) => {
                shared.lock().busy.insert(group);
                let answer = host.request(group, operation, now_micros())?;
                answer_bytes += size_bytes(&answer);
                answers.push((responder, answer));
                if answer_bytes > ANSWERS_BYTES {
                    break;
                }
            }
            Job::Messages((_, map_version), ..) if !host.trusts(map_version) => {}
            Job::Messages((from, _), messages, _responder) => {
                for (group, message) in messages {
                    shared.lock().busy.insert(group);
                    host.receive(from, group, message)?;
                }
            }
            Job::Audit(group, sender) => _ = sender.send(host.audit(group)),
            Job::Follow(map) => {
                host.follow(&map)?;
                shared.lock().refilling = host.refilling();
            }
            Job::Tick => {
                host.tick()?;
                let mut shared = shared.lock();
                shared.moved = host.moved();
                (shared.reports, shared.refilling) = (host.reports(), host.refilling());
                shared.is_tick_queued = false;
            }
            Job::Stop => return Ok(false),
        }
    }
    let output = host.drain()?;
    if output.needs_sync {
        engine.sync()?;
    }
    shared.lock().busy.clear();
    for (responder, answer) in answers {
        responder.send(&Response::Eventual(answer), Bytes::new());
    }
    Ok(output.messages.is_empty()
        || events.send(Event::Eventual(host.map_version(), output.messages)).is_ok())
}
