//! Tests of garbage collection that races with writes of large values.

use std::time::Duration;

use weftfs_kv_core::wire::Request;
use weftfs_kv_core::{EngineKind, Protocol};

use super::rig::{Rig, noise};

#[tokio::test(flavor = "multi_thread")]
async fn a_block_that_is_collected_before_its_record_is_put_is_stored_again() {
    let (rig, owner) = Rig::new(&[EngineKind::Fjall], Protocol::Raft("1+0".parse().unwrap())).await;
    let (collector, freed) = (owner.keys.clone(), std::sync::Arc::new(std::sync::OnceLock::new()));
    let noted = freed.clone();
    let collect_first = move |_, request: &Request| {
        if let Request::Records {
            operation: weftfs_kv_core::wire::raft::Operation::Write(_), ..
        } = request
        {
            let collect =
                || tokio::runtime::Handle::current().block_on(collector.collect(Duration::ZERO));
            noted.get_or_init(|| tokio::task::block_in_place(collect).unwrap().freed_bytes);
        }
        None
    };
    let (writer, value) = (rig.user(Duration::from_mins(1), collect_first).await, noise(50_000));
    writer.keys.put("key", value.clone()).await.unwrap();
    assert_eq!(freed.get(), Some(&50_000));
    let listed = owner.keys.scan("", "", 10).await.unwrap().entries;
    assert!(listed == [("key".into(), value)]);
}
