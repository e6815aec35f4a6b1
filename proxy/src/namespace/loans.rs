//! Letting the caller cache a name or attributes, under this mount's leases.

use std::time::Duration;

use weftfs_kvstore::{Loan, Record};

use super::entry_named;
use super::inode::Inode;
use crate::format::keys;
use crate::local::Local;
use crate::{Attr, Ino, Kind};

/// Whether an inode's records say just that. A session may say otherwise, and change without a commit.
fn are_of(records: impl IntoIterator<Item = Option<Record>>, attr: &Attr) -> bool {
    let mut records = records.into_iter();
    let inode = Inode::parse(attr.ino, std::array::from_fn(|_| records.next().flatten()));
    inode.is_ok_and(|inode| inode.is_some_and(|it| it.attr() == *attr))
}

impl Local {
    pub fn lend_attr(&self, attr: &Attr) -> Option<Duration> {
        let keys = &Inode::keys(attr.ino)[..Inode::key_count(attr.kind)];
        are_of(self.leases.as_ref()?.lend(keys, Loan::Recallable)?, attr).then_some(Loan::SPAN)
    }

    pub fn lend_name(&self, dir: Ino, name: &[u8], attr: &Attr) -> Option<Duration> {
        let is_directory = attr.kind == Kind::Directory;
        let keys = [keys::entry(dir, name), keys::Part::Iblock.of(attr.ino)];
        let keys = if is_directory { &keys[..1] } else { &keys };
        let mut records = self.leases.as_ref()?.lend(keys, Loan::Firm)?.into_iter();
        let entry = entry_named(name, records.next()?).ok()?;
        (entry.ino == attr.ino && (is_directory || are_of(records, attr))).then_some(Loan::SPAN)
    }

    pub fn on_recall(&self, recall: impl Fn(Ino) -> bool + Send + Sync + 'static) {
        if let Some(leases) = &self.leases {
            leases.on_recall(move |key| keys::part_of(key).is_some_and(|(ino, _)| recall(ino)));
        }
    }
}
