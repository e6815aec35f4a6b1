//! POSIX access control lists, in the extended attributes that Linux has for them. The caller enforces them.
//!
//! Three entries of an access list are also the mode's bits. The mode is the truth about those, so a
//! `chmod` changes no list.

use bytes::{BufMut, Bytes};

use crate::Error;
use crate::error::Result;

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";
pub(super) const PERMISSIONS: u16 = 0o777;

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

pub(super) fn is_named(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

struct Rule {
    tag: u16,
    permissions: u16,
    id: [u8; 4],
}

pub(crate) struct Acl(Vec<Rule>);

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let (rules, []) = bytes.strip_prefix(&VERSION).ok_or(Error::BadAcl)?.as_chunks() else {
            return Err(Error::BadAcl);
        };
        let rule = |&[a, b, c, d, e, f, g, h]: &[u8; 8]| Rule {
            tag: u16::from_le_bytes([a, b]),
            permissions: u16::from_le_bytes([c, d]),
            id: [e, f, g, h],
        };
        let acl = Self(rules.iter().map(rule).collect());
        let named = acl.count(USER) + acl.count(GROUP);
        let is_sound = [OWNER, OWNING_GROUP, OTHER].into_iter().all(|tag| acl.count(tag) == 1)
            && (named.min(1)..=1).contains(&acl.count(MASK))
            && acl.0.len() == 3 + named + acl.count(MASK)
            && acl.0.is_sorted_by_key(|it| it.tag)
            && acl.0.iter().all(|it| it.permissions <= 0o7);
        is_sound.then_some(acl).ok_or(Error::BadAcl)
    }

    fn count(&self, tag: u16) -> usize {
        self.0.iter().filter(|it| it.tag == tag).count()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.count(MASK) > 0
    }

    /// Where a rule's bits are in the mode, if they are.
    fn shift(&self, rule: &Rule) -> Option<u32> {
        let group = if self.0.len() > 3 { MASK } else { OWNING_GROUP };
        [OTHER, group, OWNER]
            .into_iter()
            .zip([0, 3, 6])
            .find(|(tag, _)| *tag == rule.tag)
            .map(|it| it.1)
    }

    pub fn mode(&self) -> u16 {
        self.0.iter().filter_map(|rule| Some(rule.permissions << self.shift(rule)?)).sum()
    }

    pub fn with_mode(&self, mode: u16) -> Bytes {
        let mut bytes = VERSION.to_vec();
        for rule in &self.0 {
            bytes.put_u16_le(rule.tag);
            bytes.put_u16_le(self.shift(rule).map_or(rule.permissions, |by| mode >> by & 0o7));
            bytes.put_slice(&rule.id);
        }
        bytes.into()
    }
}
