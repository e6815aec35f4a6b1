//! The part of a message that can grow from release to release.
//!
//! A **section** is a value under a tag, with a version of its own. A release passes over the
//! sections that it doesn't know, and keeps their bytes when it rewrites the others.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::encoding::{decode, encode};

/// A type that is kept in [`Sections`].
pub trait Section: Serialize + DeserializeOwned {
    /// Identifies the section within its message. A tag is never reused.
    const TAG: u16;
    /// Rises with each change of the type's encoding.
    const VERSION: u16;
}

/// The version and the encoded value of each section, by tag.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sections(BTreeMap<u16, (u16, Bytes)>);

impl Sections {
    /// `None` if the section is absent, or has a version that this release doesn't know.
    pub fn get<T: Section>(&self) -> Option<T> {
        let (_, bytes) = self.0.get(&T::TAG).filter(|(version, _)| *version == T::VERSION)?;
        decode(bytes)
    }

    /// Sets a section, unless a later release has written it in a higher version.
    pub fn set<T: Section>(&mut self, value: &T) {
        if self.0.get(&T::TAG).is_none_or(|(version, _)| *version <= T::VERSION) {
            self.0.insert(T::TAG, (T::VERSION, encode(value).into()));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use hex::encode as hex;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sample<const TAG: u16, const VERSION: u16>(u8);

    impl<const TAG: u16, const VERSION: u16> Section for Sample<TAG, VERSION> {
        const TAG: u16 = TAG;
        const VERSION: u16 = VERSION;
    }

    #[test]
    fn sections_of_a_later_release_are_kept_and_not_read() {
        let mut sections = Sections::default();
        sections.set(&Sample::<1, 2>(7));
        sections.set(&Sample::<9, 1>(8));
        let mut read: Sections = decode(&encode(&sections)).unwrap();
        assert_eq!(read.get::<Sample<1, 1>>(), None);
        read.set(&Sample::<1, 1>(0));
        read.set(&Sample::<3, 1>(5));
        assert_eq!(read.get(), Some(Sample::<3, 1>(5)));
        assert_eq!(hex(encode(&read)), "03010201070301010509010108");
    }
}
