//! Scrubbing this node's replicas of records.
//!
//! A Raft replica is compared with the others page by page, at one entry of the log. Eventual replicas
//! compare their Merkle trees all the time, so such a replica is checked against its own tree. A
//! replica that is found wrong can't be patched, as nothing says what else its node has lost. The
//! node stops, and is refilled.

use bytes::Bytes;
use futures_util::future::join_all;

use super::blocks::Findings;
use super::{ChoreError, Shift};
use crate::ids::GroupId;
use crate::wire::PageDigest;
use crate::{NodeError, NodeId};

/// How often the replicas of a busy group are asked to meet at one entry.
const TRIES: u32 = 8;
const ENTRIES_AHEAD: u64 = 16;

/// What the other replicas say of one page of this node's.
#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    /// Or there is no other replica to compare it with.
    Agreed,
    /// Most replicas hold the same bytes, and this one holds others.
    Outvoted,
    /// The replicas differ, and no majority says which is right.
    Disputed,
}

/// `None` if that takes digests of one entry, and these are not.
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

/// Each byte counts `weight` times against the throttle.
pub(super) async fn compare(
    shift: &Shift,
    group: GroupId,
    weight: u64,
) -> Result<Findings, ChoreError> {
    let (mut findings, mut next) = (Findings::default(), Some(Bytes::new()));
    while let Some(from) = next {
        let Some((own, verdict)) = compare_page(shift, group, from).await? else { break };
        if verdict == Verdict::Outvoted {
            let reason = format!("its replica of {group} differs from most others");
            return Err(shift.report_loss(NodeError::LostWrites(reason)));
        }
        findings.unmended += u64::from(verdict == Verdict::Disputed);
        findings.checked_bytes += own.size_bytes;
        shift.spend(2 * own.size_bytes * weight).await;
        next = own.next;
    }
    Ok(findings)
}

/// `None` if this node no longer has the replica.
async fn compare_page(
    shift: &Shift,
    group: GroupId,
    from: Bytes,
) -> Result<Option<(PageDigest, Verdict)>, ChoreError> {
    let map = shift.map();
    let (seats, Some(seat)) = (map.seats(group.into()), map.seat_of(group.into(), shift.me)) else {
        return Ok(None);
    };
    // This node comes first, and then the one in the next seat.
    let nodes: Vec<NodeId> = [&seats[seat..], &seats[..seat]].concat();
    let mut at = 0;
    for attempt in 0..TRIES {
        // Mostly one other replica is enough.
        let asked = if attempt == 0 { &nodes[..nodes.len().min(2)] } else { &nodes[..] };
        let calls = asked.iter().map(|it| shift.client.page_digest(*it, group, from.clone(), at));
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
        if attempt == 1 && shift.client.append_nothing(group).await.is_err() {
            return Ok(Some((own, Verdict::Agreed)));
        }
        let newest = others.iter().map(|it| it.applied).fold(own.applied, u64::max);
        at = newest.saturating_add(ENTRIES_AHEAD << attempt);
    }
    Err(format!("the replicas of {group} are never at the same entry").into())
}

/// Checks that an eventual replica holds the records that its Merkle tree vouches for.
pub(super) async fn audit(
    shift: &Shift,
    group: GroupId,
    weight: u64,
) -> Result<Findings, ChoreError> {
    let (mut findings, mut rest) = (Findings::default(), shift.stores.eventual.audit(group).await);
    while let Some(audit) = rest {
        let (read_bytes, next) = match shift.on_disk(|_| Ok(audit.read_page())).await? {
            Err(error) if error.loss().is_some() => return Err(shift.report_loss(error)),
            page => page?,
        };
        findings.checked_bytes += read_bytes;
        shift.spend(read_bytes * weight).await;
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
