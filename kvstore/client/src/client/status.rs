//! The state of the cluster, put together from what each node reports.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::clock::now_micros;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::{ClusterMap, Kind, PlacementGroup, View};
use weftfs_kv_core::wire::{NodeReport, Request};
use weftfs_kv_core::{
    Address, EngineKind, Error, Failures, KeyspaceInfo, Labels, NodeId, NodeState, PlacementRule,
    Release, ScrubStatus, Succession, VolumeInfo, WorkerStatus,
};

use super::Client;
use crate::block::deduplicated_bytes;
use crate::router::Miss;
use crate::router::reports::{Reports, gossiped_engines, objection, usage};

/// One node, as it describes itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node's id.
    pub id: NodeId,
    /// Where it listens. For a node with a host name this may be out of date, unlike `known_as`.
    pub address: SocketAddr,
    /// Its host name and port, from the cluster file or else the map. Without a name, this is `address`.
    pub known_as: Address,
    /// Why it gave no answer, if it is down. The figures are then zero.
    pub failure: Option<String>,
    /// The size of the pieces that it holds.
    pub stored_bytes: u64,
    /// Free on its filesystem, less the reserve that it keeps for records.
    pub free_bytes: u64,
    /// The engine that stores its records.
    pub engine: EngineKind,
    /// How far its clock is certainly ahead of this machine's, or if negative behind.
    pub clock_lead_micros: i64,
    /// Its state in the map.
    pub standing: NodeState,
    /// Its share of the data, in GiB. Zero until it has first run.
    pub weight: u32,
    /// The number of placement groups in which it has a replica slot, or is still leaving one.
    pub seats: usize,
    /// Its background workers that are running, or waiting to retry.
    pub chores: Vec<WorkerStatus>,
    /// Its last scrub, or the one under way.
    pub scrub: ScrubStatus,
    /// Whether it has yet to finish a scrub that was asked for.
    pub owes_scrub: bool,
    /// The size of the pieces and elements that it has copied or rebuilt since it started.
    pub filled_bytes: u64,
    /// Its site and host.
    pub labels: Labels,
    /// The release that it runs. `None` if it is down.
    pub release: Option<Release>,
    /// The node that it replaced, if its data folder lost writes under an earlier id.
    pub succession: Option<Succession>,
}

/// One volume, as far as the nodes that are up know.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VolumeStatus {
    /// What it was created with.
    pub info: VolumeInfo,
    /// The size of its pieces on all nodes.
    pub stored_bytes: u64,
    /// The size of its blocks before coding, each counted once, including uncollected garbage.
    pub deduplicated_bytes: u64,
    /// The total size of its files at the last collection.
    pub logical_bytes: Option<u64>,
    /// The limit of `deduplicated_bytes`.
    pub quota_bytes: Option<u64>,
    /// Its placement rule.
    pub siting: PlacementRule,
    /// Record partitions without a leader, which serve nothing. On an eventual volume, those with
    /// fewer than R or W replicas up.
    pub leaderless_partitions: usize,
    /// The leader of each record partition, or `None` unless exactly one node claims to lead it. Empty for an
    /// eventual volume.
    pub leaders: Vec<Option<NodeId>>,
    /// Replicas of record partitions that are down or catching up.
    pub lagging_replicas: usize,
    /// Complete copies that wait to be recoded.
    pub copies: u64,
    /// Partitions whose data is being moved or rebuilt.
    pub moving_partitions: usize,
    /// How many more nodes can be lost without losing data. `None` if too many are down or lost already.
    pub spare_nodes: Option<usize>,
}

/// One keyspace, as far as the nodes that are up know.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyspaceStatus {
    /// What it was created with.
    pub info: KeyspaceInfo,
    /// Partitions without a leader, or with too few nodes up for a quorum.
    pub leaderless_partitions: usize,
    /// Replicas of partitions that are down, catching up or refilling. Registers have none.
    pub lagging_replicas: usize,
    /// Complete copies that wait to be recoded.
    pub copies: u64,
    /// Partitions whose data is being moved or rebuilt.
    pub moving_partitions: usize,
    /// How many more nodes can be lost without losing data. `None` if too many are down or lost already.
    pub spare_nodes: Option<usize>,
}

