//! Tests of the planner, which run plans to completion on a map alone, without nodes.

use std::net::SocketAddr;

use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::map::Member;
use crate::map::samples::{cluster, volume};
use crate::{Consistency, EngineKind, Error, Labels, PlacementRule, Quorums, VolumeInfo};

fn with_volume(nodes: u32, code: &str) -> ClusterMap {
    let mut map = cluster(nodes);
    map.add_volume(volume("v", code)).unwrap();
    map
}

fn add(map: &mut ClusterMap, weight: u32) -> NodeId {
    let address = SocketAddr::from(([127, 0, 0, 1], map.last_node.0 as u16 + 1));
    map.add_node(address, EngineKind::Fjall, Member { weight, ..Member::default() }).unwrap()
}

/// Plans and finishes moves until none is left. Returns how many block slots were moved.
fn settle(map: &mut ClusterMap) -> usize {
    let mut moved = 0;
    loop {
        map.plan(&View::default());
        assert!(map.is_sound());
        if map.moves.is_empty() {
            map.forget_removed();
            return moved;
        }
        for pg in map.moves.keys().filter(|pg| map.kind(**pg) == Kind::Blocks) {
            moved += map.slots(*pg).iter().filter(|it| map.joining(*pg, **it).is_some()).count();
        }
        map.finish_moves(|_, _, _| true);
    }
}

fn block_slots(map: &ClusterMap) -> Vec<usize> {
    let pgs = &map.volumes[&VolumeId(1)].blocks;
    map.nodes.keys().map(|node| pgs.iter().filter(|it| it.contains(node)).count()).collect()
}

#[test]
fn growing_moves_only_the_new_nodes_share() {
    let mut map = with_volume(6, "4+2");
    assert_eq!(settle(&mut map), 0);
    add(&mut map, 0);
    add(&mut map, 0);
    assert_eq!((settle(&mut map), block_slots(&map)), (192, vec![96; 8]));
    map.add_volume(volume("w", "3+1")).unwrap();
    assert_eq!(settle(&mut map), 0);
}

#[test]
fn shares_follow_weights_up_to_a_slot_in_every_placement_group() {
    let mut map = with_volume(4, "1+1");
    (1..=4).for_each(|node| map.member_mut(NodeId(node)).unwrap().weight = 10);
    add(&mut map, 20);
    settle(&mut map);
    assert_eq!(block_slots(&map), [64, 64, 64, 64, 128]);
    map.member_mut(NodeId(5)).unwrap().weight = 1000;
    assert_eq!(settle(&mut map), 0);
}

#[test]
fn a_replacement_takes_the_lost_nodes_slots_and_no_others_move() {
    let mut map = with_volume(6, "4+2");
    map.member_mut(NodeId(2)).unwrap().standing = NodeState::Removed;
    assert!(matches!(map.check_room(), Err(Error::TooFewNodes { needed: 6, left: 5, .. })));
    assert_eq!(add(&mut map, 0), NodeId(7));
    map.check_room().unwrap();
    map.check_losses(|node| node.0 == 3).unwrap();
    let refused = map.check_losses(|node| node.0 > 4);
    assert!(matches!(refused, Err(Error::TooManyLosses { lost: 3, tolerated: 2, .. })));
    assert_eq!(settle(&mut map), 128);
    assert!(!map.nodes.contains_key(&NodeId(2)) && map.recognises(NodeId(2), 1).is_err());
    assert_eq!(map.founders(GroupId::MAP), [1, 2, 3, 4, 5].map(NodeId));
}

#[test]
fn the_maps_group_grows_and_shrinks_with_the_cluster() {
    let mut map = with_volume(1, "1+0");
    add(&mut map, 0);
    add(&mut map, 0);
    settle(&mut map);
    assert_eq!(map.map_replicas.len(), 3);
    map.member_mut(NodeId(1)).unwrap().standing = NodeState::Draining;
    settle(&mut map);
    assert_eq!((&map.map_replicas[..], map.slot_count(NodeId(1))), (&[NodeId(2)][..], 0));
}

/// A map in which node 7 is joining a placement group of blocks, with that group and the node's slot.
fn growing() -> (ClusterMap, PlacementGroup, usize) {
    let mut map = with_volume(6, "4+2");
    let new = add(&mut map, 0);
    map.plan(&View::default());
    let is_joined = |pg: &&PlacementGroup| map.kind(**pg) == Kind::Blocks;
    let pg = *map.moves.keys().find(is_joined).unwrap();
    let slot = map.slot_of(pg, new).unwrap();
    (map, pg, slot)
}

#[test]
fn a_node_that_is_replaced_while_it_joins_keeps_its_data_until_the_move_ends() {
    let full = View { full: [NodeId(7)].into(), ..View::default() };
    for (state, view) in [
        (NodeState::Out, &View::default()),
        (NodeState::Draining, &View::default()),
        (NodeState::In, &full),
    ] {
        let (mut map, pg, slot) = growing();
        map.member_mut(NodeId(7)).unwrap().standing = state;
        map.plan(view);
        assert!(map.slot_of(pg, NodeId(7)).is_none() && map.is_scattered(pg, slot));
        assert!(map.involved(pg).contains(&NodeId(7)) && map.slot_count(NodeId(7)) > 0);
        assert_eq!(map.lost_slots(pg, |it| [NodeId(7), map.before(pg)[slot]].contains(&it)), 1);
    }
}

