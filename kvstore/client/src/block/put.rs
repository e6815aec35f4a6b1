//! Storing a block so that it survives m more lost nodes.
//!
//! That takes k+m fragments, or complete copies on m+1 nodes. Fragments are tried when enough of their holders
//! seem up, and copies when they don't or when that fails. A volume's blocks have exactly k+m fragments. A
//! keyspace's blocks have one for each holder, which may be more.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;
use weftfs_kv_core::ids::Part;
use weftfs_kv_core::wire::{PieceOperation, Response};
use weftfs_kv_core::{Block, BlockRef, Error, Failures, NodeId, checksum};

use super::Blocks;
use super::placement::Placement;
use crate::router::{Miss, RETRY_PAUSE};

/// Below this size, sending a block is cheaper than asking whether it is stored. Holders still deduplicate.
const ASK_FIRST_BYTES: usize = 64 << 10;

/// How long a put waits for a new holder to get the map, before it stores copies instead.
const MAP_LAG: Duration = Duration::from_millis(300);

/// What is known of one holder during a put.
#[derive(Clone, Default)]
struct Holder {
    fragment: bool,
    copy: bool,
    missed: Option<Miss>,
}

struct Attempt<'a> {
    placement: Placement<'a>,
    holders: Vec<Holder>,
    block_len: u32,
    /// Whether this repairs a stored block, which is exempt from the quota.
    is_repair: bool,
}

impl<'a> Attempt<'a> {
    fn new(
        blocks: Blocks<'a>,
        block: BlockRef,
        is_repair: bool,
        deadline: Instant,
    ) -> Result<Self, Error> {
        let placement = blocks.place(block, deadline)?;
        let holders = vec![Holder::default(); placement.holders.len()];
        Ok(Self { placement, holders, block_len: block.len, is_repair })
    }

    fn fragment_slots(&self) -> std::ops::Range<usize> {
        0..self.placement.layout.rows()
    }

    fn is_enough(&self, slots: impl Iterator<Item = usize>) -> bool {
        slots.count() >= self.placement.layout.rows() - self.placement.spare_fragments
    }

    fn is_usable(&self, slot: usize) -> bool {
        self.placement.seems_up(slot) && self.holders[slot].missed.is_none()
    }

    fn can_code(&self) -> bool {
        self.is_enough(self.fragment_slots().filter(|slot| self.is_usable(*slot)))
    }

    fn is_coded(&self) -> bool {
        self.is_enough(self.fragment_slots().filter(|slot| self.holders[*slot].fragment))
    }

    fn copies(&self) -> usize {
        self.holders.iter().filter(|holder| holder.copy).count()
    }

    /// Asks the holders at `positions` what they have.
    async fn survey(&mut self, positions: impl Iterator<Item = usize>) {
        let placement = &self.placement;
        let ask = async |position| {
            let part = placement.fragment_at(position).unwrap_or(Part::Copy);
            (position, placement.call(position, part, PieceOperation::Have, Bytes::new()).await)
        };
        for (position, answer) in join_all(positions.map(ask)).await {
            let holder = &mut self.holders[position];
            match answer {
                Ok((Response::Held(parts), _)) => {
                    holder.copy = parts.contains(&Part::Copy);
                    holder.fragment =
                        placement.fragment_at(position).is_some_and(|it| parts.contains(&it));
                }
                missed => holder.missed = Some(missed.err().unwrap_or(Miss::Unexpected)),
            }
        }
    }

    /// Asks one holder whether it has the block, and the rest only if it does. Most blocks are new.
    async fn look_for_duplicate(&mut self) {
        let all = 0..self.holders.len();
        let Some(first) = all.clone().find(|position| self.placement.seems_up(*position)) else {
            return;
        };
        self.survey([first].into_iter()).await;
        if self.holders[first].fragment || self.holders[first].copy {
            self.survey(all.filter(|position| *position != first)).await;
        }
    }

    async fn send(&mut self, pieces: Vec<(usize, Part, Bytes)>) {
        let (placement, block_len, is_repair) = (&self.placement, self.block_len, self.is_repair);
        let put = async |(position, part, data): (usize, Part, Bytes)| {
            let sums = checksum::sums(placement.piece(part), 0, &data).into();
            (
                position,
                part,
                placement
                    .call(position, part, PieceOperation::Put { sums, block_len, is_repair }, data)
                    .await,
            )
        };
        for (position, part, answer) in join_all(pieces.into_iter().map(put)).await {
            let holder = &mut self.holders[position];
            match answer {
                Ok((Response::Done, _)) if part == Part::Copy => holder.copy = true,
                Ok((Response::Done, _)) => holder.fragment = true,
                missed => holder.missed = Some(missed.err().unwrap_or(Miss::Unexpected)),
            }
        }
    }

