//! The credentials that a cluster has issued, and what each may ask of a node.

use serde::{Deserialize, Serialize};

use super::{ClusterMap, is_name};
use crate::identity::{MAX_CREDENTIAL_ID, OWNER};
use crate::ids::{GroupId, VolumeId};
use crate::wire::{PieceOperation, Request, Upkeep};
use crate::{Access, Error, eventual, records};

const MAX_CREDENTIALS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub name: String,
    pub volume: VolumeId,
    pub access: Access,
}

/// What a request needs, and on which volume. `None` if any credential may make it.
fn needs(request: &Request) -> Option<(VolumeId, Access)> {
    let access = |is_read| if is_read { Access::ReadOnly } else { Access::ReadWrite };
    Some(match request {
        Request::Ping | Request::Map | Request::Report | Request::Clock => return None,
        Request::Records {
            group: GroupId::MAP, operation: records::Operation::Read(_), ..
        } => return None,
        Request::Footprint | Request::Digest { .. } => (GroupId::MAP.volume, Access::Admin),
        Request::Records { group, operation, .. } if operation.forgets() => {
            (group.volume, Access::Admin)
        }
        Request::Records { group, operation, .. } => (group.volume, access(operation.is_read())),
        Request::Value { group, .. } => (group.volume, Access::ReadOnly),
        Request::Piece { piece, operation, .. } => {
            (piece.volume, access(matches!(operation, PieceOperation::Read(_))))
        }
        Request::Eventual { group, operation, .. } => (
            group.volume,
            access(matches!(
                operation,
                eventual::Operation::Read(_) | eventual::Operation::Digest(_)
            )),
        ),
        Request::Register { volume, operation, .. } => (*volume, access(operation.is_read())),
        Request::Upkeep { volume, operation: Upkeep::Delete { .. }, .. }
        | Request::Collect { volume, .. } => (*volume, Access::Admin),
        Request::Upkeep {
            volume,
            operation: Upkeep::List { .. } | Upkeep::Find { .. } | Upkeep::Elements(_),
            ..
        } => (*volume, Access::ReadOnly),
    })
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

    pub fn permits(&self, credential: u32, request: &Request) -> bool {
        needs(request)
            .is_none_or(|(volume, access)| self.access(credential, volume) >= Some(access))
    }

    /// Its id is then `last_credential`.
    pub fn add_grant(&mut self, name: &str, volume: &str, access: Access) -> Result<(), Error> {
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
        self.grants.insert(self.last_credential, Grant { name: name.to_owned(), volume, access });
        Ok(())
    }
}
