//! Following what a volume's batches announce.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use super::group::ATTEMPT;
use super::{Client, Volume};
use crate::ids::{GroupId, VolumeId};
use crate::past::PastQuery;
use crate::records::{Answer, Operation, Query};
use crate::{Error, RecordStore};

const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// How far a [`Feed`] has been read. It is written as text without spaces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor {
    volume: VolumeId,
    /// An index of each partition's log.
    indexes: Vec<u64>,
}

/// The bytes of one [`Batch::announce`](crate::Batch::announce).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Announcement {
    /// Those of one partition are in the order of their batches.
    pub partition: u16,
    /// What was announced.
    pub bytes: Bytes,
    index: u64,
}

/// The announcements of a volume from some point on. The nodes keep the latest in memory.
pub struct Feed {
    client: Client,
    fetched: Cursor,
    news: Arc<Notify>,
    _listeners: JoinSet<()>,
}

impl Cursor {
    /// Moves it past one, and all before that in its partition.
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
    /// From just after `cursor`, or from now. An eventual volume has none.
    pub async fn feed(&self, cursor: Option<Cursor>) -> Result<Feed, Error> {
        self.needs_log("watching")?;
        let client = Client { leases: None, ..self.client.clone() };
        let groups = (0..self.partitions()).map(|partition| GroupId { volume: self.id, partition });
        let indexes = try_join_all(groups.clone().map(|group| client.last_index(group))).await?;
        let (news, mut listeners) = (Arc::new(Notify::new()), JoinSet::new());
        for (group, index) in groups.zip(&indexes) {
            listeners.spawn(listen(client.clone(), group, *index, news.clone()));
        }
        let fetched = match cursor {
            Some(it) if (it.volume, it.indexes.len()) != (self.id, indexes.len()) => {
                return Err(Error::OtherCursor);
            }
            cursor => cursor.unwrap_or(Cursor { volume: self.id, indexes }),
        };
        Ok(Feed { client, fetched, news, _listeners: listeners })
    }
}

impl Client {
    async fn last_index(&self, group: GroupId) -> Result<u64, Error> {
        let read = Operation::Read(Query::Get(Vec::new()));
        match self.ask(group, read, self.deadline()).await?.0 {
            Answer::Values(_, index) => Ok(index),
            _ => Err(Error::BadAnswer(group.to_string())),
        }
    }
}

/// It only says when to fetch, so it may miss some.
async fn listen(client: Client, group: GroupId, mut after: u64, news: Arc<Notify>) {
    loop {
        let watch = Operation::Watch { prefix: Bytes::new(), after };
        match client.ask(group, watch, client.deadline() + ATTEMPT).await {
            Ok((Answer::Changes(changes, through), _)) => {
                after = through;
                if !changes.is_empty() {
                    news.notify_one();
                }
            }
            _ => {
                tokio::time::sleep(LONGEST_WAIT).await;
                after = client.last_index(group).await.unwrap_or(after);
            }
        }
    }
}

impl Feed {
    /// Just after all that has been fetched.
    pub fn cursor(&self) -> &Cursor {
        &self.fetched
    }

    /// All that has not been fetched and was acknowledged before the call, and perhaps more. It fails
    /// with [`Error::CursorTooOld`] rather than leave one out.
    pub async fn fetch(&mut self) -> Result<Vec<Announcement>, Error> {
        let (client, volume) = (&self.client, self.fetched.volume);
        let fetch = async |(&start, partition): (&u64, u16)| {
            let (group, mut after, mut found) = (GroupId { volume, partition }, start, Vec::new());
            loop {
                let (changes, through, more) = match client
                    .recall(group, PastQuery::Announced(after))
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
