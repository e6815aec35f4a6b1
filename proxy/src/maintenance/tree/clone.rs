//! Making inodes that are clones of others, many to a commit. A clone shares its source's blocks,
//! and like any copy it has none of its source's flags.

use bytes::Bytes;
use weftfs_kv_client::Batch;

use crate::data::Fences;
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Content, Entry, Iblock, Notice, What, encode, keys, parse};
use crate::metadata::plans::attach_entry;
use crate::metadata::{Attempt, Metadata, Plan, announce, get, live_directory};
use crate::{Error, Ino, InodeFlags, Timestamp};

/// Half the limit of a batch, which leaves room for the lists that a collection asks for.
const BATCH_BYTES: usize = 256 << 10;

/// What an inode is made from. A directory's mtime is in the iblock.
pub(crate) struct Original {
    pub iblock: Iblock,
    pub xattrs: Option<Bytes>,
}

/// A clone that is to be made.
pub(crate) struct NewClone {
    pub name: Bytes,
    pub original: Original,
}

/// Reads the inodes that are to be cloned. One that is gone gives `None`.
pub(super) async fn originals(
    metadata: &Metadata,
    inodes: &[Ino],
) -> Result<Vec<Option<Original>>> {
    let parts = [Part::Iblock, Part::Xattrs, Part::Modified];
    let keys: Vec<_> = inodes.iter().flat_map(|ino| parts.map(|part| part.of(*ino))).collect();
    let records = metadata.records.get(&keys).await?;
    let original = |[iblock, xattrs, modified]: [_; 3]| {
        let Some(mut iblock) = parse::<Iblock>(iblock)?.map(|it| it.value) else {
            return Ok(None);
        };
        iblock.mtime = parse(modified)?.map_or(iblock.mtime, |it| it.value);
        Ok(Some(Original { iblock, xattrs: xattrs.map(|it| it.value) }))
    };
    records.as_chunks().0.iter().cloned().map(original).collect()
}

/// The parts of a mount that it takes to give committed blocks another owner.
#[derive(Clone, Copy)]
pub(crate) struct Cloner<'a> {
    pub metadata: &'a Metadata,
    pub fences: &'a Fences,
}

impl Cloner<'_> {
    /// Gives `dir` the new inodes, and the mtime `modified`. The caller has been in one call since before
    /// it took `safe_epoch`, and has read the originals after that.
    pub async fn add_clones(
        &self,
        (dir, modified): (Ino, Timestamp),
        clones: &[NewClone],
        safe_epoch: u64,
    ) -> Result<Vec<Ino>> {
        self.metadata.committer.check_writable(dir)?;
        let mut inodes = Vec::new();
        for clone in clones {
            inodes.push(self.metadata.new_ino(dir, clone.original.iblock.kind).await?);
        }
        let mut done = 0;
        while done < clones.len() {
            let (clones, inodes) = (&clones[done..], &inodes[done..]);
            let plan = |attempt| self.plan(attempt, (dir, modified), clones, inodes, safe_epoch);
            done += self.metadata.committer.run(plan).await?;
        }
        Ok(inodes)
    }

    /// Plans as many of the clones as fit in one batch. Its result is their number.
    async fn plan(
        &self,
        attempt: Attempt,
        (dir, modified): (Ino, Timestamp),
        clones: &[NewClone],
        inodes: &[Ino],
        safe_epoch: u64,
    ) -> Result<Plan<usize>> {
        if attempt == Attempt::Retry {
            let names: Vec<_> = clones.iter().map(|it| keys::entry(dir, &it.name)).collect();
            if self.metadata.records.get(&names).await?.iter().any(Option::is_some) {
                return Err(Error::Exists);
            }
            self.fences.read_fence(dir).await?;
        }
        let [parent] = get(&*self.metadata.records, [Part::Iblock.of(dir)]).await?;
        let (mut batch, mut notices, mut bytes) = (Batch::default(), Vec::new(), 0);
        let parent = live_directory(parent)?;
        parent.check_flags(true)?;
        batch.expect(Part::Iblock.of(dir), Some(parent.version));
        for (clone, &ino) in clones.iter().zip(inodes) {
            if bytes > BATCH_BYTES {
                break;
            }
            let (NewClone { name, original }, now) = (clone, Timestamp::now());
            let Original { iblock, xattrs } = original;
            let has_xattrs = xattrs.is_some();
            let new = Iblock {
                links: 1,
                parent: dir,
                has_xattrs,
                linkable: false,
                ctime: now,
                btime: now,
                ..iblock.clone().with_flags(InodeFlags::default())
            };
            let entry = Entry { name: name.clone(), ino, kind: new.kind };
            batch.expect(keys::entry(dir, name), None);
            attach_entry(self.metadata, &mut batch, dir, &entry, modified);
            batch.add(keys::inode_count(keys::partition(ino)), 1);
            let records = [(Part::Iblock, Some(encode(&new))), (Part::Xattrs, xattrs.clone())];
            for (part, value) in records.into_iter().filter_map(|(part, it)| Some((part, it?))) {
                bytes += value.len();
                batch.put(part.of(ino), value);
            }
            let empty = Content::inline(Bytes::new());
            self.fences.pass_fence(&mut batch, ino, [&empty, &new.content], safe_epoch).await?;
            notices.push(Notice::of(What::Created, dir, &entry));
        }
        announce(&mut batch, dir, &notices);
        let count = notices.len();
        Ok(Plan::commit(batch, &[], move |_, _| count))
    }
}
