//! Making inodes that are copies of others, many to a commit.

use bytes::Bytes;
use weftfs_kvstore::Batch;

use crate::content::Content;
use crate::error::Result;
use crate::format::keys::{self, Part};
use crate::format::{Entry, Iblock, encode};
use crate::local::Local;
use crate::namespace::live_directory;
use crate::records::{Attempts, get, parse};
use crate::watch::{Notice, What, announce};
use crate::{Error, Ino, Timestamp};

/// Half the limit of a batch, which leaves room for the lists that a collection asks for.
const BATCH_BYTES: usize = 256 << 10;

/// What an inode is made from. A directory's mtime is in the iblock.
pub(crate) struct Original {
    pub iblock: Iblock,
    pub xattrs: Option<Bytes>,
}

pub(crate) struct Scion {
    pub name: Bytes,
    pub original: Original,
}

impl Local {
    /// `None` for one that is gone.
    pub(super) async fn originals(&self, inodes: &[Ino]) -> Result<Vec<Option<Original>>> {
        let parts = [Part::Iblock, Part::Xattrs, Part::Modified];
        let keys: Vec<_> = inodes.iter().flat_map(|ino| parts.map(|part| part.of(*ino))).collect();
        let records = self.records.get(&keys).await?;
        let original = |[iblock, xattrs, modified]: [_; 3]| {
            let Some(mut iblock) = parse::<Iblock>(iblock)?.map(|it| it.value) else {
                return Ok(None);
            };
            iblock.mtime = parse(modified)?.map_or(iblock.mtime, |it| it.value);
            Ok(Some(Original { iblock, xattrs: xattrs.map(|it| it.value) }))
        };
        records.as_chunks().0.iter().cloned().map(original).collect()
    }

    /// Gives `dir` the new inodes, and the mtime `modified`. The caller has been in one call since before
    /// it took `vouched`, and has read the originals after that.
    pub async fn graft(
        &self,
        (dir, modified): (Ino, Timestamp),
        scions: &[Scion],
        vouched: u64,
    ) -> Result<Vec<Ino>> {
        self.check_writable(dir)?;
        let mut inodes = Vec::new();
        for scion in scions {
            inodes.push(self.number(dir, scion.original.iblock.kind).await?);
        }
        let (mut done, mut attempts) = (0, Attempts::new(self));
        while done < scions.len() {
            let [parent] = get(&*self.records, [Part::Iblock.of(dir)]).await?;
            let (mut batch, mut notices, mut bytes) = (Batch::default(), Vec::new(), 0);
            batch.expect(Part::Iblock.of(dir), Some(live_directory(parent)?.version));
            for (scion, &ino) in scions.iter().zip(&inodes).skip(done) {
                if bytes > BATCH_BYTES {
                    break;
                }
                let (Scion { name, original }, now) = (scion, Timestamp::now());
                let Original { iblock, xattrs } = original;
                let has_xattrs = xattrs.is_some();
                let new = Iblock {
                    links: 1,
                    parent: dir,
                    has_xattrs,
                    linkable: false,
                    ctime: now,
                    btime: now,
                    ..iblock.clone()
                };
                let entry = Entry { name: name.clone(), ino, kind: new.kind };
                batch.expect(keys::entry(dir, name), None);
                self.attach_entry(&mut batch, dir, &entry, modified);
                batch.add(keys::inode_count(keys::partition(ino)), 1);
                let records = [(Part::Iblock, Some(encode(&new))), (Part::Xattrs, xattrs.clone())];
                for (part, value) in records.into_iter().filter_map(|(part, it)| Some((part, it?)))
                {
                    bytes += value.len();
                    batch.put(part.of(ino), value);
                }
                self.pass_fence(
                    &mut batch,
                    ino,
                    [&Content::inline(Bytes::new()), &new.content],
                    vouched,
                )
                .await?;
                notices.push(Notice::of(What::Created, dir, &entry));
            }
            announce(&mut batch, dir, &notices);
            if attempts.commit(batch, &[]).await?.is_some() {
                (done, attempts) = (done + notices.len(), Attempts::new(self));
                continue;
            }
            let names = scions[done..].iter().map(|it| keys::entry(dir, &it.name));
            if self.records.get(&names.collect::<Vec<_>>()).await?.iter().any(Option::is_some) {
                return Err(Error::Exists);
            }
            self.read_fence(dir).await?;
        }
        Ok(inodes)
    }
}
