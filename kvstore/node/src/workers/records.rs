//! Scrubbing this node's replicas of records.
//!
//! A Raft replica is compared with the others page by page, at one entry of the log. Eventual replicas
//! compare their Merkle trees all the time, so such a replica is checked against its own tree. A replica that
//! is found wrong is not patched, as its node may have lost other data too. The node stops, and is refilled.

use bytes::Bytes;
use futures_util::future::join_all;
use weftfs_kv_client::WorkerError;
use weftfs_kv_core::ids::GroupId;
use weftfs_kv_core::wire::PageDigest;
use weftfs_kv_core::{NodeError, NodeId};

use super::NodeContext;
use super::blocks::Findings;

/// How many times the scrub tries to get digests of a busy group's replicas at the same log entry.
const TRIES: u32 = 8;
const ENTRIES_AHEAD: u64 = 16;

/// What the other replicas say of one page of this node's.
#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    /// Another replica has the same bytes, or there is none to compare with.
    Agreed,
    /// Most replicas hold the same bytes, and this one holds others.
    Outvoted,
    /// The replicas differ, and no majority says which is right.
    Disputed,
}

/// Compares digests. `None` if a verdict needs them to be from the same log entry, and they are not.
fn judge(own: &PageDigest, others: &[PageDigest], replicas: usize) -> Option<Verdict> {
    let is_same = |a: &PageDigest, b: &PageDigest| (a.digest, &a.next) == (b.digest, &b.next);
    if others.is_empty() || others.iter().any(|other| is_same(own, other)) {
        return Some(Verdict::Agreed);
    }
    let level: Vec<_> = others.iter().filter(|other| other.applied == own.applied).collect();
    let support = |one: &&PageDigest| level.iter().filter(|other| is_same(one, other)).count();
    match level.iter().map(support).max() {
        Some(most) if most > replicas / 2 => Some(Verdict::Outvoted),
        _ => (level.len() == others.len()).then_some(Verdict::Disputed),
    }
}

/// Compares a Raft replica with the others. Each byte counts `weight` times against the throttle.
pub(super) async fn compare(
    context: &NodeContext,
    group: GroupId,
    weight: u64,
) -> Result<Findings, WorkerError> {
    let (mut findings, mut next) = (Findings::default(), Some(Bytes::new()));
    while let Some(from) = next {
        let Some((own, verdict)) = compare_page(context, group, from).await? else { break };
        if verdict == Verdict::Outvoted {
            let reason = format!("its replica of {group} differs from most others");
            return Err(context.report_loss(NodeError::LostWrites(reason)));
        }
        findings.unrepaired += u64::from(verdict == Verdict::Disputed);
        findings.checked_bytes += own.size_bytes;
        context.spend(2 * own.size_bytes * weight).await;
        next = own.next;
    }
    Ok(findings)
}

/// `None` if this node no longer has the replica.
async fn compare_page(
    context: &NodeContext,
    group: GroupId,
    from: Bytes,
) -> Result<Option<(PageDigest, Verdict)>, WorkerError> {
    let map = context.map();
    let (slots, Some(slot)) = (map.slots(group.into()), map.slot_of(group.into(), context.me))
    else {
        return Ok(None);
    };
    // This node comes first, and then the node in the next slot.
    let nodes: Vec<NodeId> = [&slots[slot..], &slots[..slot]].concat();
    let mut at = 0;
    for attempt in 0..TRIES {
        // One other replica is usually enough.
        let asked = if attempt == 0 { &nodes[..nodes.len().min(2)] } else { &nodes[..] };
        let calls =
            asked.iter().map(|it| context.client().page_digest(*it, group, from.clone(), at));
        let mut digests = join_all(calls).await.into_iter();
        let own = digests.next().flatten().ok_or_else(|| format!("cannot read {group} here"))?;
        let others: Vec<_> = digests.flatten().collect();
        match judge(&own, &others, nodes.len()) {
            Some(Verdict::Agreed) if !others.is_empty() => return Ok(Some((own, Verdict::Agreed))),
            Some(verdict) if asked.len() == nodes.len() => return Ok(Some((own, verdict))),
            _ => {}
        }
        // A replica that has restarted applies nothing until the next entry, which an idle group lacks.
        // Without a leader the page stays uncompared, so that the scrub gets to the pieces.
        if attempt == 1 && context.client().append_nothing(group).await.is_err() {
            return Ok(Some((own, Verdict::Agreed)));
        }
        let newest = others.iter().map(|it| it.applied).fold(own.applied, u64::max);
        at = newest.saturating_add(ENTRIES_AHEAD << attempt);
    }
    Err(format!("the replicas of {group} are never at the same entry").into())
}

/// Checks that an eventual replica's records match its Merkle tree.
pub(super) async fn audit(
    context: &NodeContext,
    group: GroupId,
    weight: u64,
) -> Result<Findings, WorkerError> {
    let (mut findings, mut rest) =
        (Findings::default(), context.stores.eventual.audit(group).await);
    while let Some(audit) = rest {
        let (read_bytes, next) = match context.on_disk(|_| Ok(audit.read_page())).await? {
            Err(error) if error.loss().is_some() => return Err(context.report_loss(error)),
            page => page?,
        };
        findings.checked_bytes += read_bytes;
        context.spend(read_bytes * weight).await;
        rest = next;
    }
    Ok(findings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_majority_at_the_same_entry_outvotes_a_replica() {
        let page = |&(applied, digest): &(u64, u128)| PageDigest {
            applied,
            digest,
            size_bytes: 1,
            next: None,
        };
        let of_five =
            |others: &[_]| judge(&page(&(9, 1)), &Vec::from_iter(others.iter().map(page)), 5);
        assert_eq!(of_five(&[(8, 1), (9, 2)]), Some(Verdict::Agreed));
        assert_eq!(of_five(&[(9, 2), (9, 2), (9, 2), (7, 3)]), Some(Verdict::Outvoted));
        assert_eq!(of_five(&[(9, 2), (9, 2)]), Some(Verdict::Disputed));
        assert_eq!(of_five(&[(9, 2), (9, 2), (8, 2), (8, 2)]), None);
    }
}
