//! The map's encoding, and its **extras**: the labels, placement and retention rules that most clusters lack.
//!
//! A map is its version and then its other fields. If the version's top bit is set, the extras follow, and if
//! the next bit is, the sections. Anything new goes into a section.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{ClusterMap, Labels, PlacementRule};
use crate::ids::VolumeId;
use crate::{NodeId, Retention};

const HAS_EXTRAS: u64 = 1 << 63;
const HAS_SECTIONS: u64 = 1 << 62;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extras {
    pub labels: BTreeMap<NodeId, Labels>,
    pub placement_rules: BTreeMap<VolumeId, PlacementRule>,
    /// The retention rule of each keyspace that keeps earlier versions.
    pub retentions: BTreeMap<VolumeId, Retention>,
}

struct Fields<T>(T);

impl Serialize for Fields<&ClusterMap> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        ClusterMap::serialize(self.0, serializer)
    }
}

impl<'de> Deserialize<'de> for Fields<ClusterMap> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        ClusterMap::deserialize(deserializer).map(Self)
    }
}

impl Serialize for ClusterMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let extras = Some(&self.extras).filter(|it| **it != Extras::default());
        let sections = Some(&self.sections).filter(|it| !it.is_empty());
        let flags = extras.map_or(0, |_| HAS_EXTRAS) | sections.map_or(0, |_| HAS_SECTIONS);
        let mut parts = serializer.serialize_tuple(4)?;
        parts.serialize_element(&(self.version | flags))?;
        parts.serialize_element(&Fields(self))?;
        extras.map(|it| parts.serialize_element(it)).transpose()?;
        sections.map(|it| parts.serialize_element(it)).transpose()?;
        parts.end()
    }
}

struct Parts;

impl<'de> Visitor<'de> for Parts {
    type Value = ClusterMap;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a cluster map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<ClusterMap, A::Error> {
        let short = || A::Error::custom("a cluster map ends early");
        let first: u64 = parts.next_element()?.ok_or_else(short)?;
        let Fields::<ClusterMap>(mut map) = parts.next_element()?.ok_or_else(short)?;
        map.version = first & !(HAS_EXTRAS | HAS_SECTIONS);
        if first & HAS_EXTRAS != 0 {
            map.extras = parts.next_element()?.ok_or_else(short)?;
        }
        if first & HAS_SECTIONS != 0 {
            map.sections = parts.next_element()?.ok_or_else(short)?;
        }
        Ok(map)
    }
}

impl<'de> Deserialize<'de> for ClusterMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(4, Parts)
    }
}
