//! The healer's reading of the volume: each record is read once, and many at a time where it can be.

use std::collections::{BTreeSet, HashMap};

use weftfs_kv_client::{Key, Record};

use crate::Ino;
use crate::error::Result;
use crate::format::keys::{Part, Place};
use crate::format::{Entry, Iblock, Stored, Versioned, decode, keys};
use crate::store::{ScanCursor, Store};

const PAGE_RECORDS: usize = 1024;

/// A name that an inode should have.
#[derive(Clone)]
pub(super) struct Claim {
    pub place: Place,
    pub entry: Versioned<Entry>,
}

impl Claim {
    pub fn key(&self) -> Key {
        keys::claim(self.entry.ino, self.place)
    }
}

pub(super) struct Survey<'a> {
    store: &'a dyn Store,
    /// Whether all replicas are read. If not, what is missing may only be elsewhere.
    pub is_complete: bool,
    records: HashMap<Key, Vec<Record>>,
    claims: HashMap<Ino, Vec<Claim>>,
}

impl<'a> Survey<'a> {
    pub fn new(store: &'a dyn Store, is_complete: bool) -> Self {
        Self { store, is_complete, records: HashMap::new(), claims: HashMap::new() }
    }

    /// Reads in a few round trips all that the check of sound files takes.
    pub async fn prepare(&mut self, inodes: &BTreeSet<Ino>, marked: Vec<Place>) -> Result<()> {
        self.load_claims(inodes.clone()).await?;
        let claims = inodes.iter().filter_map(|ino| self.claims.get(ino)).flatten();
        let places: Vec<_> = claims.map(|claim| claim.place).chain(marked).collect();
        let own = inodes.iter().flat_map(|ino| [Part::Iblock.of(*ino), keys::orphan(*ino)]);
        self.load(own.chain(places.iter().map(|place| place.key())).collect()).await?;
        self.load_claims(places.iter().map(|place| place.dir).collect()).await
    }

    async fn load(&mut self, mut keys: BTreeSet<Key>) -> Result<()> {
        keys.retain(|key| !self.records.contains_key(key));
        let keys = Vec::from_iter(keys);
        let found = self.store.siblings(&keys).await?;
        self.records.extend(keys.into_iter().zip(found));
        Ok(())
    }

    /// Inodes that were made together have adjacent keys, so one scan finds the claims of many.
    async fn load_claims(&mut self, mut inodes: BTreeSet<Ino>) -> Result<()> {
        inodes.retain(|ino| !self.claims.contains_key(ino));
        while let Some(&first) = inodes.first() {
            let (prefix, from) = (keys::all_claims(first), keys::claims(first).name);
            let is_near = |ino: &Ino| keys::partition(*ino) == keys::partition(first);
            let limit =
                (2 * inodes.iter().filter(|ino| is_near(ino)).count() + 8).min(PAGE_RECORDS);
            let from = &from[prefix.name.len()..];
            let mut cursor = ScanCursor::starting_at(prefix, from, limit as u32);
            // The inode whose claims the last page may have cut short.
            let mut cut = Some(first);
            while cut == Some(first)
                && let Some(page) = cursor.next(self.store).await?
            {
                cut = None;
                for (key, record) in page {
                    let Some((ino, place)) = keys::claimed(&key) else { continue };
                    cut = Some(ino).filter(|_| !cursor.is_done());
                    if inodes.contains(&ino) {
                        let claim = Claim { place, entry: Versioned::decode(&record)? };
                        self.claims.entry(ino).or_default().push(claim);
                    }
                }
            }
            cut.filter(|ino| inodes.contains(ino)).map(|ino| self.claims.remove(&ino));
            for ino in inodes.extract_if(.., |ino| is_near(ino) && cut.is_none_or(|cut| *ino < cut))
            {
                self.claims.entry(ino).or_default();
            }
        }
        Ok(())
    }

    /// The last writer's first.
    pub async fn siblings(&mut self, key: Key) -> Result<&[Record]> {
        self.load([key.clone()].into()).await?;
        Ok(self.records.get(&key).map_or(&[], Vec::as_slice))
    }

    async fn parsed<T: Stored>(&mut self, key: Key) -> Result<Vec<Versioned<T>>> {
        self.siblings(key).await?.iter().map(Versioned::decode).collect()
    }

    pub async fn iblocks(&mut self, ino: Ino) -> Result<Vec<Versioned<Iblock>>> {
        self.parsed(Part::Iblock.of(ino)).await
    }

    pub async fn entries(&mut self, place: Place) -> Result<Vec<Versioned<Entry>>> {
        self.parsed(place.key()).await
    }

    /// The latest first.
    pub async fn claims(&mut self, ino: Ino) -> Result<Vec<Claim>> {
        self.load_claims([ino].into()).await?;
        let mut claims = self.claims.get(&ino).cloned().unwrap_or_default();
        claims.sort_by_key(|claim| std::cmp::Reverse(claim.entry.version));
        Ok(claims)
    }

    /// Shows `visit` each entry of `dir`, until it returns false.
    pub async fn list(&self, dir: Ino, mut visit: impl FnMut(Entry) -> bool) -> Result<()> {
        let mut cursor = ScanCursor::new(keys::entries(dir));
        while let Some(page) = cursor.next(self.store).await? {
            for (_, record) in page {
                if !visit(decode(&record.value)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
