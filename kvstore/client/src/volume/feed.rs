//! A volume's **feed**: the announcements that its batches pass to watchers, read from a cursor.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use weftfs_kv_core::Error;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::wire::history::HistoryQuery;
use weftfs_kv_core::wire::raft::{Answer, Operation};

use super::Volume;
use crate::connection::Connection;
use crate::router::ATTEMPT;

const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// How far a [`Feed`] has been read. It is written as text without spaces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor {
    volume: VolumeId,
    /// The position in each partition's log.
    indexes: Vec<u64>,
}

/// The bytes of one [`Batch::announce`](weftfs_kv_core::Batch::announce).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Announcement {
    /// The partition. Its announcements come in the order of their batches.
    pub partition: u16,
    /// What was announced.
    pub bytes: Bytes,
    index: u64,
}

/// The announcements of a volume from some point on. The nodes keep the latest in memory.
pub struct Feed {
    connection: Connection,
    fetched: Cursor,
    news: Arc<Notify>,
    _listeners: JoinSet<()>,
}

impl Announcement {
    /// For a feed that stands in for a cluster's. `index` is the position in the partition's log.
    #[doc(hidden)]
    pub fn new(partition: u16, index: u64, bytes: Bytes) -> Self {
        Self { partition, bytes, index }
    }
}

impl Cursor {
    /// Advances the cursor past `announcement`, and all earlier ones of its partition.
    pub fn pass(&mut self, announcement: &Announcement) {
        if let Some(index) = self.indexes.get_mut(usize::from(announcement.partition)) {
            *index = announcement.index;
        }
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.volume.0)?;
        self.indexes.iter().try_for_each(|index| write!(f, ".{index:x}"))
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let mut numbers = text.split('.').map(|part| u64::from_str_radix(part, 16).ok());
            let volume = VolumeId(numbers.next()??.try_into().ok()?);
            Some(Self { volume, indexes: numbers.collect::<Option<_>>()? })
        };
        parse().ok_or("give the cursor of a line that a watch has printed")
    }
}

impl Volume {
    /// Opens the feed just after `cursor`, or from now. Fails on an eventual volume, which has no feed.
    pub async fn feed(&self, cursor: Option<Cursor>) -> Result<Feed, Error> {
        self.needs_log("watching")?;
        let (connection, groups) = (self.connection.clone(), self.partitions.all());
        let indexes =
            try_join_all(groups.clone().map(|group| connection.raft().last_index(group))).await?;
        let (news, mut listeners) = (Arc::new(Notify::new()), JoinSet::new());
        for (group, index) in groups.zip(&indexes) {
            listeners.spawn(listen(connection.clone(), group, *index, news.clone()));
        }
        let fetched = match cursor {
            Some(it) if (it.volume, it.indexes.len()) != (self.id(), indexes.len()) => {
                return Err(Error::OtherCursor);
            }
            cursor => cursor.unwrap_or(Cursor { volume: self.id(), indexes }),
        };
        Ok(Feed { connection, fetched, news, _listeners: listeners })
    }
}

/// Notifies `news` when a partition changes. That only prompts a fetch, so a missed change is harmless.
async fn listen(connection: Connection, group: GroupId, mut after: u64, news: Arc<Notify>) {
    loop {
        let watch = Operation::Watch { prefix: Bytes::new(), after };
        match connection.raft().ask(group, watch, connection.router.deadline() + ATTEMPT).await {
            Ok((Answer::Changes(changes, through), _)) => {
                after = through;
                if !changes.is_empty() {
                    news.notify_one();
                }
            }
            _ => {
                tokio::time::sleep(LONGEST_WAIT).await;
                after = connection.raft().last_index(group).await.unwrap_or(after);
            }
        }
    }
}

impl Feed {
    /// The position just after everything that has been fetched.
    pub fn cursor(&self) -> &Cursor {
        &self.fetched
    }

    /// Returns every unfetched announcement that was acknowledged before the call, and perhaps later ones. It
    /// fails with [`Error::CursorTooOld`] rather than leave one out.
    pub async fn fetch(&mut self) -> Result<Vec<Announcement>, Error> {
        let (raft, volume) = (self.connection.raft(), self.fetched.volume);
        let fetch = async |(&start, partition): (&u64, u16)| {
            let (group, mut after, mut found) = (GroupId { volume, partition }, start, Vec::new());
            loop {
                let (changes, through, more) = match raft
                    .read_history(group, HistoryQuery::Announced(after))
                    .await?
                {
                    Answer::Announced { changes, through, more } if !more || through > after => {
                        (changes, through, more)
                    }
                    Answer::Forgotten => return Err(Error::CursorTooOld),
                    _ => return Err(Error::BadAnswer(group.to_string())),
                };
                found.extend(changes.into_iter().filter_map(|it| {
                    Some(Announcement { partition, index: it.index, bytes: it.value? })
                }));
                after = through;
                if !more {
                    return Ok((found, after));
                }
            }
        };
        let each = try_join_all(self.fetched.indexes.iter().zip(0..).map(fetch)).await?;
        let found: Vec<Vec<_>>;
        (found, self.fetched.indexes) = each.into_iter().unzip();
        Ok(found.concat())
    }

    /// Waits until there may be something to fetch.
    pub async fn wait(&self) {
        let _ = tokio::time::timeout(LONGEST_WAIT, self.news.notified()).await;
    }
}
