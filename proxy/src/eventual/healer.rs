//! The task that checks marked inodes, mends them, and clears their marks. One mount runs it.
//!
//! Its reads are not of one instant, and other mounts go on meanwhile. So a mend is made only when
//! the same is found again after a while. While a replica is away it mends what it can see, and
//! clears nothing.

use std::collections::{BTreeMap, HashMap};
use std::sync::Weak;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use weftfs_kvstore::{Batch, Key, Reach, RecordStore, Version, Volume};

use super::mending::{Finding, LOST_AND_FOUND};
use super::survey::Survey;
use crate::error::Result;
use crate::format::keys::{self, Place};
use crate::format::to_bytes;
use crate::local::Local;
use crate::{Error, Ino, Kind, NewInode, lease};

const MARKS_AT_ONCE: u32 = 512;
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// How long a clash must last, and the pause while there is one.
const CLASH_PATIENCE: Duration = Duration::from_millis(250);
/// Long enough for the mount that makes the change to give up on two replicas.
const HALF_DONE_PATIENCE: Duration = Duration::from_secs(10);
const MAX_SUSPECTS: usize = 1 << 16;
/// Most findings are of a change in progress, and are never made again.
const FORGET_AFTER: Duration = Duration::from_secs(600);
/// Marks that can't be cleared are met again and again, in at most one part in this of the time.
const DEGRADED_SHARE: u32 = 10;

/// The marks of one inode in one page.
#[derive(Default)]
struct Marked {
    marks: Vec<(Key, Version)>,
    places: Vec<Place>,
}

struct Healer {
    volume: Volume,
    /// The hash of each finding, which names the versions that it is about, and when it was first made.
    suspects: HashMap<blake3::Hash, Instant>,
    /// Where each partition's next page of marks starts.
    cursors: HashMap<u16, Vec<u8>>,
    has_found: bool,
}

pub(crate) async fn heal(local: Weak<Local>, volume: Volume) {
    let (suspects, cursors) = Default::default();
    let (mut healer, mut pause) =
        (Healer { volume, suspects, cursors, has_found: false }, IDLE_PAUSE);
    loop {
        sleep(pause).await;
        let Some(local) = local.upgrade() else { return };
        pause = healer.round(&local).await.unwrap_or_else(|error| {
            tracing::debug!("cannot check changed files: {error}");
            IDLE_PAUSE
        });
    }
}

impl Healer {
    /// Returns how long to wait before the next.
    async fn round(&mut self, local: &Local) -> Result<Duration> {
        self.suspects.retain(|_, since| since.elapsed() < FORGET_AFTER);
        if !lease::is_first(local.id, &*local.background).await? {
            return Ok(IDLE_PAUSE);
        }
        let mut degraded = Duration::ZERO;
        self.has_found = false;
        for partition in 0..self.volume.partitions() {
            // Most rounds find no mark, which one replica can tell.
            if self
                .volume
                .scan(&keys::marks(partition), &[], 1)
                .await
                .is_ok_and(|it| it.records.is_empty())
            {
                continue;
            }
            let mut more = Ok(true);
            let mut cursor = Vec::new();
            while more == Ok(true) {
                cursor = self.cursors.get(&partition).cloned().unwrap_or_default();
                more = self.page(local, partition, Reach::All).await;
            }
            if more.is_err() {
                self.cursors.insert(partition, cursor);
                let start = Instant::now();
                if let Err(error) = self.page(local, partition, Reach::Reachable).await {
                    tracing::debug!("cannot check changed files: {error}");
                }
                degraded += start.elapsed().min(IDLE_PAUSE / 4);
            }
        }
        Ok((degraded * DEGRADED_SHARE).max(if self.has_found {
            CLASH_PATIENCE
        } else {
            IDLE_PAUSE
        }))
    }

    /// Returns whether there are more.
    async fn page(&mut self, local: &Local, partition: u16, reach: Reach) -> Result<bool> {
        let (volume, prefix) = (self.volume.with_reach(reach), keys::marks(partition));
        let cursor = self.cursors.entry(partition).or_default();
        let page = volume.scan(&prefix, cursor, MARKS_AT_ONCE).await?;
        let last = page.records.last().and_then(|(name, _)| name.get(prefix.name.len()..));
        *cursor = last.filter(|_| page.more).map(|last| [last, &[0]].concat()).unwrap_or_default();
        let mut inodes = BTreeMap::<Ino, Marked>::new();
        for (name, record) in page.records {
            let key = Key::new(partition, name);
            let Some((ino, place)) = keys::marked(&key) else { continue };
            let marked = inodes.entry(ino).or_default();
            marked.marks.push((key, record.version));
            marked.places.extend(place);
        }

        let mut survey = Survey::new(&volume, reach == Reach::All);
        let places = inodes.values().flat_map(|marked| marked.places.clone()).collect();
        survey.prepare(&inodes.keys().copied().collect(), places).await?;
        let mut clearing = Batch::default();
        for (ino, Marked { marks, places }) in inodes {
            match survey.check(ino, &places).await {
                Ok(None) if survey.is_complete => {
                    marks.into_iter().for_each(|(key, version)| _ = clearing.discard(key, version));
                }
                Ok(None | Some(Finding::Undecided)) => {}
                Ok(Some(finding)) => self.suspect(local, finding).await?,
                Err(error @ (Error::Cluster(_) | Error::Lost(_))) => return Err(error),
                Err(error) => tracing::debug!("cannot check {ino}: {error}"),
            }
        }
        let _ = volume.commit(clearing).await?;
        Ok(page.more)
    }

    async fn suspect(&mut self, local: &Local, finding: Finding) -> Result<()> {
        let hash = blake3::hash(&to_bytes(&finding));
        let is_half_done = matches!(finding, Finding::HalfDone(_));
        let patience = if is_half_done { HALF_DONE_PATIENCE } else { CLASH_PATIENCE };
        self.has_found |= !is_half_done;
        if self.suspects.get(&hash).is_none_or(|since| since.elapsed() < patience) {
            if self.suspects.len() < MAX_SUSPECTS {
                self.suspects.entry(hash).or_insert_with(Instant::now);
            }
            return Ok(());
        }
        self.suspects.remove(&hash);
        match finding {
            // After a conflict the next round looks again.
            Finding::Clash(batch) | Finding::HalfDone(batch) => {
                _ = local.background.commit(batch).await?
            }
            Finding::NoRefuge(..) => make_refuge(local).await?,
            Finding::Undecided => {}
        }
        Ok(())
    }
}

/// It is closed to others, as the directories that its files came from may have been.
pub(crate) async fn make_refuge(local: &Local) -> Result<()> {
    let top = local.iblock(Ino::ROOT).await?;
    let new = NewInode::new(Kind::Directory, 0o700, top.uid, top.gid);
    match local.make(Ino::ROOT, LOST_AND_FOUND.into(), new).await {
        Ok(_) | Err(Error::Exists) => Ok(()),
        Err(error) => Err(error),
    }
}
