//! A replica joining or leaving its partition.
//!
//! A new one copies another's registers, and with them its marks, from which the others' hints take
//! over. Where R+W>N it then reads enough others to have every acknowledged write. Only then does it
//! serve. One that leaves stops serving at once, and stays until the others have all that it wrote.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::handoff::{Mark, Peer};
use super::refill::Refill;
use super::replica::{Edits, Replica};
use super::shelf::named;
use super::tree::Tree;
use super::{Message, Named, Output, fill};
use crate::engine::keys::{self, Rack};
use crate::map::{ClusterMap, Row};
use crate::release::SECTIONS_LEVEL;
use crate::{MAX_KEY_BYTES, NodeError, NodeId};

const RETRY_TICKS: u32 = 10;
/// A donor that is silent for this long is passed over.
const PATIENCE_TICKS: u32 = 50;
const PURGE_KEYS: usize = 4096;

/// A place among a partition's registers, of which tombstones come last. A register that a write
/// takes back past this place comes with that write's hint.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Cursor {
    in_tombstones: bool,
    name: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fetch {
    /// Names the move, which the donor must know of.
    since: u64,
    from: Cursor,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stock {
    fetch: Fetch,
    registers: Vec<Named>,
    next: Option<Cursor>,
    /// The donor's, with one for itself.
    marks: BTreeMap<NodeId, Mark>,
}

struct Import {
    /// Those that are yet to be read. The first is being.
    donors: Vec<NodeId>,
    wanted: usize,
    from: Cursor,
    /// As of the first page of the first donor.
    marks: Option<BTreeMap<NodeId, Mark>>,
    has_first: bool,
    waited_ticks: u32,
}

#[derive(Default)]
pub(super) struct Seat {
    /// Names the move that is under way.
    since: Option<u64>,
    is_joining: bool,
    is_leaving: bool,
    import: Option<Import>,
}

impl Seat {
    /// Whether the replica has yet to get its first whole copy, and so can vouch for nothing.
    pub fn is_importing(&self) -> bool {
        self.import.as_ref().is_some_and(|import| !import.has_first)
    }

    /// Until an import has ended, a restart or another move begins it again from nothing.
    pub fn may_acknowledge(&self) -> bool {
        self.import.is_none()
    }
}

impl Replica {
    pub fn serves(&self) -> bool {
        !self.seat.is_leaving && self.seat.import.is_none()
    }

    /// The version that names the move, if this replica has done its part.
    pub fn moved(&self) -> Option<u64> {
        let is_done = match self.seat.is_leaving {
            true => self.stable() == self.progress.clock,
            false => self.seat.is_joining && self.seat.import.is_none(),
        };
        self.seat.since.filter(|_| is_done)
    }

    pub fn begin_refill(&mut self) {
        let durable = self.peers.iter().filter(|(_, peer)| !peer.is_in_memory);
        let durable: BTreeSet<_> = durable.map(|(node, _)| *node).collect();
        self.refill = Some(Refill::from(durable));
    }

    pub fn follow(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        let row = Row::from(self.shelf.group);
        let (since, is_first) = (map.moves.get(&row).map(|it| it.since), self.replicas.is_empty());
        let is_new_move =
            std::mem::replace(&mut self.seat.since, since) != since && since.is_some();
        (self.replicas, self.last_node) = (map.involved(row), map.last_node);
        self.repairs_gaps = map.feature_level() >= SECTIONS_LEVEL;
        self.seat.is_joining = map.joining(row, self.me).is_some();
        self.seat.is_leaving = map.seat_of(row, self.me).is_none();
        let is_anew = |node: &NodeId| is_new_move && map.joining(row, *node).is_some();
        self.peers.retain(|node, _| self.replicas.contains(node) && !is_anew(node));
        for node in self.replicas.iter().filter(|node| **node != self.me) {
            self.peers.entry(*node).or_insert_with(|| Peer::with(map.engine(*node)));
        }
        if is_first && since.is_none() && self.progress.clock == 0 {
            self.peers.values_mut().for_each(Peer::start_afresh);
        }
        self.refill.take_if(|it| it.keep_only(|node| self.peers.contains_key(&node)));
        if self.seat.is_leaving && std::mem::take(&mut self.progress.is_stocked) {
            self.store(&Edits::default(), Vec::new())?;
            self.shelf.engine.sync()?;
        }
        match (self.seat.is_joining && is_new_move, self.is_in_memory) {
            (true, true) => self.begin_refill(),
            (true, false) if !self.progress.is_stocked => self.begin_import(map)?,
            _ => {}
        }
        self.forget_removed_donors(map)
    }

    fn forget_removed_donors(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        if self.seat.import.as_ref().is_some_and(|it| map.is_removed(it.donors[0])) {
            self.pass_donor_over()?;
        }
        let Some(import) = &mut self.seat.import else { return Ok(()) };
        import.donors.retain(|node| !map.is_removed(*node));
        import.wanted = import.wanted.min(import.donors.len());
        if import.wanted == 0 { self.end_import() } else { Ok(()) }
    }

    fn pass_donor_over(&mut self) -> Result<(), NodeError> {
        let Some(import) = &mut self.seat.import else { return Ok(()) };
        import.donors.rotate_left(1);
        (import.from, import.waited_ticks) = Default::default();
        // Marks speak for one donor's registers only.
        if !import.has_first && import.marks.take().is_some() { self.wipe() } else { Ok(()) }
    }

    fn begin_import(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        let row = Row::from(self.shelf.group);
        let mut donors = map.before(row).to_vec();
        donors.retain(|node| !map.is_removed(*node) && map.engine(*node).is_durable());
        // One that leaves has no clients to serve.
        donors.sort_by_key(|node| map.seat_of(row, *node).is_some());
        let quorums = map.volumes.get(&row.volume).and_then(|it| it.info.quorums());
        let overlapping = quorums.filter(|it| it.r() + it.w() > it.n());
        let wanted = overlapping.map_or(1, |it| it.n() - it.w() + 1).min(donors.len());
        let (from, marks) = Default::default();
        self.seat.import =
            Some(Import { donors, wanted, from, marks, has_first: false, waited_ticks: 0 });
        self.wipe()?;
        if wanted == 0 { self.end_import() } else { Ok(()) }
    }

    /// The clock stays, so that no stamp is given twice.
    fn wipe(&mut self) -> Result<(), NodeError> {
        for range in self.shelf.racks() {
            let mut rest = Some(range);
            while let Some(range) = rest {
                rest = self.shelf.engine.purge(range, PURGE_KEYS)?;
            }
        }
        self.progress.marks.clear();
        self.tree = Tree::open(&self.shelf)?;
        self.store(&Edits::default(), Vec::new())
    }

    fn end_import(&mut self) -> Result<(), NodeError> {
        (self.seat.import, self.progress.is_stocked) = (None, true);
        self.store(&Edits::default(), Vec::new())?;
        self.shelf.engine.sync()
    }

    fn fetch(&self, out: &mut Output) {
        if let (Some(import), Some(since)) = (&self.seat.import, self.seat.since) {
            let fetch = Fetch { since, from: import.from.clone() };
            self.send(import.donors[0], Message::Fetch(fetch), out);
        }
    }

    pub fn fetch_if_due(&mut self, out: &mut Output) -> Result<(), NodeError> {
        let Some(import) = &mut self.seat.import else { return Ok(()) };
        import.waited_ticks += 1;
        let is_due = import.waited_ticks % RETRY_TICKS == 1;
        if import.waited_ticks > PATIENCE_TICKS {
            self.pass_donor_over()?;
        }
        if is_due {
            self.fetch(out);
        }
        Ok(())
    }

    pub fn stock_for(&self, fetch: Fetch, out: &mut Output) -> Result<Option<Message>, NodeError> {
        if self.seat.since != Some(fetch.since) || fetch.from.name.len() > MAX_KEY_BYTES {
            return Ok(None);
        }
        let Cursor { in_tombstones, name } = fetch.from.clone();
        let rack = if in_tombstones { Rack::Tombstones } else { Rack::Live };
        let end = keys::with_prefix(self.shelf.key(rack, &[])).end;
        let mut rest = self.shelf.engine.scan(self.shelf.key(rack, &[&name])..end).map(named);
        let registers = fill(rest.by_ref())?;
        let next = match rest.next().transpose()? {
            Some((name, _)) => Some(Cursor { in_tombstones, name }),
            None => (!in_tombstones).then(|| Cursor { in_tombstones: true, name: Bytes::new() }),
        };
        let mut marks = self.progress.marks.clone();
        marks.insert(self.me, Mark::complete(self.progress.clock));
        out.needs_sync = true;
        Ok(Some(Message::Stock(Stock { fetch, registers, next, marks })))
    }

    pub fn take_stock(
        &mut self,
        from: NodeId,
        stock: Stock,
        out: &mut Output,
    ) -> Result<(), NodeError> {
        let is_awaited = |it: &Import| {
            (it.donors[0], &it.from, self.seat.since)
                == (from, &stock.fetch.from, Some(stock.fetch.since))
        };
        if !self.seat.import.as_ref().is_some_and(is_awaited) || !self.accepts(&stock.registers) {
            return Ok(());
        }
        self.merge(&stock.registers)?;
        let Some(import) = &mut self.seat.import else { return Ok(()) };
        let marks = import.marks.get_or_insert(stock.marks);
        (import.from, import.waited_ticks) = (stock.next.clone().unwrap_or_default(), 1);
        if stock.next.is_none() {
            if !std::mem::replace(&mut import.has_first, true) {
                marks.remove(&self.me);
                self.progress.marks = std::mem::take(marks);
            }
            import.donors.remove(0);
            import.wanted -= 1;
            if import.wanted == 0 {
                return self.end_import();
            }
        }
        self.fetch(out);
        Ok(())
    }
}
