//! Anti-entropy: two replicas whose Merkle roots differ descend their trees, and exchange what differs.
//!
//! It delivers what hints can't: the writes of a coordinator that is itself down. Each message is answered
//! from the current tree, so the exchange is stateless, and an interrupted round simply starts again. The
//! traffic is the number of differences times the depth of the tree.

use std::collections::{BTreeSet, HashSet};

use weftfs_kv_core::wire::eventual::{Branch, Children, Leaves, Message, Named, fill};
use weftfs_kv_core::{NodeError, NodeId};

use super::Output;
use super::replica::Replica;
use super::tree::leaves;

/// A branch with at most this many records on both sides is listed instead of split.
const LIST_REGISTERS: u64 = 16;
/// The most branches in one message. The rest of a large difference waits for the next round.
const BRANCHES_PER_MESSAGE: usize = 128;

impl Replica {
    pub fn top_branches(&self) -> Result<Message, NodeError> {
        Ok(Message::Branches(vec![(
            Branch::ROOT,
            self.tree.children(&self.storage, Branch::ROOT)?,
        )]))
    }

    fn listing(&self, branch: Branch) -> Result<Leaves, NodeError> {
        let listed = leaves(&self.storage, branch).take(2 * LIST_REGISTERS as usize);
        listed.map(|leaf| leaf.map(|(_, name, digest)| (name, digest))).collect()
    }

    pub fn compare_branches(
        &self,
        from: NodeId,
        branches: &[(Branch, Children)],
        out: &mut Output,
    ) -> Result<(), NodeError> {
        let (mut deeper, mut listed) = (Vec::new(), Vec::new());
        for (branch, theirs) in branches.iter().take(BRANCHES_PER_MESSAGE) {
            if !(branch.is_sound() && branch.has_children()) {
                continue;
            }
            let ours = self.tree.children(&self.storage, *branch)?;
            for digit in (0..ours.len()).filter(|digit| ours[*digit] != theirs[*digit]) {
                let child = branch.child(digit);
                let is_small = ours[digit].registers.max(theirs[digit].registers) <= LIST_REGISTERS;
                if deeper.len() + listed.len() == BRANCHES_PER_MESSAGE {
                    break;
                } else if is_small || !child.has_children() {
                    listed.push((child, self.listing(child)?));
                } else {
                    deeper.push((child, self.tree.children(&self.storage, child)?));
                }
            }
        }
        if !deeper.is_empty() {
            self.send(from, Message::Branches(deeper), out);
        }
        if !listed.is_empty() {
            self.send(from, Message::Leaves(listed), out);
        }
        Ok(())
    }

    pub fn compare_leaves(
        &self,
        listed: Vec<(Branch, Leaves)>,
    ) -> Result<Option<Message>, NodeError> {
        let mut names = BTreeSet::new();
        let sound = listed.into_iter().filter(|(branch, _)| branch.is_sound());
        for (branch, theirs) in sound.take(BRANCHES_PER_MESSAGE) {
            let [ours, theirs] = [self.listing(branch)?, theirs].map(HashSet::<_>::from_iter);
            names.extend(ours.symmetric_difference(&theirs).map(|(name, _)| name.clone()));
        }
        names.retain(|name| name.len() <= weftfs_kv_core::MAX_KEY_BYTES);
        let registers = self.storage.registers(names)?;
        Ok((!registers.is_empty()).then_some(Message::Offer(registers)))
    }

    pub fn take_offer(
        &mut self,
        from: NodeId,
        registers: Vec<Named>,
        out: &mut Output,
    ) -> Result<Option<Message>, NodeError> {
        if !self.accepts(&registers) {
            return Ok(None);
        }
        // Merged one at a time, because the local records may be far larger than the ones that were sent.
        let mut refusals = Vec::new();
        let merge = |named: Named| {
            let (mut edits, refused) = self.merge(std::slice::from_ref(&named))?;
            refusals.extend(refused);
            let merged = edits.0.pop_first();
            Ok(merged.map(|(name, [_, new])| (name, new)).filter(|merged| *merged != named))
        };
        let beyond =
            fill(registers.into_iter().map(merge).filter_map(Result::<_, NodeError>::transpose))?;
        self.send_refusals(from, refusals, out);
        Ok((!beyond.is_empty()).then_some(Message::Reply(beyond)))
    }
}