/// The whole cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The nodes, in order of id.
    pub nodes: Vec<NodeStatus>,
    /// The volumes, the oldest first.
    pub volumes: Vec<VolumeStatus>,
    /// The keyspaces, the oldest first.
    pub keyspaces: Vec<KeyspaceStatus>,
    /// Whether volumes can be created and deleted.
    pub map_has_leader: bool,
    /// Whether some group has no leader, although each has enough nodes up to serve.
    pub is_electing: bool,
    /// Whether no partition is being moved, or is due to be.
    pub is_balanced: bool,
    /// Which features are in use. It rises once every node supports the next level.
    pub feature_level: u16,
}

impl ClusterStatus {
    /// Whether every group has a leader.
    pub fn is_serving(&self) -> bool {
        self.map_has_leader
            && self.volumes.iter().all(|volume| volume.leaderless_partitions == 0)
            && self.keyspaces.iter().all(|it| it.leaderless_partitions == 0)
    }

    /// Whether every node is up, and nothing is left to catch up, recode or move.
    pub fn is_healthy(&self) -> bool {
        self.is_serving()
            && self.is_balanced
            && self.nodes.iter().all(|node| node.failure.is_none())
            && self.volumes.iter().all(|volume| volume.lagging_replicas == 0 && volume.copies == 0)
            && self.keyspaces.iter().all(|it| it.lagging_replicas == 0 && it.copies == 0)
    }

    /// A description of each reason why the cluster is not healthy, with the name of the volume or keyspace
    /// that it concerns, if any.
    pub fn troubles(&self) -> Vec<(Option<&str>, String)> {
        let flags = [(self.map_has_leader, "no leader"), (self.is_balanced, "data to move")];
        let unmet = flags.into_iter().filter(|(holds, _)| !holds);
        let mut found: Vec<_> = unmet.map(|(_, what)| (None, what.to_owned())).collect();
        for node in &self.nodes {
            let obstacles = node.chores.iter().flat_map(|worker| &worker.obstacle);
            let all = node.failure.iter().chain(obstacles);
            found.extend(all.map(|what| (None, format!("{}: {what}", node.id))));
        }
        let volumes = self.volumes.iter().map(|it| {
            let counts = [it.leaderless_partitions, it.lagging_replicas, it.moving_partitions];
            (it.info.name.as_str(), counts, it.copies)
        });
        let keyspaces = self.keyspaces.iter().map(|it| {
            let counts = [it.leaderless_partitions, it.lagging_replicas, it.moving_partitions];
            (it.info.name.as_str(), counts, it.copies)
        });
        for (name, [leaderless, lagging, moving], copies) in volumes.chain(keyspaces) {
            let lacking = if self.is_electing { "without a leader" } else { "without a quorum" };
            let counts = [
                (leaderless as u64, ["partition", "partitions"], lacking),
                (lagging as u64, ["replica", "replicas"], "behind"),
                (moving as u64, ["partition", "partitions"], "moving"),
                (copies, ["copy", "copies"], "to recode"),
            ];
            for (count, nouns, what) in counts.into_iter().filter(|(count, ..)| *count > 0) {
                let noun = nouns[usize::from(count > 1)];
                found.push((Some(name), format!("{count} {noun} {what}")));
            }
        }
        found
    }

    /// The nodes that have not been removed.
    pub fn members(&self) -> impl Iterator<Item = &NodeStatus> {
        self.nodes.iter().filter(|node| node.standing != NodeState::Removed)
    }
}

fn leaders(map: &ClusterMap, reports: &Reports, id: VolumeId) -> Vec<Option<NodeId>> {
    let volume = map.volumes.get(&id).filter(|volume| volume.info.quorums().is_none());
    let leader = |partition| {
        let group = GroupId { volume: id, partition };
        let leads = |report: &NodeReport| report.leading.iter().any(|it| it.group == group);
        let mut found = reports.iter().filter(|(_, report)| report.as_ref().is_ok_and(leads));
        found.next().filter(|_| found.next().is_none()).map(|(node, _)| *node)
    };
    (0..volume.map_or(0, |volume| volume.records.len() as u16)).map(leader).collect()
}

