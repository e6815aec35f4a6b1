//! The nodes, and what an operator and a service manager do to them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use weftfs_kvstore::{Client, ClusterFile, Error, NewNode, Node, NodeError, NodeId};
use weftfs_proxy::{Collector, Service};

use crate::Failure;
use crate::run::{Phase, Run};
use crate::world::disk::Backup;
use crate::world::{self, Host, disk, note, sleep};

/// Within this time every node that is up has saved how far the others have got.
pub const WITNESS_TIME: Duration = Duration::from_secs(3);
const TRIES_BEFORE_FORCE: u32 = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(700);

/// Which hosts have nodes, and what has been done to their disks.
#[derive(Default)]
pub struct Roster {
    /// Those that have a data folder.
    pub nodes: BTreeMap<Host, NodeId>,
    /// The highest that has ever had a node.
    pub last: Host,
    /// All that the faults may damage. They are never more than the subject tolerates.
    pub damaged: BTreeSet<Host>,
    /// Those of them that may lose all that they have.
    pub doomed: BTreeSet<Host>,
    pub draining: BTreeSet<Host>,
    /// How many changes of membership are under way.
    pub changes: usize,
    pub lost_disks: usize,
    /// Copies of the nodes' disks from before the first files were written.
    pub backups: BTreeMap<Host, (NodeId, Backup)>,
}

/// Makes the data folders of a new cluster.
pub fn found(nodes: u8) -> (ClusterFile, RefCell<Roster>) {
    let addresses: Vec<_> = (1..=nodes).map(|it| Host(it).address()).collect();
    let cluster = ClusterFile::generate(&addresses).expect("the addresses differ");
    let roster: BTreeMap<_, _> = (1..=nodes).map(|it| (Host(it), NodeId(it.into()))).collect();
    for (host, id) in &roster {
        Node::create(&disk::folder(*host), &cluster, *id).expect("no fault has begun");
    }
    (cluster, Roster { nodes: roster, last: Host(nodes), ..Roster::default() }.into())
}

/// As `weftfs node run`.
pub async fn serve(run: Rc<Run>, host: Host) {
    let service = Service::default();
    let guest = move |guest| drop(tokio::spawn(service.clone().serve(guest)));
    let ended = match Node::open(&disk::folder(host), run.cluster.clone()) {
        Ok(node) => node.with_chore(Collector::default()).run(guest, std::future::pending()).await,
        Err(error) => Err(error),
    };
    let (Err(error), true) = (ended, host.is_running()) else { return };
    note(format_args!("stops: {error}"));
    let roster = run.roster.borrow();
    match error {
        NodeError::Io { .. } | NodeError::Engine(_) if disk::health(host, |it| it.has_failed) => {}
        NodeError::Removed(_) if roster.draining.contains(&host) => {}
        error => run.fail(Failure::Stopped(format!("the node of {host}: {error}"))),
    }
}

/// Follows the nodes that have taken new ids. Only one whose disk a fault has damaged may do that.
pub fn note_successors(run: &Run) {
    let Roster { nodes, doomed, lost_disks, .. } = &mut *run.roster.borrow_mut();
    for (host, id) in nodes {
        let now = Node::id_of(&disk::folder(*host), &run.cluster).unwrap_or(*id);
        if now > *id {
            note(format_args!("{host} is {now}, in place of {id}"));
            if !doomed.contains(host) {
                run.fail(Failure::Stopped(format!("{id} took itself for damaged")));
            }
            (*id, *lost_disks) = (now, *lost_disks + 1);
        }
    }
}

