//! A replica joining or leaving its partition.
//!
//! A new replica **imports** the records and marks of a **donor**, an earlier replica, and hints continue
//! from those marks. Where R+W>N it then reads enough further donors to have every acknowledged write. Only
//! then does it serve. A leaving replica stops serving at once, and stays until the others have its writes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use weftfs_kv_core::map::{ClusterMap, PlacementGroup};
use weftfs_kv_core::release::SECTIONS_LEVEL;
use weftfs_kv_core::wire::eventual::{Cursor, Fetch, Mark, Message, Stock, fill};
use weftfs_kv_core::{MAX_KEY_BYTES, NodeError, NodeId};

use super::Output;
use super::handoff::Peer;
use super::refill::Refill;
use super::replica::{Edits, Replica};
use super::storage::named;
use super::tree::Tree;
use crate::engine::keys;
use crate::engine::keys::KeyKind;

const RETRY_TICKS: u32 = 10;
/// A donor that is silent for this long is moved to the end of the list.
const TIMEOUT_TICKS: u32 = 50;
const PURGE_KEYS: usize = 4096;

struct Import {
    /// The donors that are left to read. The first is the current one.
    donors: Vec<NodeId>,
    wanted: usize,
    from: Cursor,
    /// The first donor's marks, as of its first page.
    marks: Option<BTreeMap<NodeId, Mark>>,
    has_first: bool,
    waited_ticks: u32,
}

#[derive(Default)]
pub(super) struct Transition {
    /// The map version that identifies the move in progress.
    since: Option<u64>,
    is_joining: bool,
    is_leaving: bool,
    import: Option<Import>,
}

impl Transition {
    /// Whether the replica still lacks a complete copy from its first donor, so that its marks mean nothing.
    pub fn is_importing(&self) -> bool {
        self.import.as_ref().is_some_and(|import| !import.has_first)
    }

    /// False during an import, because a restart or another move would wipe the replica and begin again.
    pub fn may_acknowledge(&self) -> bool {
        self.import.is_none()
    }
}

impl Replica {
    pub fn serves(&self) -> bool {
        !self.slot.is_leaving && self.slot.import.is_none()
    }

    /// The map version that identifies the move, if this replica has done its part.
    pub fn moved(&self) -> Option<u64> {
        let is_done = match self.slot.is_leaving {
            true => self.stable() == self.progress.clock,
            false => self.slot.is_joining && self.slot.import.is_none(),
        };
        self.slot.since.filter(|_| is_done)
    }

    pub fn begin_refill(&mut self) {
        let durable = self.peers.iter().filter(|(_, peer)| !peer.is_in_memory);
        let durable: BTreeSet<_> = durable.map(|(node, _)| *node).collect();
        self.refill = Some(Refill::from(durable));
    }

    pub fn follow(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        let pg = PlacementGroup::from(self.storage.group);
        let (since, is_first) = (map.moves.get(&pg).map(|it| it.since), self.replicas.is_empty());
        let is_new_move =
            std::mem::replace(&mut self.slot.since, since) != since && since.is_some();
        (self.replicas, self.last_node) = (map.involved(pg), map.last_node);
        self.repairs_gaps = map.feature_level() >= SECTIONS_LEVEL;
        self.slot.is_joining = map.joining(pg, self.me).is_some();
        self.slot.is_leaving = map.slot_of(pg, self.me).is_none();
        let is_anew = |node: &NodeId| is_new_move && map.joining(pg, *node).is_some();
        self.peers.retain(|node, _| self.replicas.contains(node) && !is_anew(node));
        for node in self.replicas.iter().filter(|node| **node != self.me) {
            self.peers.entry(*node).or_insert_with(|| Peer::with(map.engine(*node)));
        }
        if is_first && since.is_none() && self.progress.clock == 0 {
            self.peers.values_mut().for_each(Peer::start_afresh);
        }
        self.refill.take_if(|it| it.keep_only(|node| self.peers.contains_key(&node)));
        if self.slot.is_leaving && std::mem::take(&mut self.progress.has_imported) {
            self.store(&Edits::default(), Vec::new())?;
            self.storage.engine.sync()?;
        }
        match (self.slot.is_joining && is_new_move, self.is_in_memory) {
            (true, true) => self.begin_refill(),
            (true, false) if !self.progress.has_imported => self.begin_import(map)?,
            _ => {}
        }
        self.forget_removed_donors(map)
    }