#[test]
fn with_no_spare_node_a_slot_goes_back_and_is_filled_again() {
    let (mut map, pg, slot) = growing();
    let old = map.before(pg)[slot];
    map.member_mut(NodeId(7)).unwrap().standing = NodeState::Removed;
    map.plan(&View::default());
    assert!(map.slots(pg)[slot] == old && map.joining(pg, old).is_some());
    map.finish_moves(|node, _, _| node != old);
    assert!(map.moves.contains_key(&pg));
    settle(&mut map);
    assert_eq!(block_slots(&map), [128; 6]);
}

#[test]
fn the_only_spare_node_replaces_a_removed_one_and_not_one_that_may_come_back() {
    let mut map = with_volume(6, "4+2");
    let (away, removed, spare) = (NodeId(1), NodeId(2), add(&mut map, 0));
    map.member_mut(away).unwrap().standing = NodeState::Out;
    map.member_mut(removed).unwrap().standing = NodeState::Removed;
    map.plan(&View { down: [away].into(), ..View::default() });
    let pgs = &map.volumes[&VolumeId(1)].blocks;
    assert!(pgs.iter().all(|it| it.contains(&away) && it.contains(&spare)));
}

#[test]
fn the_maps_group_shrinks_again_if_a_new_map_replica_is_removed() {
    let mut map = with_volume(3, "2+1");
    add(&mut map, 0);
    add(&mut map, 0);
    map.plan(&View::default());
    assert_eq!(map.map_replicas.len(), 5);
    map.member_mut(NodeId(5)).unwrap().standing = NodeState::Removed;
    map.plan(&View::default());
    assert_eq!(map.map_replicas, [1, 2, 3].map(NodeId));
}

/// Finishes moves as real reports would: a removed node reports nothing, and blocks a group of records.
fn finish_what_can_end(map: &mut ClusterMap) {
    let seen = map.clone();
    map.finish_moves(|node, pg, _| match seen.kind(pg) {
        Kind::Raft | Kind::Eventual => !seen.slots(pg).iter().any(|it| seen.is_removed(*it)),
        Kind::Blocks | Kind::Registers => {
            !seen.is_removed(node) && seen.joining(pg, node).is_some()
        }
    });
}

#[test]
fn moves_end_whatever_losses_and_absences_fell_into_them() {
    for seed in 0..40 {
        let (mut map, mut rng) = (with_volume(4, "2+1"), SmallRng::seed_from_u64(seed));
        let consistency = Consistency::Eventual(Quorums::new(3, 1, 1).unwrap());
        map.add_volume(VolumeInfo { consistency, ..volume("w", "2+1") }).unwrap();
        for _ in 0..4 {
            let members = map.nodes.keys().copied().filter(|node| !map.is_removed(*node));
            let node = members.choose(&mut rng).unwrap();
            if rng.random() {
                map.member_mut(node).unwrap().standing = NodeState::Removed;
                add(&mut map, 0);
            }
            let away = map.nodes.keys().copied().filter(|it| map.is_in(*it)).choose(&mut rng);
            map.member_mut(away.unwrap()).unwrap().standing = NodeState::Out;
            map.plan(&View { down: away.into_iter().collect(), ..View::default() });
            map.member_mut(away.unwrap()).unwrap().standing = NodeState::In;
        }
        for _ in 0..8 {
            finish_what_can_end(&mut map);
            map.plan(&View::default());
            assert!(map.is_sound());
        }
        map.forget_removed();
        assert_eq!((map.moves.len(), map.nodes.len()), (0, 4), "seed {seed}");
    }
}

fn label(map: &mut ClusterMap, node: NodeId, site: u32) -> Result<(), Error> {
    map.set_labels(node, &Labels { site: Some(format!("s{site}")), host: None })
}

#[test]
fn no_plan_uses_a_forbidden_site_and_each_ends_able_to_lose_any_other() {
    for seed in 0..12 {
        let (mut rng, mut map) = (SmallRng::seed_from_u64(seed), cluster(11));
        (1..=11).for_each(|node| label(&mut map, NodeId(node), (node - 1) / 3).unwrap());
        map.add_volume(volume("v", "4+2")).unwrap();
        let rule = PlacementRule {
            avoid: vec!["s1".to_owned()],
            survive: Unit::Site,
            ..PlacementRule::default()
        };
        map.set_placement_rule(VolumeId(1), &rule).unwrap();
        let mut short = map.clone();
        short.member_mut(NodeId(11)).unwrap().standing = NodeState::Out;
        assert!(short.site_new(VolumeId(1)).is_err());
        map.site_new(VolumeId(1)).unwrap();
        for _ in 0..4 {
            let pgs = || map.tables().into_iter().skip(1).flatten();
            assert!(pgs().all(|pg| map.occupants(pg).all(|(_, it)| map.site(it) != Some("s1"))));
            settle(&mut map);
            for pg in map.tables().into_iter().flatten() {
                let slots = map.slots(pg);
                assert!(
                    slots.iter().all(|it| map.sharing(Unit::Site, *it, slots.iter()) <= 2),
                    "{seed}"
                );
            }
            let (mut next, site) = (map.clone(), rng.random_range(0..5));
            let node = *map.nodes.keys().choose(&mut rng).unwrap();
            let changed = match rng.random_range(0..3) {
                0 => {
                    let new = add(&mut next, 0);
                    label(&mut next, new, site)
                }
                1 => label(&mut next, node, site),
                _ => next.member_mut(node).map(|it| it.standing = NodeState::Draining),
            };
            if changed.and_then(|()| next.check_room()).is_ok() {
                map = next;
                map.plan(&View::default());
            }
        }
        assert_eq!(crate::encoding::decode(&crate::encoding::encode(&map)), Some(map));
    }
}
