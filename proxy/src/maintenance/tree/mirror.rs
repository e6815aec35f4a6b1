//! Making a directory's contents those of another. Files share their blocks, so only records are written.

use std::collections::HashMap;

use bytes::Bytes;
use weftfs_kv_client::{Batch, Key, Version};

use super::clone::originals;
use super::{Cloner, Listing, NewClone, Original, erase};
use crate::error::Result;
use crate::format::keys::Part;
use crate::format::{Entry, Iblock, Notice, What, keys, parse};
use crate::metadata::{Metadata, Plan, announce, get, swap};
use crate::{Error, Ino, Kind, Timestamp};

/// A directory that is yet to be made like its source.
struct Pair {
    source: Ino,
    target: Ino,
    /// Whether the target has just been made from the source.
    is_new: bool,
}

struct Mirror<'a> {
    cloner: Cloner<'a>,
    left: Vec<Pair>,
    /// The copies of files whose other names have yet to be met, with how many those are.
    linked: HashMap<Ino, (Ino, u32)>,
    /// A source that is moved around the copy must not be copied into itself without end.
    top: Ino,
    /// A record that goes before any of the source does.
    label: Option<(Key, Version)>,
}

impl Original {
    fn is_like(&self, other: &Self) -> bool {
        let Iblock { parent, ctime, btime, atime, .. } = other.iblock;
        let iblock = self.iblock.clone().with_flags(other.iblock.flags());
        Iblock { parent, ctime, btime, atime, ..iblock } == other.iblock
            && self.xattrs == other.xattrs
    }
}

/// Clones `source` and all beneath it as `name` in `dir`, and returns the clone.
pub(crate) async fn clone_tree(
    cloner: Cloner<'_>,
    source: Ino,
    dir: Ino,
    name: Bytes,
) -> Result<Ino> {
    let call = cloner.fences.enter();
    let safe_epoch = cloner.fences.safe_epoch();
    let original =
        originals(cloner.metadata, &[source]).await?.pop().flatten().ok_or(Error::NotFound)?;
    let is_directory = original.iblock.is_directory();
    let target = cloner
        .add_clones((dir, Timestamp::now()), &[NewClone { name, original }], safe_epoch)
        .await?[0];
    drop(call);
    let left = Vec::from_iter(is_directory.then_some(Pair { source, target, is_new: true }));
    Mirror { cloner, left, linked: HashMap::new(), top: target, label: None }
        .run()
        .await
        .map(|()| target)
}

/// Makes `target` like `source`, which is in the snapshot whose label has that key and version.
pub(crate) async fn mirror(
    cloner: Cloner<'_>,
    source: Ino,
    target: Ino,
    label: (Key, Version),
) -> Result<()> {
    let left = vec![Pair { source, target, is_new: false }];
    Mirror { cloner, left, linked: HashMap::new(), top: target, label: Some(label) }.run().await
}

