//! Filling and scrubbing the elements of this node's replica slots in a keyspace of registers.
//!
//! A new holder serves nothing of a partition until it is filled. It copies the newest element from the
//! slot's earlier holders, its **donors**, which by then have stopped serving. Without donors it reads each
//! key as a client would, and if no read can succeed, it salvages the key from all nodes. Either way, no
//! quorum that it joins can miss a finished write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use weftfs_kv_client::WorkerError;
use weftfs_kv_client::internal::{Registers, Salvage};
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::wire::register::Element;
use weftfs_kv_core::{Error, Failures, NodeId};

use super::NodeContext;
use super::blocks::{Findings, Purpose};
use crate::register::Put;

const KEYS_AT_ONCE: usize = 16;
/// The minimum that an element is charged to the throttle.
const ELEMENT_BYTES: u64 = 4 << 10;
/// No coding matrix has this row, so an element that is made for it fails every reader's checksum.
const NO_ROW: u8 = u8::MAX;

/// Where the elements of one replica slot can come from.
struct Sources {
    /// The other nodes that have held the slot. Empty unless all of them answer.
    donors: Vec<NodeId>,
    /// Whether a quorum of slots serve, or will once they have copied from their donors.
    can_read: bool,
}

/// Returns the placement groups that were completed, the findings, and why any other group was not.
pub(super) async fn repair(
    context: &NodeContext,
    volume: VolumeId,
    pgs: &[PlacementGroup],
    purpose: Purpose,
) -> Result<(Vec<PlacementGroup>, Findings, Option<WorkerError>), WorkerError> {
    let (map, keyspace) = (context.map(), context.client().keyspace_by_id(volume)?);
    let (Some(layout), Some(code), Some(registers)) =
        (map.volumes.get(&volume), keyspace.info().protocol.register_code(), keyspace.registers())
    else {
        return Ok(Default::default());
    };
    let placed = |pg: &PlacementGroup| Some((*pg, map.slot_of(*pg, context.me)?));
    let mut slots: BTreeMap<PlacementGroup, usize> = pgs.iter().filter_map(placed).collect();
    let (mut findings, mut obstacle, mut next) = (Findings::default(), None, Some(Bytes::new()));
    while let Some(from) = next.filter(|_| !slots.is_empty()) {
        let nodes: BTreeSet<_> = slots.keys().flat_map(|pg| map.involved(*pg)).collect();
        let pages =
            join_all(nodes.iter().map(|node| registers.names_on(*node, from.clone()))).await;
        let (mut names, mut silent, mut page_end) = (BTreeSet::new(), Failures::default(), None);
        for (node, page) in nodes.iter().zip(pages) {
            match page {
                Ok((page, more)) => {
                    page_end =
                        page_end.into_iter().chain(page.last().filter(|_| more).cloned()).min();
                    names.extend(page);
                }
                Err(reason) => silent.note(*node, reason),
            }
        }
        let has_answered = |node: &NodeId| nodes.contains(node) && !silent.has(*node);
        let occupants = |pg: PlacementGroup, slot: usize| {
            let all = map.occupants(pg).filter(|(at, _)| *at == slot).map(|(_, node)| node);
            Some(BTreeSet::from_iter(all)).filter(|all| all.iter().all(has_answered))
        };
        let mut sources = BTreeMap::new();
        slots.retain(|pg, slot| {
            let reached = (0..code.n()).filter_map(|it| occupants(*pg, it)).count();
            let (own, can_read) = (occupants(*pg, *slot), reached >= code.quorum());
            // Removed nodes never answer, so there is nothing to wait for once the others have.
            let is_final =
                map.involved(*pg).iter().all(|it| has_answered(it) || map.is_removed(*it));
            if !(can_read || own.is_some() || is_final) {
                let (what, failures) = ("listing registers".to_owned(), silent.clone());
                obstacle =
                    Some(Error::NoQuorum { what, needed: code.quorum(), reached, failures }.into());
                return false;
            }
            let donors = own.into_iter().flatten().filter(|node| *node != context.me).collect();
            sources.insert(*pg, Sources { donors, can_read });
            true
        });
        names.retain(|name| page_end.as_ref().is_none_or(|page_end| name <= page_end));
        let wanted = names.into_iter().filter_map(|name| {
            let pg = GroupId { volume, partition: layout.key_partition(&name) }.into();
            let slot = *slots.get(&pg)?;
            let put = Put { volume, name, row: slot as u8, element: Element::default() };
            let repaired = repair_key(context, (&map, registers), put, sources.get(&pg)?, purpose);
            Some(async move { (pg, repaired.await) })
        });
        let outcomes: Vec<_> = stream::iter(wanted).buffer_unordered(KEYS_AT_ONCE).collect().await;
        for (pg, outcome) in outcomes {
            match (outcome, purpose) {
                (Ok(found), _) => findings += found,
                (Err(_), Purpose::Scrub(_)) => findings.unrepaired += 1,
                (Err(error), Purpose::Fill) => {
                    slots.remove(&pg);
                    obstacle = Some(error);
                }
            }
        }
        next = page_end.and_then(|page_end| weftfs_kv_core::scan::key_after(&page_end));
    }
    Ok((slots.into_keys().collect(), findings, obstacle))
}

async fn find_element(
    (map, registers): (&ClusterMap, &Arc<Registers>),
    Put { name, row, .. }: &Put,
    Sources { donors, can_read }: &Sources,
    purpose: Purpose,
) -> Result<Salvage, Error> {
    let copies = join_all(donors.iter().map(|node| registers.element_on(*node, name, *row))).await;
    let copies = copies.into_iter().collect::<Option<Vec<_>>>().unwrap_or_default();
    if let Some(newest) = copies.into_iter().max_by_key(|it| it.label.tag) {
        return Ok(Salvage::Element(newest));
    }
    if let Purpose::Scrub(_) = purpose {
        return registers.make_element(name, *row).await.map(Salvage::Element);
    }
    if *can_read && let Ok(element) = registers.make_element(name, *row).await {
        return Ok(Salvage::Element(element));
    }
    registers.salvage_element(map, name, *row).await
}

async fn repair_key(
    context: &NodeContext,
    registers: (&ClusterMap, &Arc<Registers>),
    mut put: Put,
    sources: &Sources,
    purpose: Purpose,
) -> Result<Findings, WorkerError> {
    match find_element(registers, &put, sources, purpose).await? {
        Salvage::Element(element) => put.element = element,
        // One lost key must not hold up the move. Its tag stays, as on a damaged element, so that a
        // read fails rather than return an older value or none, until the key is written again.
        Salvage::Lost(tag) => {
            tracing::warn!("the key {:?} can't be rebuilt; put it anew", put.name);
            put.row = NO_ROW;
            put.element = Element::new(&put.name, NO_ROW, tag, Some(0), Bytes::new());
        }
    }
    let (volume, name, len) = (put.volume, put.name.clone(), put.element.bytes.len() as u64);
    let weight = if let Purpose::Scrub(weight) = purpose { weight } else { 1 };
    context.spend(len.max(ELEMENT_BYTES) * weight).await;
    let own = context.on_disk(move |it| it.registers.store.read(volume, &name)).await?;
    let is_repair =
        own.label.tag == put.element.label.tag && own != put.element && put.row != NO_ROW;
    let is_due = is_repair || put.element.label.tag.replaces(own.label.tag);
    if is_due {
        context.stores.registers.put(put).await?;
        context.stores.board.filled_bytes.fetch_add(len, Ordering::Relaxed);
    }
    Ok(Findings { checked_bytes: len, repaired: is_due.into(), unrepaired: 0 })
}
