//! The rules for what a client may conclude from the holders' answers, without I/O.
//!
//! Every finished operation has left its tag, or a higher one, on a quorum, so all but n − quorum of any
//! answers are at or above it. That gives a **floor**: of a quorum's answers, the k-th highest. A read may
//! return any tag from the floor up that it can decode, once a quorum is at or above that tag. So a holder
//! needs no list of old tags, only its highest.
//!
//! A client that has seen a quorum reach a tag may tell holders that it is **settled**. A reader that hears
//! this needs neither a quorum's answers nor a write-back.

use weftfs_kv_core::register_code::Thresholds;
use weftfs_kv_core::wire::register::Tag;

/// What one holder has on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Sighting {
    pub tag: Tag,
    /// Whether the answer included the holder's intact element, so that it can be used for decoding.
    pub has_element: bool,
    pub is_settled: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Tally {
    thresholds: Thresholds,
    /// Each slot's answer, if it has given one.
    seen: Vec<Option<Sighting>>,
}

impl Tally {
    pub fn new(thresholds: Thresholds) -> Self {
        Self { thresholds, seen: vec![None; thresholds.holders] }
    }

    pub fn note(&mut self, slot: usize, sighting: Sighting) {
        self.seen[slot] = Some(sighting);
    }

    fn sightings(&self) -> impl Iterator<Item = &Sighting> {
        self.seen.iter().flatten()
    }

    pub fn answers(&self) -> usize {
        self.sightings().count()
    }

    /// A tag for `writer` above that of every finished operation, once a quorum has answered.
    pub fn next_tag(&self, writer: u64) -> Option<Tag> {
        let highest = self.sightings().map(|it| it.tag.number).max()?;
        (self.answers() >= self.thresholds.quorum).then_some(Tag { number: highest + 1, writer })
    }

    /// The tags that can be decoded and are not stale, the highest first.
    fn candidates(&self) -> impl Iterator<Item = Tag> {
        let mut tags: Vec<_> = self.sightings().map(|it| it.tag).collect();
        tags.sort_unstable();
        let elements =
            |tag: Tag| self.sightings().filter(|it| it.tag == tag && it.has_element).count();
        let from_floor = tags.into_iter().skip(self.thresholds.witnesses() - 1);
        from_floor.rev().filter(move |tag| elements(*tag) >= self.thresholds.dimension)
    }

    /// A tag that may be returned once it is settled.
    pub fn readable(&self) -> Option<Tag> {
        self.candidates().next()
    }

    /// A tag that may be returned without a write-back.
    pub fn readable_as_it_is(&self) -> Option<Tag> {
        self.candidates().find(|tag| self.is_settled(*tag))
    }

    /// Whether a quorum is known to be at or above `tag`.
    pub fn is_settled(&self, tag: Tag) -> bool {
        let reached = || self.sightings().filter(|it| it.tag >= tag);
        tag == Tag::NONE
            || reached().count() >= self.thresholds.quorum
            || reached().any(|it| it.is_settled)
    }

    /// Whether the holder of `slot` is known to be at or above `tag`.
    pub fn has_reached(&self, slot: usize, tag: Tag) -> bool {
        self.seen[slot].is_some_and(|it| it.tag >= tag)
    }
}
