//! Anti-entropy: two replicas whose roots differ go down their trees, and exchange what differs.
//!
//! It brings what hints can't: the writes of a replica that is itself away. Each message is answered
//! from the tree as it is then, so there is no state, and a round that is cut short is simply begun
//! again. The traffic is the number of differences times the depth of the tree.

use std::collections::{BTreeSet, HashSet};

use super::replica::Replica;
use super::tree::{Branch, Children, Leaves, leaves};
use super::{Message, Named, Output, fill};
use crate::{NodeError, NodeId};

/// A branch with no more registers on either side is listed instead of split.
const LIST_REGISTERS: u64 = 16;
/// What is left of a large difference waits for the next round.
const BRANCHES_A_MESSAGE: usize = 128;

impl Replica {
    pub fn top_branches(&self) -> Result<Message, NodeError> {
        Ok(Message::Branches(vec![(Branch::ROOT, self.tree.children(&self.shelf, Branch::ROOT)?)]))
    }

    fn listing(&self, branch: Branch) -> Result<Leaves, NodeError> {
        let listed = leaves(&self.shelf, branch).take(2 * LIST_REGISTERS as usize);
        listed.map(|leaf| leaf.map(|(_, name, digest)| (name, digest))).collect()
    }

    pub fn compare_branches(
        &self,
        from: NodeId,
        branches: &[(Branch, Children)],
        out: &mut Output,
    ) -> Result<(), NodeError> {
        let (mut deeper, mut listed) = (Vec::new(), Vec::new());
        for (branch, theirs) in branches.iter().take(BRANCHES_A_MESSAGE) {
            if !(branch.is_sound() && branch.has_children()) {
                continue;
            }
            let ours = self.tree.children(&self.shelf, *branch)?;
            for digit in (0..ours.len()).filter(|digit| ours[*digit] != theirs[*digit]) {
                let child = branch.child(digit);
                let is_small = ours[digit].registers.max(theirs[digit].registers) <= LIST_REGISTERS;
                if deeper.len() + listed.len() == BRANCHES_A_MESSAGE {
                    break;
                } else if is_small || !child.has_children() {
                    listed.push((child, self.listing(child)?));
                } else {
                    deeper.push((child, self.tree.children(&self.shelf, child)?));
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
        for (branch, theirs) in sound.take(BRANCHES_A_MESSAGE) {
            let [ours, theirs] = [self.listing(branch)?, theirs].map(HashSet::<_>::from_iter);
            names.extend(ours.symmetric_difference(&theirs).map(|(name, _)| name.clone()));
        }
        names.retain(|name| name.len() <= crate::MAX_KEY_BYTES);
        let registers = self.shelf.registers(names)?;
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
        // One at a time, as what this replica has under these names may be far more than was sent.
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
