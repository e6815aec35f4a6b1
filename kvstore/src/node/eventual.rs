//! Runs the eventual replicas on a thread of their own, with one sync for all that waits.
//!
//! A read of a partition that the thread is not at work on is answered at once, without it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::driver::Event;
use crate::clock::now_micros;
use crate::encoding::size_bytes;
use crate::engine::Engine;
use crate::eventual::{Audit, Host, Message, Operation, Shelf};
use crate::ids::GroupId;
use crate::map::{ClusterMap, Row};
use crate::net::Responder;
use crate::platform::{Jobs, Thread, worker};
use crate::records::GroupReport;
use crate::wire::Response;
use crate::{NodeError, NodeId};

/// The most that waits for one sync.
const ANSWERS_BYTES: usize = 4 << 20;

pub(super) enum Job {
    Request(GroupId, Operation, Responder),
    /// With the version of the sender's map. The responder holds the connection's room until they
    /// are done.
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
    moved: Vec<(Row, u64)>,
}

#[derive(Clone)]
pub(super) struct Eventual {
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

    /// `None` unless this node serves the partition from its disk.
    pub async fn audit(&self, group: GroupId) -> Option<Audit> {
        let (sender, audit) = oneshot::channel();
        self.queue(Job::Audit(group, sender));
        audit.await.ok()?
    }

    pub fn reports(&self) -> Vec<GroupReport> {
        self.shared.lock().reports.clone()
    }

    pub fn moved(&self) -> Vec<(Row, u64)> {
        self.shared.lock().moved.clone()
    }

    /// `is_replica` is whether the map has this node hold the partition, and not as a newcomer.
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
                (Shelf { engine: self.engine.clone(), group }).answer(&operation)
        {
            drop(shared);
            return responder.send(&Response::Eventual(answer), Bytes::new());
        }
        self.queue(Job::Request(group, operation, responder));
    }
}

/// Does jobs until their answers are many, and returns whether to go on.
fn work(
    host: &mut Host,
    engine: &dyn Engine,
    shared: &Mutex<Shared>,
    events: &UnboundedSender<Event>,
    jobs: impl Iterator<Item = Job>,
) -> Result<bool, NodeError> {
    let (mut answers, mut answer_bytes, mut has_ticked) = (Vec::new(), 0, false);
    for job in jobs {
        match job {
            // A caller that is far behind with its answers gets no more large ones.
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
            Job::Messages((from, _), messages, _in_hand) => {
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
            // Ticks that piled up behind a slow sync are not silence from the others.
            Job::Tick if has_ticked => {}
            Job::Tick => {
                host.tick()?;
                let mut shared = shared.lock();
                shared.moved = host.moved();
                (shared.reports, shared.refilling) = (host.reports(), host.refilling());
                has_ticked = true;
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
