//! Adds point-in-time scans to an ordered map that has no snapshots, which makes it an engine.
//!
//! A scan reads the map a page at a time. A write first hands each open scan the old values of the keys that
//! it has yet to read, so a scan holds only what has changed since it began.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use weftfs_kv_core::NodeError;
use weftfs_kv_core::platform::{OrderedMap, Pair};

use super::{Change, Engine, KeyRange, Pairs};

/// Most scans want one pair, so pages start at that and double.
const MAX_PAGE_PAIRS: usize = 32;

struct Unread {
    range: KeyRange,
    /// The old values of the keys in `range` that were written after the scan began.
    replaced: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

struct Shared {
    map: Box<dyn OrderedMap>,
    writing: RwLock<()>,
    scans: Mutex<Vec<Weak<Mutex<Unread>>>>,
}

pub(super) struct Snapshots(Arc<Shared>);

impl Snapshots {
    pub fn new(map: impl OrderedMap) -> Self {
        Self::boxed(Box::new(map))
    }

    pub fn boxed(map: Box<dyn OrderedMap>) -> Self {
        Self(Arc::new(Shared { map, writing: RwLock::default(), scans: Mutex::default() }))
    }
}

impl Engine for Snapshots {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError> {
        let _between_writes = self.0.writing.read();
        self.0.map.get(key)
    }

    fn scan(&self, range: KeyRange) -> Pairs {
        let unread = Arc::new(Mutex::new(Unread { range, replaced: BTreeMap::new() }));
        let _between_writes = self.0.writing.read();
        let mut scans = self.0.scans.lock();
        scans.retain(|scan| scan.strong_count() > 0);
        scans.push(Arc::downgrade(&unread));
        Box::new(Scan { shared: self.0.clone(), unread, page: VecDeque::new(), page_pairs: 1 })
    }

    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError> {
        let _alone = self.0.writing.write();
        for scan in self.0.scans.lock().iter().filter_map(Weak::upgrade) {
            let mut unread = scan.lock();
            for (key, _) in &changes {
                if unread.range.contains(key) && !unread.replaced.contains_key(key) {
                    unread.replaced.insert(key.clone(), self.0.map.get(key)?);
                }
            }
        }
        self.0.map.write(changes)
    }

    fn sync(&self) -> Result<(), NodeError> {
        self.0.map.sync()
    }
}

struct Scan {
    shared: Arc<Shared>,
    unread: Arc<Mutex<Unread>>,
    page: VecDeque<Pair>,
    page_pairs: usize,
}

impl Scan {
    /// Reads the next page, and returns false at the end of the range. A page before the end may be empty.
    fn turn_page(&mut self) -> Result<bool, NodeError> {
        let _between_writes = self.shared.writing.read();
        let Unread { range, replaced } = &mut *self.unread.lock();
        if range.is_empty() {
            return Ok(false);
        }
        let now = self.shared.map.page(range.clone(), self.page_pairs)?;
        range.start = match now.last().filter(|_| now.len() == self.page_pairs) {
            Some((last, _)) => [last, &[0][..]].concat(),
            None => range.end.clone(),
        };
        let later = replaced.split_off(&range.start);
        let mut then = std::mem::replace(replaced, later);
        for (key, value) in now {
            then.entry(key).or_insert(Some(value));
        }
        self.page.extend(then.into_iter().filter_map(|(key, value)| Some((key, value?))));
        self.page_pairs = (2 * self.page_pairs).min(MAX_PAGE_PAIRS);
        Ok(true)
    }
}

impl Iterator for Scan {
    type Item = Result<Pair, NodeError>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.page.is_empty() {
            match self.turn_page() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
        self.page.pop_front().map(Ok)
    }
}