fn spare_nodes(map: &ClusterMap, reports: &Reports, volume: VolumeId) -> Option<usize> {
    let spare = |pg: PlacementGroup| {
        let is_down = |node: &&NodeId| !matches!(reports.get(node), Some(Ok(_)));
        let down = map.before(pg).iter().filter(|it| map.engine(**it).is_durable()).filter(is_down);
        map.tolerance(pg).checked_sub(down.count())
    };
    map.tables().into_iter().flatten().filter(|pg| pg.volume == volume).map(spare).min()?
}

/// Whether a majority of each Raft group's voters is up.
fn can_elect(map: &ClusterMap, reports: &Reports) -> bool {
    let has_majority = |pg: PlacementGroup| {
        let voters = || map.before(pg).iter().filter(|it| map.engine(**it).is_durable());
        2 * voters().filter(|it| matches!(reports.get(it), Some(Ok(_)))).count() > voters().count()
    };
    map.tables().into_iter().flatten().filter(|pg| map.kind(*pg) == Kind::Raft).all(has_majority)
}

fn is_balanced(map: &ClusterMap, reports: &Reports) -> bool {
    let mut planned = map.clone();
    planned.plan(&View::of(
        map,
        reports.iter().filter_map(|(node, it)| Some((*node, it.as_ref().ok()?.disk.free_bytes))),
    ));
    let is_known = |node: &NodeId| {
        let member = map.member(*node);
        member.weight > 0
            && member.incarnation > 0
            && matches!(member.standing, NodeState::In | NodeState::Draining)
    };
    planned.moves.is_empty() && map.nodes.keys().all(is_known)
}

impl Client {
    /// Makes one empty round trip to `node`, over the connection that is used for records.
    pub async fn ping(&self, node: NodeId) -> Result<(), Error> {
        let answer =
            self.router().call(node, Request::Ping, Bytes::new(), self.router().deadline()).await;
        answer.map(drop).map_err(|miss| {
            let mut failures = Failures::default();
            failures.note(node, miss);
            Error::NoQuorum { what: "a ping".to_owned(), needed: 1, reached: 0, failures }
        })
    }

