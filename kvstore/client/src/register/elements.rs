//! Fetching or rebuilding one holder's element of a register, for moves and repair.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::register::{Answer, Element, MAX_LISTED_KEYS, Operation, Tag};
use weftfs_kv_core::wire::{Maintenance, Response};
use weftfs_kv_core::{Error, Failures, NodeId, RegisterCode};

use super::access::decode;
use super::{Register, Registers};
use crate::router::Miss;

/// The result of rebuilding an element from everything that the register's nodes still hold.
#[derive(Debug, PartialEq, Eq)]
pub enum Salvage {
    /// The wanted element, of a write that is at least as new as every finished one.
    Element(Element),
    /// No such write can be decoded. This tag is at or above that of every finished write.
    Lost(Tag),
}

impl Registers {
    async fn read_on(&self, node: NodeId, read: Operation) -> Result<(Answer, Bytes), Miss> {
        match self
            .router
            .maintenance(node, self.partitions.volume, Maintenance::Elements(read))
            .await?
        {
            (Response::Register(answer), bytes) => Ok((answer, bytes)),
            _ => Err(Miss::Unexpected),
        }
    }

    /// The first page of a node's keys at or after `from`, and whether there are more.
    pub async fn names_on(&self, node: NodeId, from: Bytes) -> Result<(Vec<Bytes>, bool), String> {
        let list = Operation::List {
            prefix: Bytes::new(),
            from: from.clone(),
            limit: MAX_LISTED_KEYS as u32,
        };
        match self.read_on(node, list).await {
            Ok((Answer::Names(names, more), _)) if names.iter().all(|name| *name >= from) => {
                Ok((names, more))
            }
            missed => Err(missed.err().unwrap_or(Miss::Unexpected).to_string()),
        }
    }

    /// A node's element, which may be damaged.
    async fn held_on(&self, node: NodeId, name: &Bytes) -> Result<Element, Miss> {
        let get = Operation::Get { name: name.clone(), with_bytes: true };
        match self.read_on(node, get).await? {
            (Answer::Held { label, .. }, bytes) if label.tag.is_sound() => {
                Ok(Element { label, bytes })
            }
            _ => Err(Miss::Unexpected),
        }
    }

    /// A node's element, if it is intact.
    pub async fn element_on(&self, node: NodeId, name: &Bytes, slot: u8) -> Option<Element> {
        self.held_on(node, name).await.ok().filter(|it| it.is_intact(name, slot))
    }

    /// Reads the register, and encodes the element for `slot` from its value.
    pub async fn make_element(self: &Arc<Self>, name: &Bytes, slot: u8) -> Result<Element, Error> {
        let (tag, value) = Register::of(self, name)?.read_tagged().await?;
        Ok(element_of(self.code, name, slot, tag, value))
    }

    /// Rebuilds an element when no read can succeed. It asks each node that holds the key, or has held it
    /// during a move, even one that isn't serving. It fails unless all that have not been removed answer.
    pub async fn salvage_element(
        &self,
        map: &ClusterMap,
        name: &Bytes,
        slot: u8,
    ) -> Result<Salvage, Error> {
        let code = self.code;
        let (removed, asked): (Vec<_>, Vec<_>) = map
            .occupants(self.partitions.of_name(name).into())
            .partition(|(_, node)| map.is_removed(*node));
        let asked = BTreeSet::from_iter(asked);
        let answers = join_all(asked.iter().map(|(_, node)| self.held_on(*node, name))).await;
        let (mut held, mut failures) = (vec![Vec::new(); code.n()], Failures::default());
        for ((slot, node), answer) in asked.iter().zip(answers) {
            match answer {
                Ok(element) => held.get_mut(*slot).ok_or_else(|| self.bad_answer())?.push(element),
                Err(miss) => failures.note(*node, miss),
            }
        }
        if failures.count() > 0 {
            let (what, needed) = ("rebuilding this key".to_owned(), asked.len());
            return Err(Error::NoQuorum {
                what,
                needed,
                reached: needed - failures.count(),
                failures,
            });
        }
        let is_complete = |slot| removed.iter().all(|(lost, _)| *lost != slot);
        Ok(salvage(code, name, slot, &held, is_complete))
    }
}

