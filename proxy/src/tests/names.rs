//! Random changes to the namespace through two mounts, against a model of a filesystem.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

/// A directory, by its place among all inodes ever made, and a name.
type Place = (usize, &'static str);

#[derive(Clone, Debug)]
enum Step {
    Make(Place, Kind),
    Link(usize, Place),
    Unlink(Place),
    Rmdir(Place),
    Rename(Place, Place, RenameMode),
    Chmod(usize, u16),
}

fn step() -> impl Strategy<Value = Step> {
    let place = || (0..64usize, prop::sample::select(&NAMES[..]));
    let kind =
        prop::sample::select(&[Kind::Directory, Kind::Directory, Kind::File, Kind::Fifo][..]);
    let mode = prop::sample::select(
        &[RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange][..],
    );
    prop_oneof![
        4 => (place(), kind).prop_map(|(at, kind)| Step::Make(at, kind)),
        1 => (0..64usize, place()).prop_map(|(inode, at)| Step::Link(inode, at)),
        1 => place().prop_map(Step::Unlink),
        1 => place().prop_map(Step::Rmdir),
        5 => (place(), place(), mode).prop_map(|(from, to, mode)| Step::Rename(from, to, mode)),
        1 => (0..64usize, 0..0o777u16).prop_map(|(inode, mode)| Step::Chmod(inode, mode)),
    ]
}

type Name = (Ino, &'static str);

struct Model {
    /// Unlinked ones too, in the order in which they were made.
    inodes: Vec<(Ino, Kind, u16)>,
    entries: BTreeMap<Name, Ino>,
}

impl Model {
    fn name(&self, (dir, name): Place) -> Name {
        let dirs: Vec<_> = self.inodes.iter().filter(|it| it.1 == Kind::Directory).collect();
        (dirs[dir % dirs.len()].0, name)
    }

    fn is_dir(&self, ino: Ino) -> bool {
        self.inodes.iter().any(|it| (it.0, it.1) == (ino, Kind::Directory))
    }

    fn parents(&self, ino: Ino) -> impl Iterator<Item = Ino> {
        self.entries.iter().filter(move |(_, it)| **it == ino).map(|(name, _)| name.0)
    }

    fn children(&self, dir: Ino) -> impl Iterator<Item = (&'static str, Ino)> {
        self.entries.iter().filter(move |(name, _)| name.0 == dir).map(|(name, ino)| (name.1, *ino))
    }

    fn is_live(&self, ino: Ino) -> bool {
        ino == Ino::ROOT || self.parents(ino).next().is_some()
    }

    fn is_within(&self, dir: Ino, top: Ino) -> bool {
        dir == top || self.parents(dir).any(|parent| self.is_within(parent, top))
    }

    fn links(&self, ino: Ino) -> u32 {
        match self.is_dir(ino) {
            true => 2 + self.children(ino).filter(|it| self.is_dir(it.1)).count() as u32,
            false => self.parents(ino).count() as u32,
        }
    }

    fn vacant(&self, name: Name) -> Result<(), Error> {
        refuse(!self.is_live(name.0), Error::NotFound)?;
        refuse(self.entries.contains_key(&name), Error::Exists)
    }

    fn removable(&self, name: Name, as_dir: bool) -> Result<(), Error> {
        let ino = *self.entries.get(&name).ok_or(Error::NotFound)?;
        refuse(as_dir && !self.is_dir(ino), Error::NotDirectory)?;
        refuse(!as_dir && self.is_dir(ino), Error::IsDirectory)?;
        refuse(self.children(ino).next().is_some(), Error::NotEmpty)
    }

    fn remove(&mut self, name: Name, as_dir: bool) -> Result<(), Error> {
        self.removable(name, as_dir).map(|()| _ = self.entries.remove(&name))
    }

    fn link(&mut self, ino: Ino, name: Name) -> Result<(), Error> {
        self.vacant(name)?;
        refuse(!self.is_live(ino), Error::NotFound)?;
        self.entries.insert(name, ino);
        Ok(())
    }

    fn rename(&mut self, from: Name, to: Name, mode: RenameMode) -> Result<(), Error> {
        let source = *self.entries.get(&from).ok_or(Error::NotFound)?;
        let target = self.entries.get(&to).copied();
        let exchanges = mode == RenameMode::Exchange;
        refuse(!self.is_live(to.0) || (exchanges && target.is_none()), Error::NotFound)?;
        refuse(mode == RenameMode::NoReplace && target.is_some(), Error::Exists)?;
        if target == Some(source) {
            return Ok(());
        }
        refuse(self.is_within(to.0, source), Error::Loop)?;
        match target {
            Some(target) if exchanges => refuse(self.is_within(from.0, target), Error::Loop)?,
            Some(_) => self.removable(to, self.is_dir(source))?,
            None => {}
        }
        self.entries.remove(&from);
        self.entries.insert(to, source);
        self.entries.extend(target.filter(|_| exchanges).map(|target| (from, target)));
        Ok(())
    }

    async fn take(&mut self, step: Step, mount: &Mount) {
        let (real, expected) = match step {
            Step::Make(at, kind) => {
                let name = self.name(at);
                let (real, expected) =
                    (mount.make(name.0, name.1.into(), new(kind)).await, self.vacant(name));
                if let Ok(attr) = &real {
                    self.inodes.push((attr.ino, kind, 0o755));
                    self.entries.insert(name, attr.ino);
                }
                (real.map(drop), expected)
            }
            Step::Link(inode, at) => {
                let (ino, name) = (self.inodes[inode % self.inodes.len()].0, self.name(at));
                if self.is_dir(ino) {
                    return assert!(mount.link(ino, name.0, name.1.into()).await.is_err());
                }
                let real = mount.link(ino, name.0, name.1.into()).await.map(drop);
                match (real, self.link(ino, name)) {
                    // Either of two reasons may be given.
                    (Err(Error::NotFound), Err(_)) if !self.is_live(ino) => return,
                    outcomes => outcomes,
                }
            }
            Step::Unlink(at) => {
                let name = self.name(at);
                (mount.unlink(name.0, name.1.into()).await, self.remove(name, false))
            }
            Step::Rmdir(at) => {
                let name = self.name(at);
                (mount.rmdir(name.0, name.1.into()).await, self.remove(name, true))
            }
            Step::Rename(from, to, mode) => {
                let (from, to) = (self.name(from), self.name(to));
                let real = mount.rename(from.0, from.1.into(), to.0, to.1.into(), mode).await;
                (real, self.rename(from, to, mode))
            }
            Step::Chmod(inode, mode) => {
                let at = inode % self.inodes.len();
                self.inodes[at].2 = mode;
                let changes = AttrChanges { mode: Some(mode), ..AttrChanges::default() };
                (mount.setattr(self.inodes[at].0, None, changes).await.map(drop), Ok(()))
            }
        };
        assert_eq!(real, expected);
    }

    async fn check(&self, mount: &Mount) {
        let live = self.inodes.iter().filter(|it| self.is_live(it.0));
        assert_eq!(mount.usage().await.unwrap().inodes, live.clone().count() as u64);
        for &(ino, kind, mode) in live {
            let attr = mount.getattr(ino).await.unwrap();
            assert_eq!((attr.kind, attr.mode, attr.links), (kind, mode, self.links(ino)));
            if kind != Kind::Directory {
                continue;
            }
            let dots = [(".", ino), ("..", self.parents(ino).next().unwrap_or(Ino::ROOT))];
            let expected = dots.into_iter().chain(self.children(ino));
            let mut listed = mount.list(ino, 2).await;
            listed.sort_by_key(|entry| entry.name.clone());
            let expected: Vec<_> = expected.map(|(name, ino)| (Bytes::from(name), ino)).collect();
            assert_eq!(
                listed.iter().map(|it| (it.name.clone(), it.ino)).collect::<Vec<_>>(),
                expected
            );
            for entry in &listed[2..] {
                assert_eq!(mount.lookup(ino, entry.name.clone()).await.ok(), entry.attr);
            }
        }
    }
}

fn refuse(condition: bool, error: Error) -> Result<(), Error> {
    if condition { Err(error) } else { Ok(()) }
}

proptest! {
    #[test]
    fn the_namespace_follows_the_model(steps in prop::collection::vec((step(), 0..2usize), 1..80)) {
        block_on(async {
            let mounts = mounts(true).await;
            let inodes = vec![(Ino::ROOT, Kind::Directory, 0o755)];
            let mut model = Model { inodes, entries: BTreeMap::new() };
            for (step, mount) in steps {
                model.take(step, &mounts[mount]).await;
            }
            model.check(&mounts[0]).await;
            model.check(&mounts[1]).await;
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_listing_goes_on_after_its_last_entry_is_deleted() {
    let [a, b] = mounts(true).await;
    for number in 0..50 {
        a.make(Ino::ROOT, number.to_string().into(), new(Kind::Fifo)).await.unwrap();
    }
    let (mut cursor, mut seen) = (2, 0);
    while let Some(entry) = a.readdir(Ino::ROOT, cursor, 1, false).await.unwrap().pop() {
        b.unlink(Ino::ROOT, entry.name).await.unwrap();
        (cursor, seen) = (entry.cursor, seen + 1);
    }
    assert_eq!(seen, 50);
}

#[tokio::test(start_paused = true)]
async fn bad_names_and_oversized_attributes_are_refused() {
    let [a, _] = mounts(true).await;
    let make = async |name: Bytes| a.make(Ino::ROOT, name, new(Kind::File)).await.map(drop);
    for name in ["", ".", "..", "a/b", "a\0"] {
        assert_eq!(make(name.into()).await, Err(Error::BadName));
    }
    assert_eq!(make(vec![0xff; 256].into()).await, Err(Error::NameTooLong));
    assert_eq!(make(vec![0xff; 255].into()).await, Ok(()));

    let set = |name: &'static str| {
        a.set_xattr(Ino::ROOT, name.into(), vec![0; 65_536].into(), XattrMode::Any)
    };
    assert_eq!((set("user.a").await, set("user.b").await), (Ok(()), Err(Error::XattrsTooLarge)));
    assert_eq!(a.list_xattrs(Ino::ROOT).await.unwrap(), ["user.a"]);
}

#[tokio::test(start_paused = true)]
async fn an_unpacked_tree_stays_in_one_partition_and_siblings_made_in_a_row_do_not() {
    let [a, _] = mounts(true).await;
    let (top, partition) = (a.mkdir(Ino::ROOT, "top").await, crate::format::keys::partition);
    for name in ["a", "b", "c"] {
        let dir = a.mkdir(top, name).await;
        a.make(dir, "f".into(), new(Kind::File)).await.unwrap();
        assert_eq!(partition(dir), partition(top));
    }
    let mut used = std::collections::BTreeSet::new();
    for name in ["0", "1", "2", "3", "4"] {
        used.insert(partition(a.mkdir(top, name).await));
    }
    assert_eq!(used.len(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_rename_leaves_a_whiteout() {
    for cluster in both_strategies() {
        let a = mount(&cluster, true).await;
        let (ino, dir) = (a.file("f", "text").await, a.mkdir(Ino::ROOT, "d").await);
        let rename = |to: (Ino, &'static str), mode| {
            a.rename_with_whiteout((Ino::ROOT, "f".into()), (to.0, to.1.into()), mode, (7, 8))
        };
        assert_eq!(rename((Ino::ROOT, "d"), RenameMode::NoReplace).await, Err(Error::Exists));
        rename((dir, "g"), RenameMode::Replace).await.unwrap();
        assert_eq!(a.find("d/g").await, Ok(ino));
        let Attr { kind, device, uid, gid, .. } = a.lookup(Ino::ROOT, "f".into()).await.unwrap();
        assert_eq!((kind, device, uid, gid), (Kind::CharDevice, 0, 7, 8));
        assert_eq!(
            a.maintenance().await.check(Check::default(), &drop).await.unwrap().problems,
            []
        );
    }
}