    /// Asks every node for its report. It needs no quorum.
    pub async fn status(&self) -> ClusterStatus {
        let (mut reports, map) = loop {
            let (map, reports) = (self.router().map(), self.router().reports().await);
            let versions = reports
                .iter()
                .filter_map(|(node, it)| Some((it.as_ref().ok()?.map_version, *node)));
            if let Some((_, node)) = versions.max().filter(|(version, _)| *version > map.version) {
                self.router().refresh_map(node).await;
            }
            if self.router().map().nodes == map.nodes {
                break (reports, self.router().map());
            }
        };
        for (node, report) in &mut reports {
            if let Some(reason) = report.as_ref().ok().and_then(|it| objection(&map, *node, it)) {
                *report = Err(Miss::Failed(reason));
            }
        }
        let leading = reports.values().flatten().flat_map(|report| &report.leading);
        // For each group: how many nodes report on it, and the most lagging replicas that any reports.
        let mut groups = BTreeMap::<GroupId, (usize, usize)>::new();
        for report in leading {
            let (speakers, lagging) = groups.entry(report.group).or_default();
            (*speakers, *lagging) = (*speakers + 1, (*lagging).max(report.lagging as usize));
        }
        let (engines, deadline) = (gossiped_engines(&reports), self.router().deadline());
        let lead = async |node: &NodeId| {
            self.router()
                .read_clock(*node, deadline)
                .await
                .map_or(0, |it| it.lead_micros(now_micros()))
        };
        let each = reports.values().zip(join_all(map.nodes.keys().map(lead)).await);
        let names = map.names();
        let nodes =
            map.nodes.iter().zip(each).map(|((&id, &address), (report, clock_lead_micros))| {
                let up = report.as_ref().ok();
                let name = self.router().name(id).or_else(|| names.get(&id).cloned());
                NodeStatus {
                    id,
                    address,
                    known_as: name.unwrap_or_else(|| address.into()),
                    failure: report.as_ref().err().map(Miss::to_string),
                    stored_bytes: up
                        .map_or(0, |up| up.volumes.values().map(|it| it.stored_bytes).sum()),
                    free_bytes: up.map_or(0, |up| up.disk.free_bytes),
                    engine: engines.get(&id).copied().unwrap_or(map.engine(id)),
                    clock_lead_micros,
                    standing: map.member(id).standing,
                    labels: map.labels(id),
                    release: up.map(|up| up.release.clone()),
                    succession: map.succession(id),
                    weight: map.member(id).weight,
                    seats: map.slot_count(id),
                    chores: up.map_or(Vec::new(), |up| up.workers.clone()),
                    scrub: up.map_or(ScrubStatus::default(), |up| up.scrub),
                    owes_scrub: up.is_none_or(|up| up.scrubs < map.scrubs),
                    filled_bytes: up.map_or(0, |up| up.filled_bytes),
                }
            });
        let (mut volumes, mut keyspaces) = (Vec::new(), Vec::new());
        let mut has_quorums = can_elect(&map, &reports);
        for (&id, volume) in &map.volumes {
            let needed = volume.info.quorums().map_or(1, |it| it.r().max(it.w()));
            let serves = |(group, (speakers, _)): &(&GroupId, &(usize, usize))| {
                group.volume == id && *speakers >= needed
            };
            let led: Vec<_> = groups.iter().filter(serves).collect();
            let up = |nodes: &&Vec<NodeId>| {
                nodes.iter().filter(|it| matches!(reports.get(it), Some(Ok(_)))).count()
            };
            let leaderless_partitions = match volume.protocol.and_then(|it| it.register_code()) {
                Some(code) => {
                    volume.records.iter().filter(|nodes| up(nodes) < code.quorum()).count()
                }
                None => volume.records.len().saturating_sub(led.len()),
            };
            let has_leaders = map.kind(GroupId { volume: id, partition: 0 }.into()) == Kind::Raft;
            has_quorums &= has_leaders || leaderless_partitions == 0;
            let lagging_replicas = led.iter().map(|(_, (_, lagging))| lagging).sum();
            let copies = usage(&reports, id).map(|usage| usage.copies).sum();
            let moving_partitions = map.moves.keys().filter(|pg| pg.volume == id).count();
            let spare_nodes = spare_nodes(&map, &reports, id);
            match volume.keyspace() {
                Some(info) => keyspaces.push(KeyspaceStatus {
                    info,
                    leaderless_partitions,
                    lagging_replicas,
                    copies,
                    moving_partitions,
                    spare_nodes,
                }),
                None => volumes.push(VolumeStatus {
                    info: volume.info.clone(),
                    leaders: leaders(&map, &reports, id),
                    deduplicated_bytes: deduplicated_bytes(&map, &reports, id),
                    logical_bytes: volume.logical_bytes,
                    quota_bytes: volume.quota_bytes,
                    siting: map.siting(id),
                    stored_bytes: usage(&reports, id).map(|usage| usage.stored_bytes).sum(),
                    leaderless_partitions,
                    lagging_replicas,
                    copies,
                    moving_partitions,
                    spare_nodes,
                }),
            }
        }
        let map_has_leader = groups.contains_key(&GroupId::MAP);
        let (is_balanced, feature_level) = (is_balanced(&map, &reports), map.feature_level());
        let nodes = nodes.collect();
        let status = ClusterStatus {
            nodes,
            volumes,
            keyspaces,
            map_has_leader,
            is_electing: false,
            is_balanced,
            feature_level,
        };
        ClusterStatus { is_electing: has_quorums && !status.is_serving(), ..status }
    }
}