fn element_of(
    code: RegisterCode,
    name: &[u8],
    slot: u8,
    tag: Tag,
    value: Option<Bytes>,
) -> Element {
    if tag == Tag::NONE {
        return Element::default();
    }
    let encode =
        |value: &Bytes| code.layout(value.len()).encode(value).into_iter().nth(slot.into());
    let bytes = value.as_ref().and_then(encode).unwrap_or_default();
    Element::new(name, slot, tag, value.map(|it| it.len() as u32), bytes)
}

/// `held` has, for each slot, the elements of all nodes that have had that slot. A slot is complete if none of
/// those nodes is missing, so that its highest tag is the highest that it acknowledged.
///
/// A finished write has missed at most f slots, so of any f+1 complete slots one is at or above it. That gives
/// the floor. With fewer, more nodes were removed by force than a quorum can spare, and the highest tag that
/// is left has to do.
fn salvage(
    code: RegisterCode,
    name: &[u8],
    slot: u8,
    held: &[Vec<Element>],
    is_complete: impl Fn(usize) -> bool,
) -> Salvage {
    let mut tags: Vec<_> = held.iter().flatten().map(|it| it.label.tag).collect();
    tags.sort_unstable();
    tags.dedup();
    let complete = held.iter().enumerate().filter(|(slot, _)| is_complete(*slot));
    let mut highest: Vec<_> =
        complete.filter_map(|(_, all)| all.iter().map(|it| it.label.tag).max()).collect();
    highest.sort_unstable();
    let floor = highest.get(code.thresholds().witnesses() - 1).or(tags.last());
    let floor = floor.copied().unwrap_or(Tag::NONE);
    let rebuild = |tag: Tag| {
        let of_tag = |(slot, all): (u8, &Vec<Element>)| {
            all.iter().find(|it| it.label.tag == tag && it.is_intact(name, slot)).cloned()
        };
        let elements: Vec<_> = (0..).zip(held).map(of_tag).collect();
        Some(element_of(code, name, slot, tag, decode(code, &elements, tag)?))
    };
    let found = tags.into_iter().rev().take_while(|tag| *tag >= floor).find_map(rebuild);
    found.map_or(Salvage::Lost(floor), Salvage::Element)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_salvage_is_never_older_than_a_write_that_may_have_finished() {
        // Two elements rebuild a value, and a write is finished once four slots have it.
        let code = RegisterCode::new(5, 1, 1).unwrap();
        let tag = |number| Tag { number, writer: 1 };
        let element = |slot, number: u64| {
            element_of(code, b"k", slot, tag(number), Some(number.to_be_bytes().to_vec().into()))
        };
        let salvaged = |numbers: [&[u64]; 5], complete: &[usize]| {
            let of_slot =
                |(slot, all): (u8, &[u64])| all.iter().map(|it| element(slot, *it)).collect();
            let held: Vec<_> = (0..).zip(numbers).map(of_slot).collect();
            salvage(code, b"k", 4, &held, |slot| complete.contains(&slot))
        };
        let rebuilt = |number| Salvage::Element(element(4, number));
        assert_eq!(salvaged([&[2], &[2], &[1], &[1], &[]], &[0, 1, 2]), rebuilt(2));
        // The write of 3 has missed two slots, so it can't have finished.
        assert_eq!(salvaged([&[3], &[2], &[2], &[], &[]], &[0, 1, 2]), rebuilt(2));
        // Here it may have finished, on the slots that are gone.
        assert_eq!(salvaged([&[3], &[2], &[2], &[], &[]], &[0, 1]), Salvage::Lost(tag(3)));
        assert_eq!(salvaged([&[3], &[2], &[2, 3], &[], &[]], &[0, 1]), rebuilt(3));
        assert_eq!(salvaged([&[2], &[2], &[3], &[], &[]], &[0]), Salvage::Lost(tag(3)));
    }
}
