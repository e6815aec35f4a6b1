//! Values that a replica should have, and has no trace of.
//!
//! A replica refuses a value whose stamp it has passed, as that is normally a late copy of one that
//! was deleted. But it may instead have lost the value. So a refusal is never stored and never passed
//! on as a deletion. The replica only tells the peer that offered the value, and the peer looks again.
//!
//! A tombstone is purged only once every replica has it on disk. So if a peer on disk still holds the
//! value after it was refused, it was never deleted, or the peer has gone back in time. Either way the
//! value is kept. A peer in memory may have taken a late copy, as it remembers no stamps, and drops it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::replica::{Edits, Replica};
use super::{Message, Named, Output, fill};
use crate::{MAX_KEY_BYTES, NodeError, NodeId};

const MAX_HELD_KEYS: usize = 64;

/// Names one write of one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub(super) name: Bytes,
    pub(super) node: NodeId,
    pub(super) stamp: u64,
}

impl Replica {
    pub fn send_refusals(&self, to: NodeId, refusals: Vec<Refusal>, out: &mut Output) {
        if self.repairs_gaps && !refusals.is_empty() {
            self.send(to, Message::Refused(refusals), out);
        }
    }

    pub fn take_refusals(&mut self, refusals: Vec<Refusal>) -> Result<Option<Message>, NodeError> {
        let mut held = Edits::default();
        for refusal in refusals.iter().filter(|it| it.name.len() <= MAX_KEY_BYTES) {
            let (register, name) = (self.shelf.register(&refusal.name)?, &refusal.name);
            let slot = register.slot(refusal.node).filter(|slot| slot.stamp == refusal.stamp);
            if slot.is_some_and(|slot| slot.value.is_some()) {
                let [_, without] = held.of(&self.shelf, name)?;
                without.slots.retain(|slot| slot.node != refusal.node);
            }
            // The rest are refused again in the next round.
            if held.0.len() == MAX_HELD_KEYS {
                break;
            }
        }
        if self.is_in_memory {
            return self.store(&held, Vec::new()).map(|()| None);
        }
        let registers =
            fill::<NodeError>(held.0.into_iter().map(|(name, [it, _])| Ok((name, it))))?;
        Ok((!registers.is_empty()).then_some(Message::StillHeld(registers)))
    }

    /// Takes values whatever their stamps are.
    pub fn take_still_held(&mut self, from: NodeId, registers: &[Named]) -> Result<(), NodeError> {
        if !self.accepts(registers) {
            return Ok(());
        }
        let mut edits = Edits::default();
        for (name, theirs) in registers {
            edits.of(&self.shelf, name)?[1].merge(theirs);
        }
        let (count, group) = (registers.len(), self.shelf.group);
        tracing::warn!(
            "took back {count} records of {group} from {from}; one of the two has lost writes"
        );
        self.store(&edits, Vec::new())
    }
}
