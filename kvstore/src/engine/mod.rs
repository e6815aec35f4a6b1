//! The ordered key-value engine on a node's disk, which holds records and the index of pieces.
//!
//! Writes are atomic and reach the disk in order, but only [`Engine::sync`] waits for them.
//! Eventual records call it before they answer. All else in an engine can be made again from the
//! Raft log and the segment files.

mod fjall;
pub(crate) mod keys;
#[cfg(test)]
mod memory;

use std::ops::Range;

use serde::de::DeserializeOwned;

pub(crate) use self::fjall::FjallEngine;
#[cfg(test)]
pub(crate) use self::memory::MemoryEngine;
use crate::NodeError;
use crate::encoding::decode;

pub(crate) type KeyRange = Range<Vec<u8>>;
/// A key with its new value, or with `None` to delete it.
pub(crate) type Change = (Vec<u8>, Option<Vec<u8>>);
pub(crate) type Pairs = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>), NodeError>> + Send>;

pub(crate) trait Engine: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, NodeError>;

    /// The pairs in `range` as they are now, whatever is written while they are read.
    fn scan(&self, range: KeyRange) -> Pairs;

    /// No key may appear twice.
    fn write(&self, changes: Vec<Change>) -> Result<(), NodeError>;

    fn sync(&self) -> Result<(), NodeError>;
}

impl dyn Engine {
    pub fn load<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, NodeError> {
        self.get(key)?.map(|bytes| parse(&bytes)).transpose()
    }

    /// Deletes up to `limit` keys from the start of `range`, and returns what is left of it.
    pub fn purge(&self, range: KeyRange, limit: usize) -> Result<Option<KeyRange>, NodeError> {
        let keys = self.scan(range.clone()).take(limit + 1).map(|pair| Ok((pair?.0, None)));
        let mut doomed = keys.collect::<Result<Vec<Change>, NodeError>>()?;
        let next = if doomed.len() > limit { doomed.pop() } else { None };
        self.write(doomed)?;
        Ok(next.map(|(key, _)| key..range.end))
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, NodeError> {
    decode(bytes).ok_or_else(|| NodeError::Damaged("a value in the record engine".to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn conforms(engine: &(dyn Engine + 'static)) {
        let put = |key: &str, value: &str| (key.into(), Some(value.into()));
        let keys = |pairs: Pairs| pairs.map(|pair| pair.unwrap().0).collect::<Vec<_>>().concat();
        engine.write(vec![put("c", "3"), put("a", "1"), put("b", "2"), put("d", "")]).unwrap();
        assert_eq!(engine.get(b"d").unwrap(), Some(vec![]));
        let earlier = engine.scan("a".into().."d".into());
        engine.write(vec![("b".into(), None), put("bb", "4")]).unwrap();
        assert_eq!(keys(earlier), b"abc");
        assert_eq!(engine.get(b"b").unwrap(), None);
        assert_eq!(keys(engine.scan("d".into().."a".into())), b"");
        let rest = engine.purge("a".into().."d".into(), 2).unwrap();
        assert_eq!(rest, Some("c".into().."d".into()));
        assert_eq!(keys(engine.scan("a".into().."z".into())), b"cd");
        engine.sync().unwrap();
    }

    #[test]
    fn memory_conforms() {
        conforms(&MemoryEngine::default());
    }

    #[test]
    fn fjall_conforms_and_keeps_what_was_synced() {
        let folder = tempfile::tempdir().unwrap();
        conforms(&FjallEngine::open(folder.path()).unwrap());
        assert_eq!(FjallEngine::open(folder.path()).unwrap().get(b"c").unwrap(), Some("3".into()));
    }
}
