//! Following the changes under a path.
//!
//! Each batch announces what it does. The partitions' announcements are merged by their times, and one is
//! passed on only after a later fetch, which has all that was done before it began.

mod places;

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use weftfs_kv_client::{Announcement, Cursor};

use self::places::Places;
use super::tree::path_names;
use crate::error::Result;
use crate::format::{Notice, What, decode};
use crate::metadata::Metadata;
use crate::store::{Feed, Store};
use crate::{Ino, Kind, Timestamp};

/// Lets changes gather, as a fetch asks every partition.
const PAUSE: Duration = Duration::from_millis(20);

/// What an [`Event`] did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// The name was made, for a new inode or as a hard link.
    Create,
    /// New bytes were committed.
    Write,
    /// Attributes or extended attributes were set.
    Change,
    /// The name was removed, or replaced by a rename.
    Delete,
    /// It was renamed from this path. One of the two may be outside the watched path.
    Rename(PathBuf),
}

/// One change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What it did.
    pub action: Action,
    /// From the volume's top directory, as it was then.
    pub path: PathBuf,
    /// Which inode.
    pub ino: Ino,
    /// Its type.
    pub kind: Kind,
    /// By the clock of the mount that made it.
    pub time: Timestamp,
    /// A watch from here misses none after this. It repeats those that were committed with it, unless this is their last.
    pub cursor: Cursor,
}

/// From [`Maintenance::watch`](crate::Maintenance::watch). After an error it is of no more use.
pub struct Watch {
    metadata: Arc<Metadata>,
    top: Vec<Bytes>,
    feed: Box<dyn Feed>,
    cursor: Cursor,
    /// Just after the announcements that have left `pending`.
    passed: Cursor,
    /// Fetched and not yet passed on, in order.
    pending: VecDeque<(Announcement, Vec<Notice>)>,
    /// Events that the next call returns.
    ready: Vec<Event>,
    places: Places,
}

fn to_path(names: &[Bytes]) -> PathBuf {
    names.iter().map(|name| OsStr::from_bytes(name)).collect()
}

impl Watch {
    pub(crate) async fn start(
        metadata: Arc<Metadata>,
        store: &dyn Store,
        path: &Path,
        cursor: Option<Cursor>,
    ) -> Result<Self> {
        let (top, feed) = (path_names(path)?, store.feed(cursor).await?);
        let (cursor, pending, places) = (feed.cursor().clone(), VecDeque::new(), Places::default());
        let (passed, ready) = (cursor.clone(), Vec::new());
        let mut watch = Self { metadata, top, feed, cursor, passed, pending, ready, places };
        watch.fetch().await.map(|()| watch)
    }

    /// Just after all that [`Self::next`] has returned or passed over.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// The next changes, which may be none if all were elsewhere.
    pub async fn next(&mut self) -> Result<Vec<Event>> {
        tokio::time::sleep(PAUSE).await;
        while self.pending.is_empty() {
            self.feed.wait().await;
            self.fetch().await?;
        }
        let latest = self.pending.iter().flat_map(|(_, all)| all).map(|it| it.time).max();
        self.fetch().await?;
        self.places.make_room();
        let due = loop {
            let is_due = |(_, all): &(_, Vec<Notice>)| all.first().map(|it| it.time) <= latest;
            let due = self.pending.iter().rposition(is_due).map_or(0, |last| last + 1);
            self.places.look_ahead(self.pending.iter().flat_map(|(_, all)| all));
            let mut has_looked = false;
            for notice in self.pending.iter().take(due).flat_map(|(_, all)| all) {
                let ways = match &notice.what {
                    What::Written | What::Changed => [notice.ino; 2],
                    What::MovedFrom((from, _)) => [*from, notice.spot.0],
                    _ => [notice.spot.0; 2],
                };
                for ino in ways {
                    has_looked |= self.places.find(&self.metadata, ino).await?;
                }
            }
            if !has_looked {
                break due;
            }
            self.fetch().await?;
        };

        // A notice leaves `pending` only together with its event, so dropping this future loses none.
        for _ in 0..due {
            let (before, cursor) = (self.ready.len(), self.passed.clone());
            while let Some(notice) = self.pending[0].1.first().cloned() {
                let event = self.event(&notice, &cursor).await?;
                self.ready.extend(event);
                self.places.pass(&notice);
                self.pending[0].1.remove(0);
            }
            self.passed.pass(&self.pending[0].0);
            self.pending.pop_front();
            if let [.., last] = &mut self.ready[before..] {
                last.cursor = self.passed.clone();
            }
        }
        self.cursor = self.passed.clone();
        Ok(std::mem::take(&mut self.ready))
    }

    async fn fetch(&mut self) -> Result<()> {
        let mut partitions = BTreeMap::<u16, VecDeque<_>>::new();
        let new = self.feed.fetch().await?.into_iter();
        let new = new.map(|it| decode::<Vec<Notice>>(&it.bytes).map(|notices| (it, notices)));
        for one in self.pending.drain(..).chain(new.collect::<Result<Vec<_>>>()?) {
            partitions.entry(one.0.partition).or_default().push_back(one);
        }
        while let Some(first) = partitions
            .values_mut()
            .filter(|it| !it.is_empty())
            .min_by_key(|it| it[0].1.first().map(|it| it.time))
        {
            self.pending.extend(first.pop_front());
        }
        Ok(())
    }

    /// `None` if it is not under the path.
    async fn event(&mut self, notice: &Notice, cursor: &Cursor) -> Result<Option<Event>> {
        let (&Notice { ino, kind, links, time, .. }, top) = (notice, &self.top);
        let is_within = |path: &Vec<Bytes>| path.starts_with(top);
        let named = self.places.path(&notice.spot);
        let (action, path) = match &notice.what {
            What::Created | What::Linked => (Action::Create, named.filter(is_within)),
            What::Removed => (Action::Delete, named.filter(is_within)),
            What::MovedFrom(spot) => {
                let from = self.places.path(spot).unwrap_or_default();
                let matters = |path: &Vec<Bytes>| is_within(path) || top.starts_with(path);
                (Action::Rename(to_path(&from)), named.filter(|to| matters(to) || matters(&from)))
            }
            What::Written | What::Changed => {
                let path = match self.places.path_of(ino) {
                    _ if links == 0 => None,
                    Some(path) if is_within(&path) => Some(path),
                    Some(_) if links == 1 => None,
                    _ => self.places.search(&self.metadata, ino, top).await?,
                };
                (if notice.what == What::Written { Action::Write } else { Action::Change }, path)
            }
        };
        Ok(path.map(|path| Event {
            action,
            path: to_path(&path),
            ino,
            kind,
            time,
            cursor: cursor.clone(),
        }))
    }
}
