//! Giving this node the elements that its seats in a keyspace of registers should have.
//!
//! A new holder serves nothing of a partition until this is done. It copies the elements of the node
//! that it replaces, which by then has stopped serving; without that node, it reads each key as a
//! client would. Either way no quorum that it joins can miss a finished write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::blocks::{Errand, Findings};
use super::{ChoreError, Shift};
use crate::ids::{GroupId, VolumeId};
use crate::map::Row;
use crate::registers::{Element, Put};
use crate::{Error, Failures, Keyspace, NodeId};

const KEYS_AT_ONCE: usize = 16;
/// The least that an element counts for.
const ELEMENT_BYTES: u64 = 4 << 10;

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
        let donor = |row: Row, seat: usize| {
            let old = map.before(row).get(seat).filter(|_| !map.is_scattered(row, seat));
            old.copied().filter(has_answered)
        };
        seats.retain(|row, seat| {
            let reached = (0..map.seats(*row).len()).filter_map(|it| donor(*row, it)).count();
            let is_known = reached >= code.quorum() || donor(*row, *seat).is_some();
            if !is_known {
                let (what, failures) = ("listing registers".to_owned(), silent.clone());
                obstacle =
                    Some(Error::NoQuorum { what, needed: code.quorum(), reached, failures }.into());
            }
            is_known
        });
        names.retain(|name| cut.as_ref().is_none_or(|cut| name <= cut));
        let wanted = names.into_iter().filter_map(|name| {
            let row = GroupId { volume, partition: layout.key_partition(&name) }.into();
            let seat = *seats.get(&row)?;
            let donor = donor(row, seat).filter(|it| *it != shift.me);
            let put = Put { volume, name, row: seat as u8, element: Element::default() };
            let mended = mend_key(shift, &keyspace, put, donor, errand);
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

async fn mend_key(
    shift: &Shift,
    keyspace: &Keyspace,
    mut put: Put,
    donor: Option<NodeId>,
    errand: Errand,
) -> Result<Findings, ChoreError> {
    let copied = match donor {
        Some(donor) => keyspace.element_on(donor, &put.name, put.row).await,
        None => None,
    };
    put.element = match copied {
        Some(element) => element,
        None => keyspace.make_element(&put.name, put.row).await?,
    };
    let (volume, name, len) = (put.volume, put.name.clone(), put.element.bytes.len() as u64);
    let weight = if let Errand::Scrub(weight) = errand { weight } else { 1 };
    shift.spend(len.max(ELEMENT_BYTES) * weight).await;
    let own = shift.on_disk(move |it| it.registers.store.read(volume, &name)).await?;
    let is_due = own != put.element && own.label.tag <= put.element.label.tag;
    if is_due {
        shift.stores.registers.put(put).await?;
        shift.stores.board.filled_bytes.fetch_add(len, Ordering::Relaxed);
    }
    Ok(Findings { checked_bytes: len, mended: is_due.into(), unmended: 0 })
}
