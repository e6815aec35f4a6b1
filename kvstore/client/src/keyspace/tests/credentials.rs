//! Tests that nodes enforce credentials, against a client that skips its own checks.

use std::time::Duration;

use weftfs_kv_core::{
    Access, Block, BlockHash, Code, Consistency, EngineKind, Error, Protocol, Quorums,
};

use super::rig::{Rig, noise};
use crate::Client;

#[tokio::test]
async fn the_nodes_hold_a_credential_to_its_volume_and_access() {
    let code: Code = "1+0".parse().unwrap();
    for protocol in [Protocol::Raft(code), Protocol::Eventual(Quorums::new(1, 1, 1).unwrap())] {
        let (mut rig, owner) = Rig::new(&[EngineKind::Fjall], protocol).await;
        let (client, cluster, large) = (rig.client().await, rig.cluster.clone(), noise(50_000));
        client.create_volume("other", code, Consistency::Linearizable).await.unwrap();
        owner.keys.put("large", large.clone()).await.unwrap();
        for (volume, access, reads, writes, deletes) in [
            ("other", Access::Admin, false, false, false),
            ("k", Access::ReadOnly, true, false, false),
            ("k", Access::ReadWrite, true, true, false),
            ("k", Access::Admin, true, true, true),
        ] {
            rig.cluster = client.issue_credential(&cluster, "c", volume, access).await.unwrap();
            // This transport claims to be the owner's. Only a refused call takes the whole timeout.
            let user = async |is_allowed: bool| {
                rig.user(Duration::from_millis(if is_allowed { 60_000 } else { 300 }), |_, _| None)
                    .await
                    .keys
            };
            assert_eq!(
                user(reads).await.get("large").await.ok().flatten(),
                reads.then(|| large.clone())
            );
            assert_eq!(user(writes).await.put("small", "v").await.is_ok(), writes);
            assert_eq!(user(writes).await.put("block", noise(50_000)).await.is_ok(), writes);
            assert_eq!(owner.keys.get("block").await.unwrap().is_some(), writes);

            let keys = user(true).await;
            let pieces = vec![(BlockHash::FIRST, weftfs_kv_core::ids::Part::Copy)];
            let delete = weftfs_kv_core::wire::Maintenance::Delete { pieces, horizon: 1 };
            assert_eq!(
                keys.router()
                    .maintenance(weftfs_kv_core::NodeId(1), keys.0.volume.id(), delete)
                    .await
                    .is_ok(),
                deletes
            );
            let hasty = Client::new(keys.router().clone()).with_timeout(Duration::from_millis(300));
            assert!(hasty.delete_volume("other").await.is_err());

            client.revoke_credential("c").await.unwrap();
            assert!(hasty.keyspace_by_id(keys.0.volume.id()).unwrap().get("large").await.is_err());
        }
        assert_eq!(client.volumes().await.unwrap().len(), 1);
    }
}

#[tokio::test]
async fn only_an_admin_repairs_past_the_quota() {
    let code: Code = "1+0".parse().unwrap();
    let (mut rig, _) = Rig::new(&[EngineKind::Fjall], Protocol::Raft(code)).await;
    let (client, cluster) = (rig.client().await, rig.cluster.clone());
    client.create_volume("v", code, Consistency::Linearizable).await.unwrap();
    let block = || Block::new(noise(50_000)).unwrap();
    client.volume("v").await.unwrap().blocks().put(&block(), false).await.unwrap();
    client.set_quota("v", Some(40_000)).await.unwrap();
    for (name, access) in [("writer", Access::ReadWrite), ("admin", Access::Admin)] {
        rig.cluster = client.issue_credential(&cluster, name, "v", access).await.unwrap();
        let volume = rig.client().await.volume("v").await.unwrap();
        let outcome = volume.blocks().put(&block(), true).await;
        match access {
            Access::Admin => outcome.unwrap(),
            _ => assert!(matches!(outcome, Err(Error::Quota(_))), "{outcome:?}"),
        }
    }
}
