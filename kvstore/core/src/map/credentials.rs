//! The map's list of issued credentials. Each gives one level of access to one volume or keyspace.

use serde::{Deserialize, Serialize};

use super::{ClusterMap, is_name};
use crate::identity::{MAX_CREDENTIAL_ID, OWNER};
use crate::ids::VolumeId;
use crate::{Access, Error};

const MAX_CREDENTIALS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IssuedCredential {
    pub name: String,
    pub volume: VolumeId,
    pub access: Access,
}

impl ClusterMap {
    pub fn knows_credential(&self, credential: u32) -> bool {
        credential == OWNER || self.grants.contains_key(&credential)
    }

    pub fn access(&self, credential: u32, volume: VolumeId) -> Option<Access> {
        match credential {
            OWNER => Some(Access::Admin),
            id => self.grants.get(&id).filter(|it| it.volume == volume).map(|it| it.access),
        }
    }

    /// Issues a credential for `volume`. Afterwards `last_credential` is its id.
    pub fn add_credential(
        &mut self,
        name: &str,
        volume: &str,
        access: Access,
    ) -> Result<(), Error> {
        let refuse = |why: &str| Err(Error::BadCredential(format!("credential {name:?} {why}")));
        let (volume, _) =
            self.named(volume).ok_or_else(|| Error::NoSuchVolume(volume.to_owned()))?;
        if !is_name(name) {
            return refuse("has no proper name; use 1 to 64 letters, digits, '.', '_' or '-'");
        }
        if self.grants.values().any(|it| it.name == name) {
            return refuse("exists already; choose another name, or revoke that one");
        }
        if access == Access::ReadOnly && self.has_registers(volume) {
            return refuse(
                "can't be read-only, as a read of a register may have to write; make it read-write",
            );
        }
        if self.grants.len() >= MAX_CREDENTIALS || self.last_credential >= MAX_CREDENTIAL_ID {
            return refuse(&format!(
                "would be past the limit of {MAX_CREDENTIALS}; revoke one first"
            ));
        }
        self.last_credential += 1;
        self.grants.insert(
            self.last_credential,
            IssuedCredential { name: name.to_owned(), volume, access },
        );
        Ok(())
    }
}
