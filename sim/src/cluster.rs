//! The nodes, and what an operator and a service manager do to them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use weftfs_kvstore::{Client, ClusterFile, Error, NewNode, Node, NodeError, NodeId};
use weftfs_proxy::{Collector, Service};

use crate::Failure;
use crate::run::{Phase, Run};
use crate::world::{self, Host, disk, note, sleep};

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
        NodeError::Damaged(_) if roster.doomed.contains(&host) => {
            run.condemned.borrow_mut().push(host)
        }
        error => run.fail(Failure::Stopped(format!("the node of {host}: {error}"))),
    }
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
