//! Tests that a scrub finds wrong records that the engine itself can't detect.

use weftfs_kv_core::{EngineKind, NodeId, Protocol};

use super::rig::{Rig, eventually};

#[tokio::test]
#[ignore = "slow"]
async fn a_raft_replica_that_differs_from_the_others_is_found_under_load_and_refilled() {
    let protocol = Protocol::Raft("2+1".parse().unwrap());
    let (mut rig, user) = Rig::new(&[EngineKind::Fjall; 3], protocol).await;
    user.keys.put("victim", "right").await.unwrap();
    eventually(async || user.client.status().await.is_healthy()).await;
    let engine_path = rig.path(2).join("fjall");
    eventually(async || {
        rig.stop(2);
        let database = fjall::Database::builder(&engine_path).open().unwrap();
        let engine = database.keyspace("node", Default::default).unwrap();
        let mut names = engine.prefix("r").map(|it| it.key().unwrap());
        let found = names.find(|name| name.ends_with(b"victim"));
        found.iter().for_each(|name| engine.remove(name.clone()).unwrap());
        database.persist(fjall::PersistMode::SyncAll).unwrap();
        drop((names, engine, database));
        rig.start(2).await;
        user.client.status().await;
        found.is_some()
    })
    .await;

    user.client.begin_scrub().await.unwrap();
    eventually(async || {
        for key in 0..20u8 {
            user.keys.put([key], "load").await.unwrap();
        }
        let status = user.client.status().await;
        let replaced = status.nodes.iter().flat_map(|it| &it.succession).next().cloned();
        let Some(succession) = replaced.filter(|_| status.is_healthy()) else { return false };
        assert_eq!(succession.earlier_ids, [NodeId(2)]);
        assert!(succession.reason.contains("differs from most others"), "{succession:?}");
        status.nodes.iter().all(|it| !it.owes_scrub && it.scrub.unmended == 0)
    })
    .await;
    assert_eq!(user.keys.get("victim").await.unwrap().unwrap(), "right");
}
