//! Giving this node the elements that its seats in a keyspace of registers should have.
//!
//! A new holder serves nothing of a partition until this is done. It copies the newest element among
//! the nodes that have had its seat, which by then have stopped serving. Without one of those, it
//! reads each key as a client would, and if no read can succeed, it salvages the key from all nodes.
//! Either way no quorum that it joins can miss a finished write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::blocks::{Errand, Findings};
use super::{ChoreError, Shift};
use crate::client::Salvage;
use crate::ids::{GroupId, VolumeId};
use crate::map::{ClusterMap, Row};
use crate::registers::{Element, Put};
use crate::{Error, Failures, Keyspace, NodeId};

const KEYS_AT_ONCE: usize = 16;
/// The least that an element counts for.
const ELEMENT_BYTES: u64 = 4 << 10;
/// No code has this row, so an element that is made for it fails every reader's checksum.
const NO_ROW: u8 = u8::MAX;

/// Where the elements of one seat can come from.
struct Sources {
    /// The other nodes that have had the seat, if all of them answer.
    donors: Vec<NodeId>,
    /// Whether a quorum of seats serve, or will once they have copied from their donors.
    can_read: bool,
}

/// Returns the rows that were gone through, and why any other was not.
pub(super) async fn mend(
    shift: &Shift,
    volume: VolumeId,
    rows: &[Row],
    errand: Errand,
) -> Result<(Vec<Row>, Findings, Option<ChoreError>), ChoreError> {
    let (map, keyspace) = (shift.map(), shift.client.keyspace_by_id(volume)?);
    let (Some(layout), Some(code)) =
        (map.volumes.get(&volume), keyspace.info().protocol.register_code())
    else {
        return Ok(Default::default());
    };
    let seated = |row: &Row| Some((*row, map.seat_of(*row, shift.me)?));
    let mut seats: BTreeMap<Row, usize> = rows.iter().filter_map(seated).collect();
    let (mut findings, mut obstacle, mut next) = (Findings::default(), None, Some(Bytes::new()));
    while let Some(from) = next.filter(|_| !seats.is_empty()) {
        let nodes: BTreeSet<_> = seats.keys().flat_map(|row| map.involved(*row)).collect();
        let pages = join_all(nodes.iter().map(|node| keyspace.names_on(*node, from.clone()))).await;
        let (mut names, mut silent, mut cut) = (BTreeSet::new(), Failures::default(), None);
        for (node, page) in nodes.iter().zip(pages) {
            match page {
                Ok((page, more)) => {
                    cut = cut.into_iter().chain(page.last().filter(|_| more).cloned()).min();
                    names.extend(page);
                }
                Err(reason) => silent.note(*node, reason),
            }
        }
        let has_answered = |node: &NodeId| nodes.contains(node) && !silent.has(*node);
        let occupants = |row: Row, seat: usize| {
            let all = map.occupants(row).filter(|(at, _)| *at == seat).map(|(_, node)| node);
            Some(BTreeSet::from_iter(all)).filter(|all| all.iter().all(has_answered))
        };
        let mut sources = BTreeMap::new();
        seats.retain(|row, seat| {
            let reached = (0..code.n()).filter_map(|it| occupants(*row, it)).count();
            let (own, can_read) = (occupants(*row, *seat), reached >= code.quorum());
            // Removed nodes never answer, so there is nothing to wait for once the others have.
            let is_final =
                map.involved(*row).iter().all(|it| has_answered(it) || map.is_removed(*it));
            if !(can_read || own.is_some() || is_final) {
                let (what, failures) = ("listing registers".to_owned(), silent.clone());
                obstacle =
                    Some(Error::NoQuorum { what, needed: code.quorum(), reached, failures }.into());
                return false;
            }
            let donors = own.into_iter().flatten().filter(|node| *node != shift.me).collect();
            sources.insert(*row, Sources { donors, can_read });
            true
        });
        names.retain(|name| cut.as_ref().is_none_or(|cut| name <= cut));
        let wanted = names.into_iter().filter_map(|name| {
            let row = GroupId { volume, partition: layout.key_partition(&name) }.into();
            let seat = *seats.get(&row)?;
            let put = Put { volume, name, row: seat as u8, element: Element::default() };
            let mended = mend_key(shift, (&map, &keyspace), put, sources.get(&row)?, errand);
            Some(async move { (row, mended.await) })
        });
        let outcomes: Vec<_> = stream::iter(wanted).buffer_unordered(KEYS_AT_ONCE).collect().await;
        for (row, outcome) in outcomes {
            match (outcome, errand) {
                (Ok(found), _) => findings += found,
                (Err(_), Errand::Scrub(_)) => findings.unmended += 1,
                (Err(error), Errand::Fill) => {
                    seats.remove(&row);
                    obstacle = Some(error);
                }
            }
        }
        next = cut.and_then(|cut| crate::client::key_after(&cut));
    }
    Ok((seats.into_keys().collect(), findings, obstacle))
}

async fn find_element(
    (map, keyspace): (&ClusterMap, &Keyspace),
    Put { name, row, .. }: &Put,
    Sources { donors, can_read }: &Sources,
    errand: Errand,
) -> Result<Salvage, Error> {
    let copies = join_all(donors.iter().map(|node| keyspace.element_on(*node, name, *row))).await;
    let copies = copies.into_iter().collect::<Option<Vec<_>>>().unwrap_or_default();
    if let Some(newest) = copies.into_iter().max_by_key(|it| it.label.tag) {
        return Ok(Salvage::Element(newest));
    }
    if let Errand::Scrub(_) = errand {
        return keyspace.make_element(name, *row).await.map(Salvage::Element);
    }
    if *can_read && let Ok(element) = keyspace.make_element(name, *row).await {
        return Ok(Salvage::Element(element));
    }
    keyspace.salvage_element(map, name, *row).await
}

async fn mend_key(
    shift: &Shift,
    keyspace: (&ClusterMap, &Keyspace),
    mut put: Put,
    sources: &Sources,
    errand: Errand,
) -> Result<Findings, ChoreError> {
    match find_element(keyspace, &put, sources, errand).await? {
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
    let weight = if let Errand::Scrub(weight) = errand { weight } else { 1 };
    shift.spend(len.max(ELEMENT_BYTES) * weight).await;
    let own = shift.on_disk(move |it| it.registers.store.read(volume, &name)).await?;
    let mends = own.label.tag == put.element.label.tag && own != put.element && put.row != NO_ROW;
    let is_due = mends || put.element.label.tag.replaces(own.label.tag);
    if is_due {
        shift.stores.registers.put(put).await?;
        shift.stores.board.filled_bytes.fetch_add(len, Ordering::Relaxed);
    }
    Ok(Findings { checked_bytes: len, mended: is_due.into(), unmended: 0 })
}