    async fn send_fragments(&mut self, block: &Block) {
        let fragments = self.placement.layout.encode(block.bytes()).into_iter().enumerate();
        let lacking = fragments.filter(|(slot, _)| !self.holders[*slot].fragment);
        self.send(lacking.map(|(slot, data)| (slot, Part::Fragment(slot as u8), data)).collect())
            .await;
    }

    /// Sends complete copies to holders in order, and returns whether m+1 now have one.
    async fn send_copies(&mut self, block: &Block) -> bool {
        while let wanted @ 1.. = (self.placement.tolerance + 1).saturating_sub(self.copies()) {
            let free =
                self.holders.iter().enumerate().filter(|(_, it)| !it.copy && it.missed.is_none());
            let mut free: Vec<usize> = free.map(|(position, _)| position).collect();
            if free.len() < wanted {
                return false;
            }
            // Suspected nodes fail at once, so trying them first shows early whether enough others are left.
            let suspects: Vec<_> =
                free.extract_if(.., |position| !self.placement.seems_up(*position)).collect();
            let chosen = if suspects.is_empty() { &free[..wanted] } else { &suspects[..] };
            self.send(
                chosen
                    .iter()
                    .map(|position| (*position, Part::Copy, block.bytes().clone()))
                    .collect(),
            )
            .await;
        }
        true
    }

    fn has_met(&self, is_it: impl Fn(&Miss) -> bool) -> bool {
        self.holders.iter().filter_map(|holder| holder.missed.as_ref()).any(is_it)
    }

    fn failures(&self, counts: impl Fn(&Miss) -> bool) -> Failures {
        let mut failures = Failures::default();
        for (node, holder) in self.placement.holders.iter().zip(&self.holders) {
            holder
                .missed
                .iter()
                .filter(|miss| counts(miss))
                .for_each(|miss| failures.note(*node, miss));
        }
        failures
    }
}

impl Blocks<'_> {
    pub(crate) async fn put(self, block: &Block, is_repair: bool) -> Result<(), Error> {
        let (deadline, start) = (self.router.deadline(), Instant::now());
        loop {
            let mut attempt = Attempt::new(self, block.reference(), is_repair, deadline)?;
            if block.bytes().len() >= ASK_FIRST_BYTES {
                attempt.look_for_duplicate().await;
            }
            if !attempt.is_coded() && attempt.can_code() {
                attempt.send_fragments(block).await;
            }
            if attempt.is_coded() {
                return Ok(());
            }
            if attempt.placement.is_outdated() {
                continue;
            }
            if attempt.has_met(|miss| matches!(miss, Miss::Quota)) {
                return Err(Error::Quota(self.info.name.clone()));
            }
            if attempt.has_met(|miss| matches!(miss, Miss::NotYet))
                && start.elapsed() < MAP_LAG
                && self.router.pause(RETRY_PAUSE, deadline).await
            {
                continue;
            }
            if attempt.send_copies(block).await {
                return Ok(());
            }
            if attempt.has_met(|miss| matches!(miss, Miss::Quota)) {
                return Err(Error::Quota(self.info.name.clone()));
            }
            let (holders, needed) = (attempt.holders.len(), self.info.code.m() + 1);
            let full = attempt.failures(|miss| matches!(miss, Miss::Full));
            if holders - full.count() < needed {
                return Err(Error::Full(full));
            }
            if !self.router.pause(RETRY_PAUSE, deadline).await {
                let failures = attempt.failures(|_| true);
                let (what, reached) = ("storing a block".to_owned(), holders - failures.count());
                return Err(Error::NoQuorum { what, needed, reached, failures });
            }
        }
    }

    /// Recodes a block of which `me` has a complete copy, if its holders are up and `me` is the first holder
    /// with a copy. Returns whether enough fragments are now in place and intact.
    pub async fn recode(self, block: BlockRef, me: NodeId) -> Result<bool, Error> {
        let mut attempt = Attempt::new(self, block, true, self.router.deadline())?;
        if !attempt.can_code() {
            return Ok(false);
        }
        attempt.survey(0..attempt.holders.len()).await;
        let first_copy = attempt.holders.iter().position(|holder| holder.copy);
        let my_turn = first_copy.is_none_or(|position| attempt.placement.holders[position] == me);
        if !attempt.is_coded() && attempt.can_code() && my_turn {
            attempt.send_fragments(&self.read_whole(block).await?).await;
        }
        Ok(attempt.is_coded())
    }
}
