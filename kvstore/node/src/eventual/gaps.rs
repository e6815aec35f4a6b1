//! Repairing **gaps**: values that a replica should have, but has no trace of.
//!
//! A replica refuses an unknown value whose stamp it has already passed, as that is normally a late copy of a
//! deleted value. But it may instead have lost the value. So a refusal is never stored, and never passed on
//! as a deletion. The replica only tells the peer that offered the value, and that peer checks again.
//!
//! A tombstone is purged only once every replica has it on disk. So if a peer on disk still holds the
//! value after the refusal, it was never deleted, or the peer has been rolled back. Either way both keep it.
//! A memory replica remembers no stamps and may have accepted a late copy, so it drops the value.

use weftfs_kv_core::wire::eventual::{Message, Named, Refusal, fill};
use weftfs_kv_core::{MAX_KEY_BYTES, NodeError, NodeId};

use super::Output;
use super::replica::{Edits, Replica};

const MAX_HELD_KEYS: usize = 64;

impl Replica {
    pub fn send_refusals(&self, to: NodeId, refusals: Vec<Refusal>, out: &mut Output) {
        if self.repairs_gaps && !refusals.is_empty() {
            self.send(to, Message::Refused(refusals), out);
        }
    }

    pub fn take_refusals(&mut self, refusals: Vec<Refusal>) -> Result<Option<Message>, NodeError> {
        let mut held = Edits::default();
        for refusal in refusals.iter().filter(|it| it.name.len() <= MAX_KEY_BYTES) {
            let (register, name) = (self.storage.register(&refusal.name)?, &refusal.name);
            let dot = register.dot(refusal.node).filter(|dot| dot.stamp == refusal.stamp);
            if dot.is_some_and(|dot| dot.value.is_some()) {
                let [_, without] = held.of(&self.storage, name)?;
                without.dots.retain(|dot| dot.node != refusal.node);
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

    /// Merges values that a peer still holds after a refusal, regardless of their stamps.
    pub fn take_still_held(&mut self, from: NodeId, registers: &[Named]) -> Result<(), NodeError> {
        if !self.accepts(registers) {
            return Ok(());
        }
        let mut edits = Edits::default();
        for (name, theirs) in registers {
            edits.of(&self.storage, name)?[1].merge(theirs);
        }
        let (count, group) = (registers.len(), self.storage.group);
        tracing::warn!(
            "took back {count} records of {group} from {from}; one of the two has lost writes"
        );
        self.store(&edits, Vec::new())
    }
}
