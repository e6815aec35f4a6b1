//! What a session knows of its file, and what it has yet to commit.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use weftfs_kvstore::Version;

use super::locking::Locks;
use crate::content::{Content, Draft, View};
use crate::error::Result;
use crate::format::Iblock;
use crate::records::Versioned;
use crate::{Attr, AttrChanges, Error, Generation, Timestamp};

pub(super) struct Pending {
    pub draft: Draft,
    /// Whether it has appends, and so nothing else.
    pub appends: bool,
    /// Whether its commit clears the set-id bits.
    pub unprivileged: bool,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    /// Made with it. Only a draft that is being committed has any.
    pub changes: AttrChanges,
    /// Likewise, the number of the version that it leaves.
    pub version: Option<u64>,
}

/// Writes that were acknowledged, or may have been made, and are lost.
#[derive(Clone, Default)]
pub(super) struct Failures {
    /// Handles keep the count that they have reported.
    pub count: u64,
    pub last: Option<Error>,
    /// The count after the last loss of locks, from which older handles never recover.
    pub fenced: u64,
}

pub(crate) struct State {
    /// Of the iblock that `base` is from. `None` until one has been read.
    version: Option<Version>,
    pub(super) base: Arc<Content>,
    mtime: Timestamp,
    ctime: Timestamp,
    pub(super) pending: Option<Pending>,
    pub(super) generation: Generation,
    /// The stamp of the content that `generation` stands for.
    stamp: Option<u64>,
    pub(super) failures: Failures,
    pub(super) locks: Locks,
}

/// What others may know of a session without waiting for it.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    version: Version,
    pub stamp: u64,
    size: u64,
    allocated: u64,
    mtime: Timestamp,
    ctime: Timestamp,
    pub generation: Generation,
    pub weight_bytes: usize,
    pub is_dirty: bool,
    pub has_locks: bool,
    pub failures: u64,
}

impl Summary {
    /// Lays the session's view over attributes from `iblock`. A session that is over matters only
    /// to a read that was overtaken by its last commit.
    pub fn shade(&self, attr: &mut Attr, iblock: &Versioned<Iblock>, is_over: bool) {
        let differs = self.is_dirty || iblock.content.stamp != self.stamp;
        if differs && (!is_over || iblock.version < self.version) {
            (attr.size, attr.allocated, attr.mtime) = (self.size, self.allocated, self.mtime);
            attr.ctime = attr.ctime.max(self.ctime);
        }
    }
}

impl State {
    /// It continues the generation of the session before, if the content turns out the same.
    pub(super) fn new(before: Option<Summary>) -> Self {
        Self {
            version: None,
            base: Content::inline(Bytes::new()).into(),
            mtime: Timestamp::default(),
            ctime: Timestamp::default(),
            pending: None,
            generation: before.map_or(Generation(0), |before| before.generation),
            stamp: before.map(|before| before.stamp),
            failures: Failures::default(),
            locks: Locks::default(),
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.pending.as_ref().map_or(self.base.size, |pending| pending.draft.size(&self.base))
    }

    pub(super) fn view(&self, range: Range<u64>, limit: usize) -> View {
        match &self.pending {
            Some(pending) => pending.draft.view(&self.base, range, limit),
            None => View::of(self.base.clone(), range),
        }
    }

    /// Moves onto the content of `latest`, and keeps the draft over it. `unique` names the new
    /// generation, if that is other content.
    pub(super) fn catch_up(&mut self, latest: &Versioned<Iblock>, unique: u64) -> Result<()> {
        if self.stamp != Some(latest.content.stamp) {
            self.generation = Generation(unique);
            if let Some(pending) = self.pending.as_mut().filter(|pending| pending.appends) {
                pending.draft.move_appends(self.base.size, latest.content.size)?;
            }
        }
        self.stand_on(latest);
        Ok(())
    }

    pub(super) fn stand_on(&mut self, iblock: &Versioned<Iblock>) {
        (self.version, self.stamp) = (Some(iblock.version), Some(iblock.content.stamp));
        (self.base, self.mtime, self.ctime) = (iblock.content.clone(), iblock.mtime, iblock.ctime);
    }

    /// Gives up the draft. A commit of it may or may not have been applied, so it can't be retried.
    pub(super) fn fail(&mut self, error: &Error, unique: u64) {
        self.pending = None;
        self.generation = Generation(unique);
        self.failures.count += 1;
        self.failures.last = Some(error.clone());
        if *error == Error::LockLost {
            self.failures.fenced = self.failures.count;
        }
    }

    pub fn is_dirty(&self) -> bool {
        self.pending.is_some()
    }

    /// Whether its draft is the first content of a new file.
    pub fn is_filling(&self) -> bool {
        self.is_dirty() && self.base.stamp == 0
    }

    /// Before a commit for a `close`, which may leave a version.
    pub(super) fn expect_no_more(&mut self, version: Option<u64>) {
        if let Some(pending) = &mut self.pending {
            (pending.draft.is_last, pending.version) = (true, version);
        }
    }

    /// Moves the draft's ctime on, and sets its mtime.
    pub fn touch(&mut self, mtime: Option<Timestamp>) {
        if let Some(pending) = &mut self.pending {
            (pending.mtime, pending.ctime) = (mtime.unwrap_or(pending.mtime), Timestamp::now());
        }
    }

    pub fn set_mtime(&mut self, mtime: Timestamp) {
        self.mtime = mtime;
        if let Some(pending) = &mut self.pending {
            pending.mtime = mtime;
        }
    }

    pub(super) fn summary(&self) -> Option<Summary> {
        let (base, pending) = (&self.base, self.pending.as_ref());
        Some(Summary {
            version: self.version?,
            stamp: base.stamp,
            size: self.size(),
            allocated: pending.map_or_else(|| base.allocated(), |it| it.draft.allocated(base)),
            mtime: pending.map_or(self.mtime, |pending| pending.mtime),
            ctime: pending.map_or(self.ctime, |pending| pending.ctime),
            generation: self.generation,
            weight_bytes: pending.map_or(0, |pending| pending.draft.weight_bytes()),
            is_dirty: pending.is_some(),
            has_locks: !self.locks.own.is_empty() || self.locks.reservation.is_held,
            failures: self.failures.count,
        })
    }
}