/// Gives a host the disk that it had before the storm, or with `is_recent` the one that it has now,
/// a while later. Nobody can notice a rollback unless a peer has saved later progress, so a recent copy
/// waits until all nodes have been up together.
pub fn roll_back(run: &Rc<Run>, client: Client, host: Host, is_recent: bool) {
    let old = run.roster.borrow_mut().backups.remove(&host).filter(|_| !is_recent);
    let mut is_witnessed = old.is_some();
    let (id, backup) = old.unwrap_or_else(|| (run.roster.borrow().nodes[&host], Backup::of(host)));
    change(run, async move |run| {
        let is_quiet = async || {
            let nodes: Vec<_> = run.roster.borrow().nodes.keys().copied().collect();
            run.phase.get() == Phase::Calm
                && !nodes.iter().any(|it| it.is_on_first_release())
                && client.status().await.is_healthy()
        };
        let mut was_quiet = false;
        while !is_witnessed {
            sleep(if was_quiet { WITNESS_TIME } else { RETRY_PAUSE }).await;
            let is_quiet = is_quiet().await;
            (is_witnessed, was_quiet) = (was_quiet && is_quiet, is_quiet);
        }
        note_successors(run);
        if run.roster.borrow().nodes.get(&host) == Some(&id) {
            note(format_args!("{host} goes back to a copy of its disk"));
            backup.restore();
        }
    });
}

/// Runs a change of membership to its end, which may be in the calm.
fn change(run: &Rc<Run>, steps: impl AsyncFnOnce(&Run) + 'static) {
    let run = run.clone();
    run.roster.borrow_mut().changes += 1;
    world::spawn(async move {
        steps(&run).await;
        run.roster.borrow_mut().changes -= 1;
    });
}

async fn set_back(what: &str, error: impl std::fmt::Display) {
    note(format_args!("cannot {what} yet: {error}"));
    sleep(RETRY_PAUSE).await;
}

/// Gives the host an empty disk and a new node, in place of any that has its address.
pub fn renew(run: &Rc<Run>, client: Client, host: Host, after: Duration) {
    let had_node = run.roster.borrow_mut().nodes.remove(&host).is_some();
    run.roster.borrow_mut().lost_disks += usize::from(had_node);
    host.cut_power();
    host.install(false);
    change(run, async move |run| {
        sleep(after).await;
        let mut calm_tries = 0;
        loop {
            calm_tries += u32::from(run.phase.get() == Phase::Calm);
            disk::wipe(host);
            let (status, mut new) = (client.status().await, NewNode::at(host.address()));
            new.replaces = status.members().find(|it| it.address == new.address).map(|it| it.id);
            // A host that loses its disk again before the repair has ended counts twice, and the
            // cluster can't tell that nothing is lost. The checks still ask for all of it.
            let is_beyond = run.roster.borrow().lost_disks > run.plan.tolerance()[1];
            new.force = is_beyond && calm_tries > TRIES_BEFORE_FORCE;
            match Node::join(&disk::folder(host), &run.cluster, &client, &new).await {
                Ok(id) => {
                    note(format_args!("{host} is {id}"));
                    run.roster.borrow_mut().nodes.insert(host, id);
                    return;
                }
                Err(error) => set_back("add a node", error).await,
            }
        }
    });
}

/// Drains and removes a node, if the others have room for its data.
pub fn retire(run: &Rc<Run>, client: Client, host: Host) {
    let id = run.roster.borrow().nodes[&host];
    run.roster.borrow_mut().draining.insert(host);
    change(run, async move |run| {
        loop {
            match client.drain_node(id, true).await {
                Ok(()) => break,
                Err(Error::TooFewNodes { .. }) => return,
                Err(error) => set_back("drain a node", error).await,
            }
        }
        loop {
            if client.status().await.members().any(|it| it.id == id && it.seats > 0) {
                sleep(RETRY_PAUSE).await;
                continue;
            }
            match client.remove_node(id, false).await {
                Ok(()) | Err(Error::NoSuchNode(_)) => break,
                Err(error) => set_back("remove a node", error).await,
            }
        }
        note(format_args!("{id} is removed"));
        run.roster.borrow_mut().nodes.remove(&host);
        host.cut_power();
        disk::wipe(host);
    });
}
