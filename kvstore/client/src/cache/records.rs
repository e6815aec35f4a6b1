//! The LRU cache of leased records and **listings** (all key names under a prefix), within a byte budget.
//!
//! The caller must check that the partition's lease is still valid.

use std::collections::BTreeSet;

use bytes::Bytes;
use lru::LruCache;
use weftfs_kv_core::wire::lease::{PrefixLengths, Topic};
use weftfs_kv_core::{Page, Record};

/// What an item, or a name in a listing, costs beyond its bytes.
const ITEM_BYTES: usize = 192;
const NAME_BYTES: usize = 64;
/// A listing is dropped when the client's own writes have grown it to this many names.
const MAX_LISTED: usize = 16 << 10;

/// Identifies one partition in one lease epoch. Items of an earlier generation are never found, and age out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Generation(pub u64);

enum Content {
    Record(Option<Record>),
    /// All names under a prefix, and the length of the longest that there has been.
    Listing(BTreeSet<Bytes>, usize),
    /// A prefix that has too many keys to list at once.
    Oversized,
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
            Content::Oversized => 0,
        };
        ITEM_BYTES + self.name.len() + content
    }
}

pub(super) struct Cache {
    items: LruCache<(Generation, Topic), Item>,
    prefix_lengths: PrefixLengths,
    size_bytes: usize,
    budget_bytes: usize,
}

impl Cache {
    pub fn new(budget_bytes: usize) -> Self {
        let (items, prefix_lengths) = (LruCache::unbounded(), PrefixLengths::default());
        Self { items, prefix_lengths, size_bytes: 0, budget_bytes }
    }

    fn find(&mut self, generation: Generation, topic: Topic, name: &[u8]) -> Option<&Content> {
        self.items.get(&(generation, topic)).filter(|it| it.name == name).map(|it| &it.content)
    }

    fn put(&mut self, generation: Generation, topic: Topic, item: Item) {
        self.size_bytes += item.size_bytes();
        self.size_bytes -=
            self.items.put((generation, topic), item).map_or(0, |it| it.size_bytes());
        while self.size_bytes > self.budget_bytes
            && let Some((_, oldest)) = self.items.pop_lru()
        {
            self.size_bytes -= oldest.size_bytes();
        }
    }

    fn take(&mut self, generation: Generation, topic: Topic) -> Option<Item> {
        self.items.pop(&(generation, topic)).inspect(|item| self.size_bytes -= item.size_bytes())
    }

    pub fn remove(&mut self, generation: Generation, topic: Topic) {
        self.take(generation, topic);
    }

    /// The record that is cached under its own key. Listings are not consulted.
    pub fn record(&mut self, generation: Generation, name: &[u8]) -> Option<Option<Record>> {
        match self.find(generation, Topic::key(name), name)? {
            Content::Record(record) => Some(record.clone()),
            _ => None,
        }
    }

    /// Whether a listing says that there is no such key.
    pub fn lacks(&mut self, generation: Generation, name: &[u8]) -> bool {
        self.prefix_lengths.prefixes(name).any(|prefix| {
            let found = self.find(generation, Topic::prefix(prefix), prefix);
            matches!(found, Some(Content::Listing(names, _)) if !names.contains(name))
        })
    }

    /// Whether the prefix has a cached listing, or is known to be too large for one.
    pub fn knows_prefix(&mut self, generation: Generation, prefix: &[u8]) -> bool {
        self.find(generation, Topic::prefix(prefix), prefix).is_some()
    }

    /// A page of a cached listing, from the name `first` on, which begins with `prefix`.
    pub fn page(
        &mut self,
        generation: Generation,
        prefix: &[u8],
        first: Bytes,
        limit: usize,
    ) -> Option<Page> {
        let Content::Listing(names, _) = self.find(generation, Topic::prefix(prefix), prefix)?
        else {
            return None;
        };
        let mut rest = names.range(first..).cloned();
        let (names, more): (Vec<_>, _) =
            (rest.by_ref().take(limit).collect(), rest.next().is_some());
        let with_record =
            |name: Bytes| self.record(generation, &name).flatten().map(|it| (name, it));
        Some(Page { records: names.into_iter().map(with_record).collect::<Option<_>>()?, more })
    }

    pub fn put_record(&mut self, generation: Generation, name: Bytes, record: Option<Record>) {
        self.put(generation, Topic::key(&name), Item { name, content: Content::Record(record) });
    }

    /// Caches the listing of `prefix` from its first page, or marks it oversized if more pages follow.
    pub fn put_listing(&mut self, generation: Generation, prefix: Bytes, page: &Page) {
        let names = page.records.iter().map(|(name, _)| name.clone());
        let longest = page.records.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        let content =
            if page.more { Content::Oversized } else { Content::Listing(names.collect(), longest) };
        self.prefix_lengths.add(&prefix);
        self.put(generation, Topic::prefix(&prefix), Item { name: prefix, content });
    }

    /// Updates the listings after this client's write of `name`, or drops them if `exists` is unknown.
    pub fn relist(&mut self, generation: Generation, name: &Bytes, exists: Option<bool>) {
        for prefix in self.prefix_lengths.prefixes(name) {
            let topic = Topic::prefix(prefix);
            let Some(mut item) = self.take(generation, topic) else { continue };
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
            self.put(generation, topic, item);
        }
    }
}
