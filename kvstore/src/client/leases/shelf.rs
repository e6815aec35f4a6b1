//! The records and listings that a client has leased, within a budget.
//!
//! Whether a partition's lease is in force is for the caller to know.

use std::collections::BTreeSet;

use bytes::Bytes;
use lru::LruCache;

use crate::records::{PrefixLengths, Topic};
use crate::{Page, Record};

/// What an item, or a name in a listing, costs beyond its bytes.
const ITEM_BYTES: usize = 192;
const NAME_BYTES: usize = 64;
/// A listing is given up when the client's own writes have made it this long.
const MAX_LISTED: usize = 16 << 10;

/// A partition, in one tenure. What is left of an earlier one is never found, and ages out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Row(pub u64);

enum Content {
    Record(Option<Record>),
    /// With the length of the longest name that it has had.
    Listing(BTreeSet<Bytes>, usize),
    /// A prefix that has too many keys to list at once.
    Crowd,
}

struct Item {
    name: Bytes,
    content: Content,
}

impl Item {
    fn size_bytes(&self) -> usize {
        let content = match &self.content {
            Content::Record(record) => record.as_ref().map_or(0, |it| it.value.len()),
            Content::Listing(names, longest) => names.len() * (NAME_BYTES + longest),
            Content::Crowd => 0,
        };
        ITEM_BYTES + self.name.len() + content
    }
}

pub(super) struct Shelf {
    items: LruCache<(Row, Topic), Item>,
    prefix_lengths: PrefixLengths,
    size_bytes: usize,
    budget_bytes: usize,
}

impl Shelf {
    pub fn new(budget_bytes: usize) -> Self {
        let (items, prefix_lengths) = (LruCache::unbounded(), PrefixLengths::default());
        Self { items, prefix_lengths, size_bytes: 0, budget_bytes }
    }

    fn find(&mut self, row: Row, topic: Topic, name: &[u8]) -> Option<&Content> {
        self.items.get(&(row, topic)).filter(|it| it.name == name).map(|it| &it.content)
    }

    fn put(&mut self, row: Row, topic: Topic, item: Item) {
        self.size_bytes += item.size_bytes();
        self.size_bytes -= self.items.put((row, topic), item).map_or(0, |it| it.size_bytes());
        while self.size_bytes > self.budget_bytes
            && let Some((_, oldest)) = self.items.pop_lru()
        {
            self.size_bytes -= oldest.size_bytes();
        }
    }

    fn take(&mut self, row: Row, topic: Topic) -> Option<Item> {
        self.items.pop(&(row, topic)).inspect(|item| self.size_bytes -= item.size_bytes())
    }

    pub fn remove(&mut self, row: Row, topic: Topic) {
        self.take(row, topic);
    }

    /// Only what is leased under its own key.
    pub fn record(&mut self, row: Row, name: &[u8]) -> Option<Option<Record>> {
        match self.find(row, Topic::key(name), name)? {
            Content::Record(record) => Some(record.clone()),
            _ => None,
        }
    }

    /// Whether a listing says that there is no such key.
    pub fn lacks(&mut self, row: Row, name: &[u8]) -> bool {
        self.prefix_lengths.prefixes(name).any(|prefix| {
            let found = self.find(row, Topic::prefix(prefix), prefix);
            matches!(found, Some(Content::Listing(names, _)) if !names.contains(name))
        })
    }

    /// Whether there is a listing, or no use in asking for one.
    pub fn knows_prefix(&mut self, row: Row, prefix: &[u8]) -> bool {
        self.find(row, Topic::prefix(prefix), prefix).is_some()
    }

    /// `first` begins with `prefix`.
    pub fn page(&mut self, row: Row, prefix: &[u8], first: Bytes, limit: usize) -> Option<Page> {
        let Content::Listing(names, _) = self.find(row, Topic::prefix(prefix), prefix)? else {
            return None;
        };
        let mut rest = names.range(first..).cloned();
        let (names, more): (Vec<_>, _) =
            (rest.by_ref().take(limit).collect(), rest.next().is_some());
        let with_record = |name: Bytes| self.record(row, &name).flatten().map(|it| (name, it));
        Some(Page { records: names.into_iter().map(with_record).collect::<Option<_>>()?, more })
    }

    pub fn put_record(&mut self, row: Row, name: Bytes, record: Option<Record>) {
        self.put(row, Topic::key(&name), Item { name, content: Content::Record(record) });
    }

    /// `page` is the first of its prefix.
    pub fn put_listing(&mut self, row: Row, prefix: Bytes, page: &Page) {
        let names = page.records.iter().map(|(name, _)| name.clone());
        let longest = page.records.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        let content =
            if page.more { Content::Crowd } else { Content::Listing(names.collect(), longest) };
        self.prefix_lengths.add(&prefix);
        self.put(row, Topic::prefix(&prefix), Item { name: prefix, content });
    }

    /// Brings the listings up to date with a write of this client's, if it is known what that left.
    pub fn relist(&mut self, row: Row, name: &Bytes, exists: Option<bool>) {
        for prefix in self.prefix_lengths.prefixes(name) {
            let topic = Topic::prefix(prefix);
            let Some(mut item) = self.take(row, topic) else { continue };
            if let Content::Listing(names, longest) = &mut item.content
                && item.name == prefix
            {
                *longest = name.len().max(*longest);
                match exists {
                    Some(true) if names.len() < MAX_LISTED => _ = names.insert(name.clone()),
                    Some(false) => _ = names.remove(name),
                    _ => continue,
                }
            }
            self.put(row, topic, item);
        }
    }
}
