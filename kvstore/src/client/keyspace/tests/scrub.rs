//! A scrub of records whose engine has no idea that they are wrong.

use super::rig::{Rig, eventually};
use crate::engine::keys;
use crate::{EngineKind, NodeId, Protocol};

#[tokio::test]
async fn a_raft_replica_that_differs_from_the_others_is_found_under_load_and_refilled() {
    let protocol = Protocol::Raft("2+1".parse().unwrap());
    let (mut rig, user) = Rig::new(&[EngineKind::Fjall; 3], protocol).await;
    user.keys.put("victim", "right").await.unwrap();
    eventually(async || user.client.status().await.is_healthy()).await;
    let engine_path = rig.path(2).join("fjall");
    eventually(async || {
        rig.stop(2);
        let engine = EngineKind::Fjall.open(&engine_path).unwrap();
        let mut names = engine.scan(keys::with_prefix(b"r".to_vec())).map(|it| it.unwrap().0);
        let found = names.find(|name| name.ends_with(b"victim"));
        engine.write(found.iter().map(|name| (name.clone(), None)).collect()).unwrap();
        engine.sync().unwrap();
        drop((names, engine));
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
