//! Getting or making one holder's element of a register, for a node that is to have it.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Keyspace;
use super::register::decode;
use crate::client::Miss;
use crate::map::ClusterMap;
use crate::registers::{Answer, Element, MAX_LISTED_KEYS, Operation, Tag};
use crate::wire::{Response, Upkeep};
use crate::{Error, Failures, NodeId, RegisterCode};

/// What can be made of a register from all that its nodes still hold.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Salvage {
    /// The wanted element, of a write that is at least as new as every finished one.
    Element(Element),
    /// No such write can be decoded. This tag is at or above that of every finished write.
    Lost(Tag),
}

impl Keyspace {
    async fn read_on(&self, node: NodeId, read: Operation) -> Result<(Answer, Bytes), Miss> {
        match self.client().upkeep(node, self.0.volume.id, Upkeep::Elements(read)).await? {
            (Response::Register(answer), bytes) => Ok((answer, bytes)),
            _ => Err(Miss::Unexpected),
        }
    }

    /// The first of a node's keys at or after `from`, and whether there are more.
    pub(crate) async fn names_on(
        &self,
        node: NodeId,
        from: Bytes,
    ) -> Result<(Vec<Bytes>, bool), String> {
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
    pub(crate) async fn element_on(&self, node: NodeId, name: &Bytes, row: u8) -> Option<Element> {
        self.held_on(node, name).await.ok().filter(|it| it.is_intact(name, row))
    }

    /// Of the value that a read returns.
    pub(crate) async fn make_element(&self, name: &Bytes, row: u8) -> Result<Element, Error> {
        let register = self.register(name)?.ok_or_else(|| self.bad_answer())?;
        let code = register.code;
        let (tag, value) = register.read_tagged().await?;
        Ok(element_of(code, name, row, tag, value))
    }

    /// For when no read can succeed. It asks each node that holds or has held the key during a move,
    /// whether it serves or not, and fails unless all answer that have not been removed.
    pub(crate) async fn salvage_element(
        &self,
        map: &ClusterMap,
        name: &Bytes,
        row: u8,
    ) -> Result<Salvage, Error> {
        let code = self.info().protocol.register_code().ok_or_else(|| self.bad_answer())?;
        let (removed, asked): (Vec<_>, Vec<_>) =
            map.occupants(self.group_of(name).into()).partition(|(_, node)| map.is_removed(*node));
        let asked = BTreeSet::from_iter(asked);
        let answers = join_all(asked.iter().map(|(_, node)| self.held_on(*node, name))).await;
        let (mut held, mut failures) = (vec![Vec::new(); code.n()], Failures::default());
        for ((row, node), answer) in asked.iter().zip(answers) {
            match answer {
                Ok(element) => held.get_mut(*row).ok_or_else(|| self.bad_answer())?.push(element),
                Err(miss) => failures.note(*node, miss),
            }
        }
        if failures.len() > 0 {
            let (what, needed) = ("rebuilding this key".to_owned(), asked.len());
            return Err(Error::NoQuorum {
                what,
                needed,
                reached: needed - failures.len(),
                failures,
            });
        }
        let is_complete = |row| removed.iter().all(|(lost, _)| *lost != row);
        Ok(salvage(code, name, row, &held, is_complete))
    }
}

fn element_of(code: RegisterCode, name: &[u8], row: u8, tag: Tag, value: Option<Bytes>) -> Element {
    if tag == Tag::NONE {
        return Element::default();
    }
    let encode = |value: &Bytes| code.layout(value.len()).encode(value).into_iter().nth(row.into());
    let bytes = value.as_ref().and_then(encode).unwrap_or_default();
    Element::new(name, row, tag, value.map(|it| it.len() as u32), bytes)
}

/// `held` has, for each row of the code, the elements of all nodes that have had that row. A row is
/// complete if none of them is missing, so that its highest tag is the highest that it acknowledged.
///
/// A finished write has missed at most f rows, so of any f+1 complete rows one is at or above it. That
/// gives the floor. With fewer, more nodes were removed by force than a quorum can spare, and the
/// highest tag that is left has to do.
fn salvage(
    code: RegisterCode,
    name: &[u8],
    row: u8,
    held: &[Vec<Element>],
    is_complete: impl Fn(usize) -> bool,
) -> Salvage {
    let mut tags: Vec<_> = held.iter().flatten().map(|it| it.label.tag).collect();
    tags.sort_unstable();
    tags.dedup();
    let complete = held.iter().enumerate().filter(|(row, _)| is_complete(*row));
    let mut highest: Vec<_> =
        complete.filter_map(|(_, all)| all.iter().map(|it| it.label.tag).max()).collect();
    highest.sort_unstable();
    let floor = highest.get(code.thresholds().witnesses() - 1).or(tags.last());
    let floor = floor.copied().unwrap_or(Tag::NONE);
    let rebuild = |tag: Tag| {
        let of_tag = |(row, all): (u8, &Vec<Element>)| {
            all.iter().find(|it| it.label.tag == tag && it.is_intact(name, row)).cloned()
        };
        let elements: Vec<_> = (0..).zip(held).map(of_tag).collect();
        Some(element_of(code, name, row, tag, decode(code, &elements, tag)?))
    };
    let found = tags.into_iter().rev().take_while(|tag| *tag >= floor).find_map(rebuild);
    found.map_or(Salvage::Lost(floor), Salvage::Element)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_salvage_is_never_older_than_a_write_that_may_have_finished() {
        // Two elements rebuild a value, and a write is finished on four rows.
        let code = RegisterCode::new(5, 1, 1).unwrap();
        let tag = |number| Tag { number, writer: 1 };
        let element = |row, number: u64| {
            element_of(code, b"k", row, tag(number), Some(number.to_be_bytes().to_vec().into()))
        };
        let salvaged = |numbers: [&[u64]; 5], complete: &[usize]| {
            let of_row =
                |(row, all): (u8, &[u64])| all.iter().map(|it| element(row, *it)).collect();
            let held: Vec<_> = (0..).zip(numbers).map(of_row).collect();
            salvage(code, b"k", 4, &held, |row| complete.contains(&row))
        };
        let rebuilt = |number| Salvage::Element(element(4, number));
        assert_eq!(salvaged([&[2], &[2], &[1], &[1], &[]], &[0, 1, 2]), rebuilt(2));
        // The write of 3 has missed two rows, so it can't have finished.
        assert_eq!(salvaged([&[3], &[2], &[2], &[], &[]], &[0, 1, 2]), rebuilt(2));
        // Here it may have, on the rows that are gone.
        assert_eq!(salvaged([&[3], &[2], &[2], &[], &[]], &[0, 1]), Salvage::Lost(tag(3)));
        assert_eq!(salvaged([&[3], &[2], &[2, 3], &[], &[]], &[0, 1]), rebuilt(3));
        assert_eq!(salvaged([&[2], &[2], &[3], &[], &[]], &[0]), Salvage::Lost(tag(3)));
    }
}
