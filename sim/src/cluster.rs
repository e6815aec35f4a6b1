//! The nodes, and what an operator and a service manager do to them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::pending;
use std::rc::Rc;
use std::time::Duration;

use weftfs_kvstore::{Client, ClusterFile, Error, NewNode, Node, NodeError, NodeId, NodeStatus};
use weftfs_proxy::{Collector, Service};

use crate::failure::Failure;
use crate::run::{Membership, Phase, Run};
use crate::world::disk::Backup;
use crate::world::{self, Host, disk, note, sleep};

/// Within this time every node that is up has saved the progress of the others.
pub const PROGRESS_SAVE_TIME: Duration = Duration::from_secs(3);
const TRIES_BEFORE_FORCE: u32 = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(700);

/// Makes the data folders of a new cluster.
pub fn create(nodes: u8) -> (ClusterFile, RefCell<Membership>) {
    let addresses: Vec<_> = (1..=nodes).map(|it| Host(it).address()).collect();
    let cluster = ClusterFile::generate(&addresses).expect("the addresses differ");
    let ids: BTreeMap<_, _> = (1..=nodes).map(|it| (Host(it), NodeId(it.into()))).collect();
    for (host, id) in &ids {
        Node::create(&disk::folder(*host), &cluster, *id).expect("no fault has begun");
    }
    (cluster, Membership { nodes: ids, last: Host(nodes), ..Membership::default() }.into())
}

/// The process of a node's host, which does what `weftfs node run` does.
pub async fn serve(run: Rc<Run>, host: Host) {
    let service = Service::default();
    let proxy = move |client| drop(tokio::spawn(service.clone().serve(client)));
    let ended = match Node::open(&disk::folder(host), run.cluster.clone()) {
        Ok(node) => node.with_worker(Collector::default()).run(proxy, pending()).await,
        Err(error) => Err(error),
    };
    let (Err(error), true) = (ended, host.is_running()) else { return };
    note(format_args!("stops: {error}"));
    let membership = run.membership.borrow();
    match error {
        NodeError::Io { .. } | NodeError::Engine(_) if disk::health(host, |it| it.has_failed) => {}
        NodeError::Removed(_) if membership.draining.contains(&host) => {}
        error => run.fail(Failure::Stopped(format!("the node of {host}: {error}"))),
    }
}

/// Follows the nodes that have taken new ids. Only one whose disk a fault has damaged may do that.
pub fn note_successors(run: &Run) {
    let Membership { nodes, may_lose_all, lost_disks, .. } = &mut *run.membership.borrow_mut();
    for (host, id) in nodes {
        let now = Node::id_of(&disk::folder(*host), &run.cluster).unwrap_or(*id);
        if now > *id {
            note(format_args!("{host} is {now}, in place of {id}"));
            if !may_lose_all.contains(host) {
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
    let old = run.membership.borrow_mut().backups.remove(&host).filter(|_| !is_recent);
    let mut is_noticeable = old.is_some();
    let (id, backup) =
        old.unwrap_or_else(|| (run.membership.borrow().nodes[&host], Backup::of(host)));
    change(run, async move |run| {
        let is_quiet = async || {
            run.phase.get() == Phase::Calm
                && !run.nodes().iter().any(|it| it.is_on_first_release())
                && client.status().await.is_healthy()
        };
        let mut was_quiet = false;
        while !is_noticeable {
            sleep(if was_quiet { PROGRESS_SAVE_TIME } else { RETRY_PAUSE }).await;
            let is_quiet = is_quiet().await;
            (is_noticeable, was_quiet) = (was_quiet && is_quiet, is_quiet);
        }
        note_successors(run);
        if run.membership.borrow().nodes.get(&host) == Some(&id) {
            note(format_args!("{host} goes back to a copy of its disk"));
            backup.restore();
        }
    });
}

/// Runs a change of membership to its end, which may be in the calm.
fn change(run: &Rc<Run>, steps: impl AsyncFnOnce(&Run) + 'static) {
    let run = run.clone();
    run.membership.borrow_mut().changes += 1;
    world::spawn(async move {
        steps(&run).await;
        run.membership.borrow_mut().changes -= 1;
    });
}

async fn pause_before_retry(what: &str, error: impl std::fmt::Display) {
    note(format_args!("cannot {what} yet: {error}"));
    sleep(RETRY_PAUSE).await;
}

/// Gives the host an empty disk and a new node, which replaces any node at its address.
pub fn replace_node(run: &Rc<Run>, client: Client, host: Host, after: Duration) {
    let had_node = run.membership.borrow_mut().nodes.remove(&host).is_some();
    run.membership.borrow_mut().lost_disks += usize::from(had_node);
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
            // cluster can't tell that nothing is lost. The checks still require all the data.
            let is_beyond = run.membership.borrow().lost_disks > run.plan.tolerance()[1];
            new.force = is_beyond && calm_tries > TRIES_BEFORE_FORCE;
            match Node::join(&disk::folder(host), &run.cluster, &client, &new).await {
                Ok(id) => {
                    note(format_args!("{host} is {id}"));
                    run.membership.borrow_mut().nodes.insert(host, id);
                    return;
                }
                Err(error) => pause_before_retry("add a node", error).await,
            }
        }
    });
}

/// Drains and removes a node, if the others have room for its data.
pub fn drain_and_remove(run: &Rc<Run>, client: Client, host: Host) {
    let id = run.membership.borrow().nodes[&host];
    run.membership.borrow_mut().draining.insert(host);
    change(run, async move |run| {
        loop {
            match client.drain_node(id, true).await {
                Ok(()) => break,
                Err(Error::TooFewNodes { .. }) => return,
                Err(error) => pause_before_retry("drain a node", error).await,
            }
        }
        // To wipe a node that is down, or that has pieces left, would be to lose a disk.
        let may_be_needed =
            |it: &NodeStatus| it.seats > 0 || it.failure.is_some() || it.stored_bytes > 0;
        loop {
            if client.status().await.members().any(|it| it.id == id && may_be_needed(it)) {
                sleep(RETRY_PAUSE).await;
                continue;
            }
            match client.remove_node(id, false).await {
                Ok(()) | Err(Error::NoSuchNode(_)) => break,
                Err(error) => pause_before_retry("remove a node", error).await,
            }
        }
        note(format_args!("{id} is removed"));
        run.membership.borrow_mut().nodes.remove(&host);
        host.cut_power();
        disk::wipe(host);
    });
}
