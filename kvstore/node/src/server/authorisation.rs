//! Which requests a credential may make.

use weftfs_kv_core::Access;
use weftfs_kv_core::ids::{GroupId, VolumeId};
use weftfs_kv_core::map::ClusterMap;
use weftfs_kv_core::wire::{Maintenance, PieceOperation, Request, eventual, raft};

pub(crate) fn permits(map: &ClusterMap, credential: u32, request: &Request) -> bool {
    needs(request).is_none_or(|(volume, access)| map.access(credential, volume) >= Some(access))
}

/// The volume and the access that a request needs. `None` if any credential may make it.
fn needs(request: &Request) -> Option<(VolumeId, Access)> {
    let access = |is_read| if is_read { Access::ReadOnly } else { Access::ReadWrite };
    Some(match request {
        Request::Ping | Request::Map | Request::Report | Request::Clock => return None,
        Request::Records { group: GroupId::MAP, operation: raft::Operation::Read(_), .. } => {
            return None;
        }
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
        Request::Maintenance { volume, operation: Maintenance::Delete { .. }, .. }
        | Request::Collect { volume, .. } => (*volume, Access::Admin),
        Request::Maintenance {
            volume,
            operation:
                Maintenance::List { .. } | Maintenance::Find { .. } | Maintenance::Elements(_),
            ..
        } => (*volume, Access::ReadOnly),
    })
}