    fn forget_removed_donors(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        if self.slot.import.as_ref().is_some_and(|it| map.is_removed(it.donors[0])) {
            self.pass_donor_over()?;
        }
        let Some(import) = &mut self.slot.import else { return Ok(()) };
        import.donors.retain(|node| !map.is_removed(*node));
        import.wanted = import.wanted.min(import.donors.len());
        if import.wanted == 0 { self.end_import() } else { Ok(()) }
    }

    fn pass_donor_over(&mut self) -> Result<(), NodeError> {
        let Some(import) = &mut self.slot.import else { return Ok(()) };
        import.donors.rotate_left(1);
        (import.from, import.waited_ticks) = Default::default();
        // The marks are valid only with the same donor's records, so discard a partial first copy.
        if !import.has_first && import.marks.take().is_some() { self.wipe() } else { Ok(()) }
    }

    fn begin_import(&mut self, map: &ClusterMap) -> Result<(), NodeError> {
        let pg = PlacementGroup::from(self.storage.group);
        let mut donors = map.before(pg).to_vec();
        donors.retain(|node| !map.is_removed(*node) && map.engine(*node).is_durable());
        // Prefer a donor that is leaving, because it has no clients to serve.
        donors.sort_by_key(|node| map.slot_of(pg, *node).is_some());
        let quorums = map.volumes.get(&pg.volume).and_then(|it| it.info.quorums());
        let overlapping = quorums.filter(|it| it.r() + it.w() > it.n());
        let wanted = overlapping.map_or(1, |it| it.n() - it.w() + 1).min(donors.len());
        let (from, marks) = Default::default();
        self.slot.import =
            Some(Import { donors, wanted, from, marks, has_first: false, waited_ticks: 0 });
        self.wipe()?;
        if wanted == 0 { self.end_import() } else { Ok(()) }
    }

    /// Deletes all of the replica's data. The clock stays, so that no stamp is issued twice.
    fn wipe(&mut self) -> Result<(), NodeError> {
        for range in self.storage.key_ranges() {
            let mut rest = Some(range);
            while let Some(range) = rest {
                rest = self.storage.engine.purge(range, PURGE_KEYS)?;
            }
        }
        self.progress.marks.clear();
        self.tree = Tree::open(&self.storage)?;
        self.store(&Edits::default(), Vec::new())
    }

    fn end_import(&mut self) -> Result<(), NodeError> {
        (self.slot.import, self.progress.has_imported) = (None, true);
        self.store(&Edits::default(), Vec::new())?;
        self.storage.engine.sync()
    }

    fn fetch(&self, out: &mut Output) {
        if let (Some(import), Some(since)) = (&self.slot.import, self.slot.since) {
            let fetch = Fetch { since, from: import.from.clone() };
            self.send(import.donors[0], Message::Fetch(fetch), out);
        }
    }

    pub fn fetch_if_due(&mut self, out: &mut Output) -> Result<(), NodeError> {
        let Some(import) = &mut self.slot.import else { return Ok(()) };
        import.waited_ticks += 1;
        let is_due = import.waited_ticks % RETRY_TICKS == 1;
        if import.waited_ticks > TIMEOUT_TICKS {
            self.pass_donor_over()?;
        }
        if is_due {
            self.fetch(out);
        }
        Ok(())
    }

    pub fn stock_for(&self, fetch: Fetch, out: &mut Output) -> Result<Option<Message>, NodeError> {
        if self.slot.since != Some(fetch.since) || fetch.from.name.len() > MAX_KEY_BYTES {
            return Ok(None);
        }
        let Cursor { in_tombstones, name } = fetch.from.clone();
        let kind = if in_tombstones { KeyKind::Tombstones } else { KeyKind::Live };
        let end = keys::with_prefix(self.storage.key(kind, &[])).end;
        let mut rest = self.storage.engine.scan(self.storage.key(kind, &[&name])..end).map(named);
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
            (it.donors[0], &it.from, self.slot.since)
                == (from, &stock.fetch.from, Some(stock.fetch.since))
        };
        if !self.slot.import.as_ref().is_some_and(is_awaited) || !self.accepts(&stock.registers) {
            return Ok(());
        }
        self.merge(&stock.registers)?;
        let Some(import) = &mut self.slot.import else { return Ok(()) };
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