impl Mirror<'_> {
    async fn run(mut self) -> Result<()> {
        let metadata = self.cloner.metadata;
        while let Some(pair) = self.left.pop() {
            let original = match originals(metadata, &[pair.source]).await?.pop().flatten() {
                Some(original) => original,
                None if pair.source.is_frozen() => return Err(Error::Stale),
                None => continue,
            };
            if !pair.is_new {
                self.prune(&pair).await?;
            }
            let has_links = self.fill(&pair, original.iblock.mtime).await?;
            if has_links || !pair.is_new {
                metadata.committer.run(|_| plan_attrs(metadata, pair.target, &original)).await?;
            }
        }
        self.check_source().await
    }

    /// After a read. A snapshot that is being deleted must not pass for an empty one.
    async fn check_source(&self) -> Result<()> {
        let Some((key, version)) = &self.label else { return Ok(()) };
        let [record] = get(&*self.cloner.metadata.records, [key.clone()]).await?;
        record.filter(|it| it.version == *version).map(drop).ok_or(Error::Stale)
    }

    /// What `dir` has under the same names.
    async fn counterparts(&self, dir: Ino, entries: &[Entry]) -> Result<Vec<Option<Entry>>> {
        let keys: Vec<_> = entries.iter().map(|it| keys::entry(dir, &it.name)).collect();
        let records = self.cloner.metadata.records.get(&keys).await?;
        self.check_source().await?;
        records.into_iter().map(|it| Ok(parse::<Entry>(it)?.map(|it| it.value))).collect()
    }

    /// Removes all that is not as in the source. Directories that are in both are gone through later.
    async fn prune(&mut self, pair: &Pair) -> Result<()> {
        let (metadata, mut listing) = (self.cloner.metadata, Listing::of(pair.target));
        while let Some(entries) = listing.next(metadata).await? {
            let (counterparts, mut files) =
                (self.counterparts(pair.source, &entries).await?, Vec::new());
            for (entry, counterpart) in entries.into_iter().zip(counterparts) {
                match counterpart.filter(|it| (&it.name, it.kind) == (&entry.name, entry.kind)) {
                    Some(it) if it.kind == Kind::Directory => {
                        self.left.push(Pair { source: it.ino, target: entry.ino, is_new: false })
                    }
                    Some(it) => files.push((entry.name, [it.ino, entry.ino])),
                    None => erase(metadata, pair.target, entry.name).await?,
                }
            }
            let inodes: Vec<_> = files.iter().flat_map(|(_, both)| *both).collect();
            let originals = originals(metadata, &inodes).await?;
            self.check_source().await?;
            for ((name, _), [old, new]) in files.into_iter().zip(originals.as_chunks().0) {
                let old = old.as_ref().ok_or(Error::Stale)?;
                if !new.as_ref().is_some_and(|new| old.iblock.links == 1 && old.is_like(new)) {
                    erase(metadata, pair.target, name).await?;
                }
            }
        }
        Ok(())
    }

    /// Adds what the target lacks. Returns whether any of that was a further name of a file.
    async fn fill(&mut self, pair: &Pair, mtime: Timestamp) -> Result<bool> {
        let (metadata, mut listing, mut has_links) =
            (self.cloner.metadata, Listing::of(pair.source), false);
        while let Some(mut entries) = listing.next(metadata).await? {
            entries.retain(|it| it.ino != self.top);
            if !pair.is_new {
                let mut counterparts = self.counterparts(pair.target, &entries).await?.into_iter();
                entries.retain(|_| counterparts.next().flatten().is_none());
            }
            let (call, safe_epoch) = (self.cloner.fences.enter(), self.cloner.fences.safe_epoch());
            let originals =
                originals(metadata, &Vec::from_iter(entries.iter().map(|it| it.ino))).await?;
            let (mut sources, mut clones, mut links) = (Vec::new(), Vec::new(), Vec::new());
            for (Entry { name, ino, .. }, original) in entries.into_iter().zip(originals) {
                match original {
                    None if ino.is_frozen() => return Err(Error::Stale),
                    None => {}
                    Some(_) if self.linked.contains_key(&ino) || sources.contains(&ino) => {
                        links.push((name, ino))
                    }
                    Some(original) => {
                        sources.push(ino);
                        clones.push(NewClone { name, original });
                    }
                }
            }
            let targets = self.cloner.add_clones((pair.target, mtime), &clones, safe_epoch).await?;
            drop(call);
            for ((source, target), clone) in sources.into_iter().zip(targets).zip(clones) {
                match clone.original.iblock {
                    Iblock { kind: Kind::Directory, .. } => {
                        self.left.push(Pair { source, target, is_new: true })
                    }
                    Iblock { links: links @ 2.., .. } => {
                        _ = self.linked.insert(source, (target, links - 1))
                    }
                    _ => {}
                }
            }
            for (name, source) in links {
                let Some((copy, names)) = self.linked.remove(&source) else { continue };
                self.linked.extend((names > 1).then(|| (source, (copy, names - 1))));
                metadata.link(copy, pair.target, &name).await?;
                has_links = true;
            }
        }
        Ok(has_links)
    }
}

/// Gives a directory the attributes of its source.
async fn plan_attrs(metadata: &Metadata, dir: Ino, original: &Original) -> Result<Plan<()>> {
    if originals(metadata, &[dir]).await?.pop().flatten().is_some_and(|it| it.is_like(original)) {
        return Ok(Plan::Done(()));
    }
    let (old, mut batch) = (metadata.iblock(dir).await?, Batch::default());
    old.check_flags(false)?;
    let Iblock { mode, uid, gid, mtime, .. } = original.iblock;
    let (has_xattrs, ctime) = (original.xattrs.is_some(), Timestamp::now());
    let new = Iblock { mode, uid, gid, mtime, has_xattrs, ctime, ..old.value.clone() };
    swap(&mut batch, dir, &old, &new);
    batch.delete(Part::Modified.of(dir));
    match &original.xattrs {
        Some(xattrs) => batch.put(Part::Xattrs.of(dir), xattrs.clone()),
        None => batch.delete(Part::Xattrs.of(dir)),
    };
    announce(&mut batch, dir, &[Notice::of_inode(What::Changed, dir, &new)]);
    Ok(Plan::commit(batch, &[dir], |_, _| ()))
}
