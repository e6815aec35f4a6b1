//! Getting or making one holder's element of a register, for a node that is to have it.

use bytes::Bytes;

use super::Keyspace;
use crate::client::Miss;
use crate::registers::{Answer, Element, MAX_LISTED_KEYS, Operation, Tag};
use crate::wire::{Response, Upkeep};
use crate::{Error, NodeId};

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

    /// A node's element, if it is intact.
    pub(crate) async fn element_on(&self, node: NodeId, name: &Bytes, row: u8) -> Option<Element> {
        let get = Operation::Get { name: name.clone(), with_bytes: true };
        let (Answer::Held { label, .. }, bytes) = self.read_on(node, get).await.ok()? else {
            return None;
        };
        Some(Element { label, bytes }).filter(|it| label.tag.is_sound() && it.is_intact(name, row))
    }

    /// Of the value that a read returns.
    pub(crate) async fn make_element(&self, name: &Bytes, row: u8) -> Result<Element, Error> {
        let register = self.register(name)?.ok_or_else(|| self.bad_answer())?;
        let code = register.code;
        let (tag, value) = register.read_tagged().await?;
        if tag == Tag::NONE {
            return Ok(Element::default());
        }
        let encode =
            |value: &Bytes| code.layout(value.len()).encode(value).into_iter().nth(row.into());
        let bytes = value.as_ref().and_then(encode).unwrap_or_default();
        Ok(Element::new(name, row, tag, value.map(|it| it.len() as u32), bytes))
    }
}
